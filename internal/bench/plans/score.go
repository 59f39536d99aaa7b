package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// score is one report held against the truth.
type score struct {
	name string
	// foundMS and calledOKMS are parts of the time in misestimated executions.
	foundMS, calledOKMS float64
	found, findings     int
	// The findings on queries without a misestimated node. An ordered scan is a misestimate
	// of another kind, and a suspicion claims no count.
	wrong, ordered, suspected int
	unknown                   int
	remarks                   []string
}

func scoreOf(name string, t truth, report *advisor.Report) score {
	s := score{name: name, findings: len(report.Findings)}
	flagged := map[string]bool{}
	for _, f := range report.Findings {
		flagged[f.Query] = true
		kind := ""
		switch {
		case t[f.Query].wrong:
		case f.Cause == advisor.OrderedScan:
			s.ordered++
		case f.Suspected:
			s.suspected++
			kind = "false suspicion"
		default:
			s.wrong++
			kind = "false"
		}
		if f.Cause == advisor.Unknown {
			s.unknown++
			kind = cmp.Or(kind, "unknown")
		}
		if kind != "" {
			s.remark("%s, %s, %g against %d: %.150s", kind, f.ID, f.PlannerRows, f.ActualRows, f.Query)
		}
	}
	statuses := map[string]advisor.QueryStatus{}
	for _, q := range report.Queries {
		statuses[q.Query] = q.Status
	}
	costliestFirst := func(a, b string) int { return cmp.Compare(t[b].wrongMS, t[a].wrongMS) }
	for _, query := range slices.SortedFunc(maps.Keys(t), costliestFirst) {
		switch {
		case !t[query].wrong:
		case flagged[query]:
			s.found++
			s.foundMS += t[query].wrongMS
		default:
			s.remark("missed, %s, %.0f ms: %.150s", cmp.Or(statuses[query], "not listed"), t[query].wrongMS, query)
			if statuses[query] == advisor.StatusOK {
				s.calledOKMS += t[query].wrongMS
			}
		}
	}
	return s
}

func (s *score) remark(format string, args ...any) {
	s.remarks = append(s.remarks, fmt.Sprintf(format, args...))
}

func percent(part, whole float64) string {
	if whole == 0 {
		return "–"
	}
	return fmt.Sprintf("%.1f%%", 100*part/whole)
}

func printScores(w io.Writer, t truth, scores ...score) {
	all, wrong := t.total(), 0
	for _, s := range t {
		if s.wrong {
			wrong++
		}
	}
	_, _ = fmt.Fprintf(w, "%d of %d normalized queries have a misestimated node, in %s of %.0f ms.\n\n", wrong, len(t), percent(all.wrongMS, all.totalMS), all.totalMS)
	_, _ = fmt.Fprintln(w, "| | their time found | queries found | their time called ok | findings | false | false suspicions | ordered scans alone | `unknown` |")
	_, _ = fmt.Fprintln(w, "|---|--:|--:|--:|--:|--:|--:|--:|--:|")
	for _, s := range scores {
		_, _ = fmt.Fprintf(w, "| `%s` | %s | %d | %s | %d | %d | %d | %d | %s |\n", s.name, percent(s.foundMS, all.wrongMS), s.found,
			percent(s.calledOKMS, all.wrongMS), s.findings, s.wrong, s.suspected, s.ordered, percent(float64(s.unknown), float64(s.findings)))
	}
	for _, s := range scores {
		_, _ = fmt.Fprintf(w, "\n%s:\n", s.name)
		for _, remark := range s.remarks {
			_, _ = fmt.Fprintln(w, "-", remark)
		}
	}
}
