package value

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
)

// Class groups the types whose values lie on the same kind of axis.
type Class uint8

// The classes of type. Columns of class Other are not learned one by one. The
// numbers are stored, so new classes go last.
const (
	Other Class = iota
	Whole
	Decimal
	Date
	Timestamp
	Timestamptz
	Text
	PaddedText
	UUID
	Boolean
	Enum
)

// Class returns the type's class.
func (t Type) Class() Class {
	if t.Enum {
		return Enum
	}
	return classOf(t.Base)
}

func classOf(oid uint32) Class {
	switch oid {
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID:
		return Whole
	case pgtype.NumericOID, pgtype.Float4OID, pgtype.Float8OID:
		return Decimal
	case pgtype.DateOID:
		return Date
	case pgtype.TimestampOID:
		return Timestamp
	case pgtype.TimestamptzOID:
		return Timestamptz
	case pgtype.TextOID, pgtype.VarcharOID, pgtype.NameOID:
		return Text
	case pgtype.BPCharOID:
		return PaddedText
	case pgtype.UUIDOID:
		return UUID
	case pgtype.BoolOID:
		return Boolean
	}
	return Other
}

// Kind is how the model treats the class.
func (c Class) Kind() model.Kind {
	switch c {
	case Whole, Date:
		return model.Discrete
	case Decimal, Timestamp, Timestamptz:
		return model.Continuous
	default:
		return model.Categorical
	}
}

// IsTime reports whether the class is a date or a timestamp.
func (c Class) IsTime() bool { return c == Date || c == Timestamp || c == Timestamptz }

const microsPerDay = 24 * 60 * 60 * 1e6

// Place puts text on the axis of a column of class c. as is the class of the
// value's own type, and zone the session's (nil if Go does not know it). Infinite
// values get an infinite Num. It fails where only the server could be sure.
func (c Class) Place(text string, as Class, zone *time.Location) (model.Value, bool) {
	switch c {
	case Whole, Decimal:
		num, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
		ok := err == nil && !math.IsNaN(num) && (as == Decimal || (as == Whole && num == math.Trunc(num)))
		return model.Value{Num: num}, ok
	case Date, Timestamp, Timestamptz:
		num, ok := c.placeTime(strings.TrimSpace(text), as, zone)
		return model.Value{Num: num}, ok
	case Text:
		return model.Value{Text: text}, as == Text
	case PaddedText:
		return model.Value{Text: strings.TrimRight(text, " ")}, as == PaddedText || as == Text
	case Enum:
		return model.Value{Text: text}, as == Enum
	case UUID:
		hex := strings.ToLower(strings.ReplaceAll(strings.Trim(text, "{}"), "-", ""))
		if as != UUID || len(hex) != 32 {
			return model.Value{}, false
		}
		return model.Value{Text: hex[:8] + "-" + hex[8:12] + "-" + hex[12:16] + "-" + hex[16:20] + "-" + hex[20:]}, true
	case Boolean:
		truth, err := strconv.ParseBool(strings.ToLower(strings.TrimSpace(text)))
		return model.Value{Text: strconv.FormatBool(truth)[:1]}, err == nil && as == Boolean
	default:
		return model.Value{}, false
	}
}

func (c Class) placeTime(text string, as Class, zone *time.Location) (float64, bool) {
	switch {
	case !as.IsTime():
		return 0, false
	case strings.EqualFold(text, "infinity"):
		return math.Inf(1), true
	case strings.EqualFold(text, "-infinity"):
		return math.Inf(-1), true
	}
	at, zoned, ok := parseISO(text)
	if !ok {
		return 0, false
	}
	if as != Timestamptz {
		// These types ignore an offset in their input.
		at, zoned = wallClock(at, time.UTC), false
	}
	if as == Date {
		at = at.Truncate(24 * time.Hour)
	}
	if zoned != (c == Timestamptz) {
		if zone == nil {
			return 0, false
		}
		if zoned {
			at = wallClock(at.In(zone), time.UTC)
		} else if at = wallClock(at, zone); nearTransition(at) {
			return 0, false
		}
	}
	if c == Date {
		return float64(at.UnixMicro()) / microsPerDay, true
	}
	return float64(at.UnixMicro()), true
}

// nearTransition reports a local time that may be skipped or repeated, which Go
// and the server resolve differently.
func nearTransition(at time.Time) bool {
	_, before := at.Add(-3 * time.Hour).Zone()
	_, after := at.Add(3 * time.Hour).Zone()
	return before != after
}

func wallClock(t time.Time, zone *time.Location) time.Time {
	return time.Date(t.Year(), t.Month(), t.Day(), t.Hour(), t.Minute(), t.Second(), t.Nanosecond(), zone)
}

// parseISO reads the ISO 8601 forms, which mean the same under every DateStyle.
func parseISO(text string) (at time.Time, zoned, ok bool) {
	const dateLength = len(time.DateOnly)
	if len(text) > dateLength && text[dateLength] == 'T' {
		text = text[:dateLength] + " " + text[dateLength+1:]
	}
	for i, layout := range [...]string{
		time.DateOnly, time.DateTime, "2006-01-02 15:04",
		time.DateTime + "Z07", time.DateTime + "Z07:00", time.DateTime + "Z07:00:00",
	} {
		if at, err := time.Parse(layout, text); err == nil {
			return at.Round(time.Microsecond), i >= 3, true
		}
	}
	return time.Time{}, false, false
}

// Format is the inverse of Place: text that the column's type reads as v.
func (c Class) Format(v model.Value) string {
	switch c {
	case Whole:
		return strconv.FormatFloat(math.Round(v.Num), 'f', 0, 64)
	case Decimal:
		return strconv.FormatFloat(v.Num, 'f', -1, 64)
	case Date:
		return c.Time(math.Round(v.Num)).Format(time.DateOnly)
	case Timestamp:
		return c.Time(v.Num).Format("2006-01-02 15:04:05.999999")
	case Timestamptz:
		return c.Time(v.Num).Format("2006-01-02 15:04:05.999999+00")
	default:
		return v.Text
	}
}

// Time returns the moment, in UTC, at a position on a time class's axis.
func (c Class) Time(num float64) time.Time {
	if c == Date {
		num *= microsPerDay
	}
	return time.UnixMicro(int64(num)).UTC()
}
