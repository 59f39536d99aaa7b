package proxy

import (
	"bytes"
	"encoding/binary"
)

// Message types that a client sends.
const (
	msgBind         = 'B'
	msgClose        = 'C'
	msgCopyFail     = 'f'
	msgDescribe     = 'D'
	msgExecute      = 'E'
	msgFunctionCall = 'F'
	msgParse        = 'P'
	msgQuery        = 'Q'
	msgSync         = 'S'
)

// Message types that either side sends.
const (
	msgCopyData = 'd'
	msgCopyDone = 'c'
)

// Message types that a server sends.
const (
	msgAuthentication       = 'R'
	msgBackendKeyData       = 'K'
	msgBindComplete         = '2'
	msgCloseComplete        = '3'
	msgCommandComplete      = 'C'
	msgCopyBothResponse     = 'W'
	msgCopyInResponse       = 'G'
	msgCopyOutResponse      = 'H'
	msgDataRow              = 'D'
	msgEmptyQueryResponse   = 'I'
	msgErrorResponse        = 'E'
	msgFunctionCallResponse = 'V'
	msgNoData               = 'n'
	msgNoticeResponse       = 'N'
	msgNotification         = 'A'
	msgParameterDescription = 't'
	msgParameterStatus      = 'S'
	msgParseComplete        = '1'
	msgPortalSuspended      = 's'
	msgReadyForQuery        = 'Z'
	msgRowDescription       = 'T'
)

// Codes that stand in a startup packet where the protocol version would.
const (
	cancelRequestCode = 1234<<16 | 5678
	sslRequestCode    = 1234<<16 | 5679
	gssRequestCode    = 1234<<16 | 5680
)

const (
	headerSize = 5
	// maxName is how much of a statement's or portal's name the server heeds.
	maxName       = 63
	queryCanceled = "57014"
	// terminateMessage is a client's goodbye.
	terminateMessage = "X\x00\x00\x00\x04"
)

func startupPacket(code uint32, body []byte) []byte {
	packet := binary.BigEndian.AppendUint32(nil, uint32(8+len(body)))
	return append(binary.BigEndian.AppendUint32(packet, code), body...)
}

// fields reads a message body from the front. Past the end it yields zeros and
// sets short, so that a caller checks once.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) take(n int) []byte {
	if n < 0 || n > len(f.rest) {
		f.rest, f.short = nil, true
		return nil
	}
	taken := f.rest[:n:n]
	f.rest = f.rest[n:]
	return taken
}

func (f *fields) byte() byte {
	if b := f.take(1); b != nil {
		return b[0]
	}
	return 0
}

func (f *fields) uint16() int {
	if b := f.take(2); b != nil {
		return int(binary.BigEndian.Uint16(b))
	}
	return 0
}

func (f *fields) uint32() uint32 {
	if b := f.take(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

// text returns a zero-terminated string, or all that is left of a cut one.
func (f *fields) text() []byte {
	text := f.rest
	end := bytes.IndexByte(text, 0)
	if end < 0 {
		f.rest, f.short = nil, true
		return text
	}
	f.rest = text[end+1:]
	return text[:end:end]
}

func (f *fields) name() []byte {
	name := f.text()
	return name[:min(len(name), maxName)]
}

// sqlState returns the code of an ErrorResponse, which the server sends before the message.
func sqlState(body []byte) []byte {
	for f := (fields{rest: body}); !f.short; {
		kind := f.byte()
		value := f.text()
		if kind == 'C' {
			return value
		}
	}
	return nil
}

// formats are the format codes of a Bind: none, one for all, or one each.
type formats []byte

func (f *fields) formats() formats { return f.take(2 * f.uint16()) }

func (c formats) binary(i int) bool {
	if len(c) == 2 {
		i = 0
	}
	return 2*i < len(c) && c[2*i+1] == 1
}

// values appends a counted list of values, as in Bind and DataRow.
func (f *fields) values(into []Param) []Param {
	for n := f.uint16(); n > 0 && !f.short; n-- {
		if length := int32(f.uint32()); length == -1 {
			into = append(into, Param{Null: true})
		} else {
			into = append(into, Param{Value: f.take(int(length))})
		}
	}
	return into
}

// oids appends a counted list of types, as in Parse and ParameterDescription.
func (f *fields) oids(into []uint32) []uint32 {
	for n := f.uint16(); n > 0 && len(f.rest) >= 4; n-- {
		into = append(into, f.uint32())
	}
	return into
}
