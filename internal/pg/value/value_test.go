package value

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgtype"
	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/parser"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestBinaryValuesReadBackAsTheServerSentThem(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor)).Conn
	conn.Run("SET TimeZone = 'Asia/Kathmandu'", "SET DateStyle = 'German, DMY'", "SET IntervalStyle = sql_standard")
	for _, expression := range []string{
		"(-32768)::int2", "2147483647", "(-9223372036854775808)::int8", "0.1::float4", "1e-300::float8", "'-Infinity'::float8", "'NaN'::float4",
		"-12345678901234567890.000123", "0.00", "'NaN'::numeric", "1e40", "true", "date '2024-02-03'", "date '0044-03-15 BC'", "date 'infinity'",
		"timestamp '1969-12-31 23:59:59.999999'", "timestamp '20000-01-01'", "timestamptz '2024-02-03 04:05:06.7+08'", "timestamptz '-infinity'",
		"time '23:59:59.5'", "interval '-1 month 2 days -3.5 seconds'", "interval '100000 hours'", `'it''s \ é'::text`, "''::text", "'a '::char(3)",
		"md5('')::uuid", `'\x00ff'::bytea`, `'{"a": 1}'::jsonb`, "7::oid", "'{}'::int[]", "ARRAY[1, NULL]", `ARRAY['NULL', 'a"b\', '']`,
		"ARRAY[date '2024-02-03']",
	} {
		reader := conn.PgConn().ExecParams(t.Context(), "SELECT "+expression, nil, nil, nil, []int16{1})
		oid := reader.FieldDescriptions()[0].DataTypeOID
		result := reader.Read()
		valueType, _ := Builtin(oid)
		text, err := BinaryToText(valueType, result.Rows[0][0], DecoderFor("UTF8"))
		spelled := Value{Text: text, OID: oid, Type: valueType.SQL}.SQL()
		if err != nil || !pgtest.Value[bool](conn, fmt.Sprintf("SELECT %s = (%s)", spelled, expression)) {
			t.Errorf("%s came back as %s, %v", expression, spelled, err)
		}
	}
}

func TestClientEncodingsDecodeAsTheServerConverts(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor)).Conn
	for encoding, text := range map[string]string{
		"LATIN1": "é", "LATIN2": "ł", "LATIN5": "ğ", "LATIN7": "ų", "LATIN9": "€", "WIN1251": "ж", "WIN1252": "€", "WIN866": "ж", "KOI8R": "ж",
		"ISO_8859_7": "λ", "SJIS": "表", "EUC_JP": "表", "EUC_KR": "한", "UHC": "한", "GBK": "中", "EUC_CN": "中", "GB18030": "中", "BIG5": "功",
	} {
		encoded := pgtest.Value[[]byte](conn, fmt.Sprintf("SELECT convert_to('%s', '%s')", text, encoding))
		if got, err := DecoderFor(encoding)(string(encoded)); got != text {
			t.Errorf("%s: got %q, %v; want %q", encoding, got, err, text)
		}
	}
	for _, encoding := range []string{"UTF8", "SQL_ASCII", "MULE_INTERNAL"} {
		if got, err := DecoderFor(encoding)("\xe9"); err == nil {
			t.Errorf("%s: guessed %q", encoding, got)
		}
	}
}

func TestFormatIsTheInverseOfPlace(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		class := rapid.SampledFrom([]Class{Whole, Decimal, Date, Timestamp, Timestamptz}).Draw(t, "class")
		num := float64(rapid.Int64Range(-1<<52, 1<<52).Draw(t, "num"))
		switch class {
		case Date:
			num = math.Mod(num, 50_000)
		case Decimal:
			num /= 1000
		}
		text := class.Format(model.Value{Num: num})
		if got, ok := class.Place(text, class, time.UTC); !ok || got.Num != num {
			t.Fatalf("%v spelled %q came back as %v, %t", num, text, got.Num, ok)
		}
	})
}

func FuzzBinaryToText(f *testing.F) {
	oids := []uint32{
		pgtype.Int2OID, pgtype.Int8OID, pgtype.Float4OID, pgtype.NumericOID, pgtype.BoolOID, pgtype.DateOID, pgtype.TimestampOID, pgtype.TimestamptzOID,
		pgtype.TimeOID, pgtype.IntervalOID, pgtype.UUIDOID, pgtype.TextOID, pgtype.JSONBOID, pgtype.Int4ArrayOID, pgtype.TextArrayOID, pgtype.NumericArrayOID,
	}
	f.Add(uint8(3), []byte{0, 1, 0, 0, 0, 0, 0, 2, 0, 7})
	f.Add(uint8(13), []byte{0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 23, 0x7f, 0xff, 0xff, 0xff, 0, 0, 0, 1, 0, 0, 0, 4, 0, 0, 0, 9})
	f.Fuzz(func(t *testing.T, which uint8, data []byte) {
		valueType, _ := Builtin(oids[int(which)%len(oids)])
		text, err := BinaryToText(valueType, data, DecoderFor("UTF8"))
		if err != nil {
			return
		}
		if !utf8.ValidString(text) {
			t.Errorf("%q is not UTF-8", text)
		}
		if _, err := ArrayItems(text); valueType.Element != nil && err != nil {
			t.Errorf("array %q does not split: %v", text, err)
		}
	})
}

// FuzzTextValue checks that no text, however it is placed or spelled, becomes SQL.
func FuzzTextValue(f *testing.F) {
	for _, text := range []string{"'); DROP TABLE t; --", `\'`, "--1", "2024-01-02T03:04:05Z", `{1,"a,b",NULL}`, "[1:999999999]={1}"} {
		f.Add(text, uint8(0))
		f.Add(text, uint8(1))
	}
	f.Fuzz(func(t *testing.T, text string, form uint8) {
		if _, err := checkUTF8(text); err != nil {
			return
		}
		for class := range Enum + 1 {
			if v, ok := class.Place(text, class, time.UTC); ok && math.IsNaN(v.Num) {
				t.Errorf("%q is NaN", text)
			}
		}
		_, _ = ArrayItems(text)
		normalized, err := parser.Normalize("SELECT "+Value{Form: Form(form % 3), Text: text}.SQL(), parser.Options{})
		shapes := []string{"SELECT $1", "SELECT ($1)", "SELECT (+$1)", "SELECT ($1::pg_catalog.numeric)", `SELECT ($1::pg_catalog."bit")`}
		if err != nil || !slices.Contains(shapes, strings.TrimSpace(normalized.Text)) {
			t.Errorf("%q became %q, %v", text, normalized.Text, err)
		}
	})
}

func TestIntegersInOtherSpellingsStayIntegers(t *testing.T) {
	for literal, want := range map[string]string{"0x1F": "31", "-0b11": "(-3)", "0o1_0": "8", "0_10": "010", "1_000.5": "1000.5"} {
		if got := FromLiteral(parser.Literal{Kind: parser.Number, Value: literal}).SQL(); got != want {
			t.Errorf("%s: got %s, want %s", literal, got, want)
		}
	}
}
