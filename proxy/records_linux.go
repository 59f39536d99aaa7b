package proxy

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"reflect"
)

const (
	recordHeaderSize = 5
	// maxRecord is the longest TLS record, without its header (RFC 5246, 6.2.3).
	maxRecord = 16384 + 2048
)

// records feeds a tls.Conn from a loop's buffer. Left to read for itself, a Conn
// allocates for every read and keeps the largest buffer it ever needed: tens of
// kilobytes for each idle session. It has no API to prevent either, so we reach
// for the two fields that hold its input. All checks and all cryptography stay
// with crypto/tls.
type records struct {
	conn   *tls.Conn
	sealed *bytes.Buffer // read, not yet decrypted
	opened *bytes.Reader // decrypted, not yet returned
	// partial is the start of a record.
	partial []byte
}

// recordsOf leaves conn as it is. ok is false if crypto/tls has changed, or has
// read further ahead than a loop can hold; the session is then left to pumps.
func recordsOf(conn *tls.Conn) (_ *records, ok bool) {
	if conn == nil {
		return nil, true
	}
	r := &records{conn: conn, sealed: fieldOf[bytes.Buffer](conn, "rawInput"), opened: fieldOf[bytes.Reader](conn, "input")}
	return r, r.sealed != nil && r.opened != nil && r.sealed.Len() < bulkReadSize
}

func fieldOf[T any](conn *tls.Conn, name string) *T {
	field := reflect.ValueOf(conn).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[T]() {
		return nil
	}
	return (*T)(field.Addr().UnsafePointer())
}

// resume copies into an empty buffer what precedes the socket's next bytes: a
// partial record or, the first time, what the Conn read during the startup.
func (r *records) resume(buffer []byte) []byte {
	return append(append(buffer, r.sealed.Bytes()...), r.partial...)
}

// open decrypts the whole records of sealed, and keeps the rest. into must be
// maxRecord longer than sealed. Afterwards nothing refers to either.
func (r *records) open(sealed, into []byte) (data []byte, err error) {
	whole := wholeRecords(sealed)
	r.partial = extend(recycle(r.partial), sealed[whole:])
	*r.sealed = *bytes.NewBuffer(sealed[:whole])
	filled := 0
	for err == nil && r.sealed.Len()+r.opened.Len() > 0 {
		var n int
		n, err = r.conn.Read(into[filled:])
		filled += n
	}
	*r.sealed, *r.opened = bytes.Buffer{}, bytes.Reader{}
	return into[:filled], err
}

// wholeRecords returns the length up to the first partial record. One that is
// too long counts as whole, for the Conn to refuse.
func wholeRecords(sealed []byte) (whole int) {
	for len(sealed)-whole >= recordHeaderSize {
		length := int(binary.BigEndian.Uint16(sealed[whole+3:]))
		if length > maxRecord {
			return len(sealed)
		}
		if len(sealed)-whole < recordHeaderSize+length {
			break
		}
		whole += recordHeaderSize + length
	}
	return whole
}
