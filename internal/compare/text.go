package compare

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// WriteText prints the report as a table.
func (r *Report) WriteText(w io.Writer) error {
	var out strings.Builder
	fmt.Fprintf(&out, "%s\n\n", r.summary())
	rows := [][]string{{"kind", "size", "point SSE ", "range SSE ", "point q-error", "range q-error", "group q-error", "build"}}
	for _, s := range r.Synopses {
		rows = append(rows, []string{
			string(s.Kind), strconv.Itoa(s.Size),
			r.marked(s, func(s Result) float64 { return s.PointSSE }), r.marked(s, func(s Result) float64 { return s.RangeSSE }),
			s.PointQError.String(), s.RangeQError.String(), s.GroupQError.String(), fmt.Sprintf("%.1f ms", s.BuildSeconds*1000),
		})
	}
	writeTable(&out, rows)
	fmt.Fprintf(&out, "\nSSE is the sum of squared errors over each value and over %s between values; * marks the least.\n", phrase.Count(r.RangeQueries, "range"))
	out.WriteString("A q-error is the factor by which an estimate is off: median / 95th percentile.\n")
	out.WriteString("The group error is that of counting the different values in each range.\n")
	for _, note := range slices.Concat(r.Notes, r.caveats()) {
		fmt.Fprintf(&out, "Note: %s.\n", note)
	}
	_, err := io.WriteString(w, out.String())
	return err
}

func (r *Report) summary() string {
	summary := fmt.Sprintf("Column %q (%s): %s, %s", r.Column, r.Type, phrase.Count(int(r.Rows), "row"), phrase.Count(r.Values, "different value"))
	if r.Nulls > 0 {
		summary += fmt.Sprintf(", %s left out", phrase.Count(r.Nulls, "null"))
	}
	return summary + ". Budget: " + phrase.Count(r.Budget, "number") + "."
}

func (r *Report) marked(s Result, errorOf func(Result) float64) string {
	if slices.ContainsFunc(r.Synopses, func(other Result) bool { return errorOf(other) < errorOf(s)*(1-1e-9) }) {
		return brief(errorOf(s)) + " "
	}
	return brief(errorOf(s)) + "*"
}

// caveats names together the kinds that have the same one.
func (r *Report) caveats() []string {
	var order []string
	names := map[string][]string{}
	for _, s := range r.Synopses {
		if s.Caveat != "" && names[s.Caveat] == nil {
			order = append(order, s.Caveat)
		}
		names[s.Caveat] = append(names[s.Caveat], string(s.Kind))
	}
	for i, caveat := range order {
		order[i] = "for " + strings.Join(names[caveat], ", ") + ", " + caveat
	}
	return order
}

func (q Quantiles) String() string { return fmt.Sprintf("%s / %5s", factor(q.P50), factor(q.P95)) }

func factor(q float64) string {
	if q < 100 {
		return fmt.Sprintf("%.2f", q)
	}
	return phrase.Whole(q)
}

func brief(x float64) string {
	switch {
	case x >= 1e6:
		return strconv.FormatFloat(x, 'e', 2, 64)
	case x >= 1000:
		return phrase.Whole(x)
	}
	return strconv.FormatFloat(x, 'g', 4, 64)
}

// writeTable aligns the first column left and the others right.
func writeTable(out *strings.Builder, rows [][]string) {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, text := range row {
			widths[i] = max(widths[i], len(text))
		}
	}
	for _, row := range rows {
		fmt.Fprintf(out, "%-*s", widths[0], row[0])
		for i := 1; i < len(row); i++ {
			fmt.Fprintf(out, "  %*s", widths[i], row[i])
		}
		out.WriteByte('\n')
	}
}
