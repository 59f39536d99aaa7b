package web

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// bar is a rectangle on a line, in percent of it. It is drawn as SVG, because the
// content policy allows no style attribute.
type bar struct{ Class, X, Width string }

// thinnestBar keeps a small part visible.
const thinnestBar = 0.006

func newBar(class string, part, whole float64) bar {
	fraction := 0.0
	if part > 0 && whole > 0 {
		fraction = min(max(part/whole, thinnestBar), 1)
	}
	return bar{Class: class, X: "0", Width: svgPercent(fraction)}
}

func svgPercent(fraction float64) string { return fmt.Sprintf("%.2f%%", 100*fraction) }

// timeShare is a piece of the bar that splits the recorded time by status.
type timeShare struct {
	phrase.Share
	Bar     bar
	Percent string
}

func timeShares(c advisor.Checked) (shares []timeShare) {
	if c.TotalMS == 0 {
		return nil
	}
	before := 0.0
	for _, share := range phrase.Shares(c) {
		if share.Status == phrase.Resolved && share.MS == 0 {
			continue
		}
		piece := newBar(string(share.Status), share.MS, c.TotalMS)
		piece.X = svgPercent(before / c.TotalMS)
		before += share.MS
		shares = append(shares, timeShare{Share: share, Bar: piece, Percent: phrase.Percent(share.MS, c.TotalMS)})
	}
	return shares
}
