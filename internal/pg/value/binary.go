package value

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgtype"
)

// codecs holds type maps, which cache their plans and so cannot be shared.
var codecs = sync.Pool{New: func() any { return pgtype.NewMap() }}

var errMalformed = errors.New("malformed binary value")

// BinaryToText converts a value from the wire's binary format to its text
// format. Text inside it stays in the client's encoding until decode is applied.
func BinaryToText(t Type, data []byte, decode Decoder) (string, error) {
	if t.Element != nil {
		return arrayToText(*t.Element, data, decode)
	}
	if t.Enum {
		return decode(string(data))
	}
	switch t.Base {
	case pgtype.TextOID, pgtype.VarcharOID, pgtype.BPCharOID, pgtype.NameOID, pgtype.JSONOID, pgtype.UnknownOID:
		return decode(string(data))
	case pgtype.JSONBOID:
		if len(data) == 0 || data[0] != 1 {
			return "", errMalformed
		}
		return decode(string(data[1:]))
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID:
		n, ok := Integer(data, true)
		if !ok {
			return "", errMalformed
		}
		return strconv.FormatInt(n, 10), nil
	case pgtype.Float4OID, pgtype.Float8OID:
		return floatToText(data)
	case pgtype.BoolOID:
		return transcode[pgtype.Bool](t.Base, data)
	case pgtype.NumericOID:
		return transcode[pgtype.Numeric](t.Base, data)
	case pgtype.DateOID:
		return transcode[pgtype.Date](t.Base, data)
	case pgtype.TimestampOID:
		return transcode[pgtype.Timestamp](t.Base, data)
	case pgtype.TimestamptzOID:
		return transcode[pgtype.Timestamptz](t.Base, data)
	case pgtype.TimeOID:
		return transcode[pgtype.Time](t.Base, data)
	case pgtype.IntervalOID:
		return intervalToText(data)
	case pgtype.UUIDOID:
		return transcode[pgtype.UUID](t.Base, data)
	case pgtype.OIDOID:
		return transcode[pgtype.Uint32](t.Base, data)
	case pgtype.ByteaOID:
		return fmt.Sprintf(`\x%x`, data), nil
	}
	return "", fmt.Errorf("no decoder for binary values of type %s", t.SQL)
}

func transcode[T any](oid uint32, data []byte) (string, error) {
	types := codecs.Get().(*pgtype.Map)
	defer codecs.Put(types)
	var decoded T
	if err := types.Scan(oid, pgtype.BinaryFormatCode, data, &decoded); err != nil {
		return "", err
	}
	text, err := types.Encode(oid, pgtype.TextFormatCode, decoded, nil)
	return string(text), err
}

// Integer reads a smallint, integer or bigint in either format.
func Integer(data []byte, isBinary bool) (int64, bool) {
	if !isBinary {
		n, err := strconv.ParseInt(string(data), 10, 64)
		return n, err == nil
	}
	switch len(data) {
	case 2:
		return int64(int16(binary.BigEndian.Uint16(data))), true
	case 4:
		return int64(int32(binary.BigEndian.Uint32(data))), true
	case 8:
		return int64(binary.BigEndian.Uint64(data)), true
	}
	return 0, false
}

func floatToText(data []byte) (string, error) {
	var f float64
	switch len(data) {
	case 4:
		f = float64(math.Float32frombits(binary.BigEndian.Uint32(data)))
	case 8:
		f = math.Float64frombits(binary.BigEndian.Uint64(data))
	default:
		return "", errMalformed
	}
	return strings.Replace(strconv.FormatFloat(f, 'g', -1, len(data)*8), "Inf", "Infinity", 1), nil
}

// intervalToText signs every field, so that no IntervalStyle reads it differently.
func intervalToText(data []byte) (string, error) {
	if len(data) != 16 {
		return "", errMalformed
	}
	micros, _ := Integer(data[:8], true)
	days, _ := Integer(data[8:12], true)
	months, _ := Integer(data[12:], true)
	return fmt.Sprintf("%+d months %+d days %+d seconds %+d microseconds", months, days, micros/1e6, micros%1e6), nil
}

var arrayEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// arrayToText reads the format of array_send. It allocates by what is there,
// never by what the header claims.
func arrayToText(element Type, data []byte, decode Decoder) (string, error) {
	const header, dimension = 12, 8
	if len(data) < header || element.Element != nil {
		return "", errMalformed
	}
	switch dimensions := binary.BigEndian.Uint32(data); {
	case dimensions == 0:
		return "{}", nil
	case dimensions > 1:
		return "", errors.New("no decoder for binary arrays of several dimensions")
	case len(data) < header+dimension:
		return "", errMalformed
	}
	var items []string
	for rest := data[header+dimension:]; len(rest) > 0; {
		length, ok := Integer(rest[:min(4, len(rest))], true)
		if !ok || len(rest) < 4 || length < -1 || length > int64(len(rest)-4) {
			return "", errMalformed
		}
		if rest = rest[4:]; length == -1 {
			items = append(items, "NULL")
			continue
		}
		text, err := BinaryToText(element, rest[:length], decode)
		if err != nil {
			return "", err
		}
		items, rest = append(items, `"`+arrayEscapes.Replace(text)+`"`), rest[length:]
	}
	if uint32(len(items)) != binary.BigEndian.Uint32(data[header:]) {
		return "", errMalformed
	}
	return "{" + strings.Join(items, ",") + "}", nil
}

// ArrayItems splits an array in text form.
func ArrayItems(text string) ([]Value, error) {
	types := codecs.Get().(*pgtype.Map)
	defer codecs.Put(types)
	var elements []pgtype.Text
	// Explicit bounds would make the library allocate by what they claim.
	if !strings.HasPrefix(strings.TrimSpace(text), "{") {
		return nil, errors.New("not an array without bounds")
	}
	if err := types.Scan(pgtype.TextArrayOID, pgtype.TextFormatCode, []byte(text), &elements); err != nil {
		return nil, err
	}
	items := make([]Value, len(elements))
	for i, element := range elements {
		if items[i].Text = element.String; !element.Valid {
			items[i].Form = Null
		}
	}
	return items, nil
}
