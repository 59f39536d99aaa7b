package compare

import (
	"encoding/json"
	"encoding/xml"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

func reportOn(t *testing.T, file, name string, opts Options) *Report {
	t.Helper()
	column, err := ReadCSV(strings.NewReader(file), name, Notation{})
	if err != nil {
		t.Fatal(err)
	}
	report, err := Run(t.Context(), column, opts)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func TestScoresOfOneFlatBucket(t *testing.T) {
	// Frequencies 1, 1 and 4 are all taken as 2, so the six ranges miss by 1, 2, 0, 1, 1 and 2.
	report := reportOn(t, "x\n1\n2\n3\n3\n3\n3\nNULL\nNaN\n", "x", Options{Budget: 3, Kinds: []kinds.Kind{kinds.EquiDepth}})
	got := report.Synopses[0]
	if got.PointSSE != 6 || got.RangeSSE != 11 || got.RangeQError != (Quantiles{2, 2, 2}) || got.RangeMean.Absolute != tidy(7.0/6) {
		t.Errorf("%+v", got)
	}
	var text strings.Builder
	_ = report.WriteText(&text)
	for _, want := range []string{`"x" (integer): 6 rows, 3 different values, 2 nulls left out`, "11*", `Note: line 9: "NaN"`} {
		if !strings.Contains(text.String(), want) {
			t.Errorf("no %q in\n%s", want, text.String())
		}
	}
}

func TestGroupErrorOfUnevenValues(t *testing.T) {
	// One bucket takes the values for 0, 5 and 10, so it finds 1.2 values from 0 to 1 and not 2.
	got := reportOn(t, "x\n0\n1\n10\n", "x", Options{Budget: 3, Kinds: []kinds.Kind{kinds.EquiDepth}}).Synopses[0]
	if got.GroupQError.Max != tidy(2/1.2) || got.GroupQError.P50 != 1 {
		t.Errorf("%+v", got.GroupQError)
	}
}

func TestAwkwardColumnsAreReportedAndPlotted(t *testing.T) {
	const name = "<b>&\x1B[31m"
	for _, cells := range []string{"5", "-9223372036854775808\n0\n1\n9223372036854775807", "1\n2\n1e99", "0001-01-01\n9999-12-31 23:59:59"} {
		report := reportOn(t, name+"\n"+cells, name, Options{Budget: 4})
		if _, err := json.Marshal(report); err != nil {
			t.Errorf("%q: %v", cells, err)
		}
		if err := xml.Unmarshal(report.Plot(), new(struct{})); err != nil {
			t.Errorf("%q: %v", cells, err)
		}
		var text strings.Builder
		if _ = report.WriteText(&text); strings.Contains(text.String(), "\x1B") {
			t.Error("an escape sequence reached the terminal")
		}
	}
}
