package steer

import (
	"bytes"
	"encoding/binary"
	"unsafe"
)

// Message types that a client sends.
const (
	msgBind     = 'B'
	msgClose    = 'C'
	msgDescribe = 'D'
	msgExecute  = 'E'
	msgFlush    = 'H'
	msgParse    = 'P'
	msgQuery    = 'Q'
	msgSync     = 'S'
)

// Message types that a server sends.
const (
	msgBindComplete         = '2'
	msgCloseComplete        = '3'
	msgCommandComplete      = 'C'
	msgDataRow              = 'D'
	msgEmptyQueryResponse   = 'I'
	msgErrorResponse        = 'E'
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

// What a Describe or a Close is for.
const ofStatement, ofPortal = 'S', 'P'

// The statuses in ReadyForQuery.
const idle, failedTransaction = 'I', 'E'

const (
	headerSize = 5
	// maxName is how much of a name the server heeds.
	maxName = 63
)

// message is a protocol message with its header. pgproto3 would copy what it decodes.
type message []byte

func (m message) kind() byte   { return m[0] }
func (m message) body() []byte { return m[headerSize:] }

// size is that of the whole message, even if m is only its start.
func (m message) size() int { return max(headerSize, 1+int(binary.BigEndian.Uint32(m[1:]))) }

// cutMessage returns the first message of data, or nil if it is not all there.
func cutMessage(data []byte) (first message, rest []byte) {
	if len(data) < headerSize || binary.BigEndian.Uint32(data[1:]) < 4 || message(data).size() > len(data) {
		return nil, data
	}
	size := message(data).size()
	return data[:size], data[size:]
}

// cutText returns a zero-terminated string that shares the memory of body.
func cutText(body []byte) (text string, rest []byte) {
	before, rest, _ := bytes.Cut(body, []byte{0})
	return view(before), rest
}

func cutName(body []byte) (name string, rest []byte) {
	name, rest = cutText(body)
	return name[:min(len(name), maxName)], rest
}

func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// cutList returns a counted list of items of one size.
func cutList(body []byte, itemSize int) (items, rest []byte, ok bool) {
	if len(body) < 2 {
		return nil, nil, false
	}
	end := 2 + itemSize*int(binary.BigEndian.Uint16(body))
	if end > len(body) {
		return nil, nil, false
	}
	return body[2:end], body[end:], true
}

// decodeTypes reads the list in a Parse or a ParameterDescription.
func decodeTypes(body []byte) (types []uint32, ok bool) {
	items, _, ok := cutList(body, 4)
	for ; len(items) > 0; items = items[4:] {
		types = append(types, binary.BigEndian.Uint32(items))
	}
	return types, ok
}

// bind is a Bind message. Its arguments are the formats and the values.
type bind struct {
	portal, statement string
	arguments         []byte
}

func bindOf(m message) (b bind) {
	b.portal, b.arguments = cutName(m.body())
	b.statement, b.arguments = cutName(b.arguments)
	return b
}

// values is the number of parameters, or -1.
func (b bind) values() int {
	_, rest, _ := cutList(b.arguments, 2)
	if len(rest) < 2 {
		return -1
	}
	return int(binary.BigEndian.Uint16(rest))
}

func encode(kind byte, parts ...string) message {
	m := message{kind, 0, 0, 0, 0}
	for _, part := range parts {
		m = append(m, part...)
	}
	binary.BigEndian.PutUint32(m[1:], uint32(len(m)-1))
	return m
}

func encodeParse(name, sql string, types []uint32) message {
	list := binary.BigEndian.AppendUint16(nil, uint16(len(types)))
	for _, oid := range types {
		list = binary.BigEndian.AppendUint32(list, oid)
	}
	return encode(msgParse, name, "\x00", sql, "\x00", view(list))
}

func (b bind) encode() message {
	return encode(msgBind, b.portal, "\x00", b.statement, "\x00", view(b.arguments))
}

// encodeNaming returns a Describe or a Close.
func encodeNaming(kind byte, of rune, name string) message {
	return encode(kind, string(of), name, "\x00")
}

// failure is an ErrorResponse.
type failure struct {
	code string
	// fatal ends the session; hasPosition points into the statement's text.
	fatal, hasPosition bool
}

func failureOf(m message) (f failure) {
	for body := m.body(); len(body) > 1; {
		field := body[0]
		var value string
		value, body = cutText(body[1:])
		switch field {
		case 'S', 'V': // the second is not translated
			f.fatal = value != "ERROR"
		case 'C':
			f.code = value[:min(len(value), 5)]
		case 'P':
			f.hasPosition = true
		}
	}
	return f
}
