package render

import (
	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

const (
	// A report opens with leastTop fixes, and with up to mostTop while they are measured to save time.
	leastTop = 3
	mostTop  = 10
	// costliestShown is how many queries a report lists; its JSON and the page of queries have the rest.
	costliestShown = 10
)

// Outline is a report's advice and queries as every format arranges them.
type Outline struct {
	// Useful is the advice that may make a query faster, and Top the start of it.
	Useful, Top []Advice
	// SamePlan is the advice that was shown to change no plan.
	SamePlan  []Advice
	Costliest []advisor.Query
}

// Advice is a fix with the findings that it is for.
type Advice struct {
	advisor.Advice
	For []advisor.Finding
}

// AllWarnings must be shown before the SQL.
func (a Advice) AllWarnings() []string { return phrase.Warnings(a.Fix, a.For...) }

// NewOutline keeps the report's order within each part.
func NewOutline(r *advisor.Report) Outline {
	findings := make(map[string]*advisor.Finding, len(r.Findings))
	for i := range r.Findings {
		findings[r.Findings[i].ID] = &r.Findings[i]
	}
	outline := Outline{Costliest: r.Queries[:min(len(r.Queries), costliestShown)]}
	for _, a := range r.Advice {
		piece := Advice{Advice: a}
		for _, id := range a.Findings {
			if f := findings[id]; f != nil {
				piece.For = append(piece.For, *f)
			}
		}
		if a.SamePlan {
			outline.SamePlan = append(outline.SamePlan, piece)
		} else {
			outline.Useful = append(outline.Useful, piece)
		}
	}
	top := min(len(outline.Useful), leastTop)
	for top < min(len(outline.Useful), mostTop) && outline.Useful[top].Speedup != nil {
		top++
	}
	outline.Top = outline.Useful[:top]
	return outline
}
