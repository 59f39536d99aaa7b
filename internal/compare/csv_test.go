package compare

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// describe writes a column as its type and its values with their frequencies.
func describe(c *Column, err error) string {
	if err != nil {
		return err.Error()
	}
	text := string(c.Type)
	for _, p := range c.Data.Points() {
		text += fmt.Sprintf(" %.16g×%g", p.Value, p.Frequency)
	}
	return text
}

func read(file, column string, notation Notation) string {
	return describe(ReadCSV(strings.NewReader(file), column, notation))
}

func gzipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return out.String()
}

func TestEveryWayToSaveGivesTheCleanResult(t *testing.T) {
	const clean = "id,amount\n1,12.5\n2,1300.25\n3,-7\n4,12.5\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(clean, ",", "\t"))
	for name, file := range map[string]string{
		"clean":          clean,
		"mark and CRLF":  "\uFEFF" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16 tabs":    utf16,
		"gzip":           gzipped(clean),
		"decimal commas": "sep=;\nid;amount\n1;12,5\n2;1.300,25\n3;-7\n4;12,50\n",
		"one column":     "amount\n12,5\n1\u00A0300,25\n\u22127\n12,5",
		"accountants":    "id,amount\n1,1.25e1\n2,\"1,300.25\"\n3,(7)\n4,１２.５\n",
		"titles":         "Amount\nExported by,me\nColumn,amount,in euros\n\n" + clean,
		"header case":    strings.Replace(clean, "amount", " AMOUNT ", 1),
		"empty cells":    clean + "5,\n6,NULL\n7,NaN\n,\n  \n8\n",
		"total":          clean + "Total,1318.25\n",
		"total as data":  "kind,amount\ntotal,12.5\npart,1300.25\npart,-7\ntotal,12.5\n",
		"psql":           " id | amount\n  1 | 12.5\n  2 | 1300.25\n  3 | -7\n  4 | 12.5\n(4 rows)\n",
		"code page":      "name,amount\nK\xF6ln,12.5\n5\" disk,1300.25\n\"a\nb\",-7\nc,12.5\n",
		"joined files":   "id,amount\n1,12.5\n2,1300.25\nid,amount\n3,-7\n4,12.5\n",
		"dollars":        "id,amount\n1,$12.50\n2,\"$1,300.25\"\n3,($7)\n4,12.5\n",
		"euros":          "id;amount\n1;12,50 €\n2;1.300,25\u00A0€\n3;-€7\n4;€ 12,5\n",
		"units row":      strings.Replace(clean, "\n", "\n-,kg\n", 1),
		"formula errors": clean + "5,#DIV/0!\n",
		"fence":          "```csv\n" + clean + "```\n",
	} {
		if got, want := read(file, "amount", Notation{}), "decimal -7×1 12.5×2 1300.25×1"; got != want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestTypesAndNotations(t *testing.T) {
	for _, c := range []struct {
		cells    string
		notation Notation
		want     string
	}{
		{"12.0\n3", Notation{}, "integer 3×1 12×1"},
		{"9223372036854775807\n9223372036854775806\n9223372036854775805", Notation{}, "integer -1×1 0×1 1×1"},
		{"1.234\n2", Notation{}, "decimal 1.234×1 2×1"},
		{"1,234", Notation{Decimal: "point"}, "integer 1234×1"},
		{"1,234", Notation{Decimal: "comma"}, "decimal 1.234×1"},
		{"1970-01-03\n3.1.1970\n03 jan 1970\n1970/01/03 00:00", Notation{}, "date 2×4"},
		{"2/1/1970\n13/1/1970", Notation{}, "date 1×1 12×1"},
		{"2/1/1970\n1/13/1970", Notation{}, "date 12×1 31×1"},
		{"2/1/1970", Notation{DateOrder: "mdy"}, "date 31×1"},
		{"1970-01-01 00:00:01.5\n1970-01-01T02:00:01.5+02:00\n1969-12-31 19:00:01.5-05\n1/1/1970 12:00:01.5 am", Notation{}, "timestamp 1500000×4"},
	} {
		if got := read("x\n"+c.cells, "x", c.notation); got != c.want {
			t.Errorf("%q: %s, want %s", c.cells, got, c.want)
		}
	}
}

func TestTheClosestHeaderWins(t *testing.T) {
	const file = "Placed At,PAID_AT,paid at,sent,Sent\n1,2,3,4,5\n"
	for name, want := range map[string]string{"placed_at": "integer 1×1", "paid_at": "integer 2×1", "Sent": "integer 5×1"} {
		if got := read(file, name, Notation{}); got != want {
			t.Errorf("%s: %s, want %s", name, got, want)
		}
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for file, want := range map[string]string{
		"":                            "the file is empty",
		"a;b\n1;2\n":                  `no column "x" among ["a" "b"]`,
		"x,y\n":                       "has no values",
		"x,x\n1,2\n":                  "columns 1 and 2 are both named",
		"title\nx,y\n1,2\nten,3\n":    `line 4: "ten" is not a number`,
		"x,y\n2024-02-28\n2024-02-30": `line 3: "2024-02-30" is not a date`,
		"x\n$1\n€2\n":                 "is in €, and cells before it in $",
		"x\n1$2\n":                    "is not a number",
		"x,y\nten,1\n2,2\n":           `line 2: "ten" is not a number`,
		"x\n0x10\n":                   "is not a number",
		"x\n1e200\n":                  "is not a number",
		"x\n1.5\n2,5\n":               `line 3: "2,5" is not a number`,
		"y,x\na,1,5\n":                "line 2 has 3 cells",
		"y,x\n\"a,1\nb,2\n":           "line 2: extraneous or missing",
		"x;y\n1.234;a\n987;b\n":       "--decimal point or",
		"x\n01/02/2024\n":             "--date-order dmy or",
		"PK\x03\x04":                  "spreadsheet",
		gzipped("x\n1\n2\n")[:20]:     "cut short",
	} {
		if got := read(file, "x", Notation{}); !strings.Contains(got, want) {
			t.Errorf("%q: %s, want %s", file, got, want)
		}
	}
}

func FuzzReadCSV(f *testing.F) {
	f.Add("t\n\nx;y\n1,5;\"a\"\nTotal;3\n")
	f.Add("x\n2024-01-05 10:00\n")
	f.Fuzz(func(t *testing.T, file string) {
		if c, err := ReadCSV(strings.NewReader(file), "x", Notation{}); err == nil && c.Data.Rows() < 1 {
			t.Fatal("a column without values and without an error")
		}
	})
}
