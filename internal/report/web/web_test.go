package web

import (
	"math"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/internal/report/reporttest"
)

func documentOf(t *testing.T, report *advisor.Report) string {
	t.Helper()
	reply := httptest.NewRecorder()
	if err := show(reply, http.StatusOK, "document", newDocument(newOverview(frame{}, report))); err != nil {
		t.Fatal(err)
	}
	return reply.Body.String()
}

func TestTheDocumentShowsPlansFixesAndTheirWarnings(t *testing.T) {
	page := documentOf(t, reporttest.Sample("places"))
	for _, want := range []string{
		"Checked 85% of the 20 s", "<strong>1.2 s → 3 ms</strong> a call, measured", "SET LOCAL jit = off;", "DROP STATISTICS places;",
		"the error starts here", "Plan with the fix", "812 loops", "about 8,272 rows", "~8,272", "250 ms → 4 ms", "-4211", ">790<",
		"<strong>820 ms → about 2 ms</strong> a call, projected", "Projected from a 2% sample", "About 900 MB", "places_city_idx redundant",
		"k NOT IN (SELECT", "NOT EXISTS (SELECT", "<code>-- ALTER ROLE", "Left as a comment", ">untried<", "Create an index on places: same plan",
		"Most of it goes to reading places", "The whole script would save 80%", `<article id="finding-2800000000000000">`,
	} {
		if !strings.Contains(page, want) {
			t.Errorf("no %q", want)
		}
	}
	if strings.Index(page, "ANALYZE b;") < strings.Index(page, "1 fix corrects an estimate but changes no plan") {
		t.Error("a fix that changes no plan comes before its line")
	}
	parts := strings.Split(page, "CREATE STATISTICS")
	if len(parts) != 2 || !strings.Contains(parts[0], "It takes a lock on places") || !strings.Contains(parts[0], "makes an estimate worse") {
		t.Errorf("the fix is shown %d times, want it once, after its warnings", len(parts)-1)
	}
}

func TestAQuerysPageMarksItsPlanChanges(t *testing.T) {
	report := reporttest.Sample("<img src=x>")
	detail := reporttest.Detail(report)
	reply := httptest.NewRecorder()
	if err := show(reply, http.StatusOK, "query", queryView{frame{MayRun: true}, detail.Query, report, newTimeline(detail, false)}); err != nil {
		t.Fatal(err)
	}
	page, overview := reply.Body.String(), documentOf(t, report)
	for _, want := range []string{"0.3 ms → 143 ms", "plan change", "Slower with the same plan", "node changed", "plans halves", "Its latest replay", `data-run="replay"`} {
		if !strings.Contains(page, want) {
			t.Errorf("no %q", want)
		}
	}
	before, _, _ := strings.Cut(overview, "What to do")
	if strings.Contains(page, "<img") || !strings.Contains(before, "CREATE INDEX CONCURRENTLY by_tenant") {
		t.Error(page, before)
	}
}

func TestAQueryWhoseFindingIsResolvedIsNowhereCalledMisestimated(t *testing.T) {
	report := &advisor.Report{
		Queries: []advisor.Query{{Status: advisor.StatusMisestimated, State: advisor.StateResolved, Calls: 1, TotalMS: 9}},
		Counts:  advisor.Counts{Resolved: 1},
		Checked: advisor.Checked{TotalMS: 9, MisestimatedMS: 9, ResolvedMS: 9, Queries: 1, Compared: 1, All: 1},
	}
	page := documentOf(t, report)
	if !strings.Contains(page, "time: 100% resolved.") || !strings.Contains(page, `<tr data-status="resolved">`) {
		t.Error(page)
	}
}

func TestTheWorstErrorsHaveBars(t *testing.T) {
	var picture model.Picture
	for i := range 3 * valuesShown {
		common := model.Heavy{Value: model.Value{Num: float64(i)}, Rows: float64(90_000 - i)}
		picture.Prior.Heavy = append(picture.Prior.Heavy, common)
		picture.Learned.Heavy = append(picture.Learned.Heavy, common)
	}
	gone, unlisted := model.Value{Num: -1}, model.Value{Num: -2}
	picture.Prior.Heavy = append(picture.Prior.Heavy, model.Heavy{Value: gone, Rows: 29_884})
	picture.Learned.Heavy = append(picture.Learned.Heavy, model.Heavy{Value: unlisted, Rows: 5000})
	values := notableValues(picture)
	if len(values) != valuesShown || values[0].learned != 90_000 ||
		!slices.Equal(values[valuesShown-2:], []valueRows{{gone, 29_884, 0}, {unlisted, 0, 5000}}) {
		t.Errorf("got %v", values)
	}
}

func TestAGuessIsDrawnAsOne(t *testing.T) {
	known := model.Segment{Low: 30, High: 100, Rows: 7000}
	drawn, caption := columnChart(model.Picture{
		Kind: model.Continuous, ShownLow: 30, ShownHigh: 100,
		Prior:   model.Distribution{Segments: []model.Segment{known}},
		Learned: model.Distribution{Segments: []model.Segment{known, {Low: 100, High: 150, Rows: 900}}},
	}, value.Decimal, false)
	if len(drawn.Series) != 3 || !strings.Contains(caption, "counts show 900 rows there") {
		t.Fatalf("%d series: %s", len(drawn.Series), caption)
	}
	for _, series := range drawn.Series[1:] {
		for _, point := range series.Points {
			if isDrawn := !math.IsNaN(point.Y); isDrawn != (series.Dashed == (point.X > 100)) {
				t.Errorf("%s at %v", series.Name, point)
			}
		}
	}
}

func TestOnlyALogarithmicAxisIsCalledOne(t *testing.T) {
	for want, segments := range map[bool][]model.Segment{
		false: {{Low: 0.6, High: 90, Rows: 90_000}},
		true:  {{Low: 0, High: 10, Rows: 90_000}, {Low: 10, High: 9000, Rows: 100}},
	} {
		rows := model.Distribution{Segments: segments}
		drawn, caption := columnChart(model.Picture{Kind: model.Discrete, Prior: rows, Learned: rows}, value.Whole, false)
		if strings.Contains(caption, "logarithmic") != want || (drawn.X.Scale == chart.Log) != want {
			t.Errorf("%v: %s", segments, caption)
		}
	}
}

func TestUsersTextStaysTextInEveryField(t *testing.T) {
	page := documentOf(t, reporttest.Sample("\"'><img src=x>\u202e\u009b"))
	if strings.Contains(page, "<img") || strings.ContainsAny(page, "\u202e\u009b") {
		t.Error(page)
	}
}

func TestABoundIsShownAsItWasWritten(t *testing.T) {
	above := func(x float64) float64 { return math.Nextafter(x, math.Inf(1)) }
	between := func(low, high float64) model.Filter {
		return model.Filter{Low: &model.Bound{At: low, Inclusive: true}, High: &model.Bound{At: high}}
	}
	for want, filter := range map[string]model.Filter{
		"> 10 and <= 19.99": between(above(10), above(19.99)),
		">= 10 and < 19.99": between(10, 19.99),
		"> -0.1 and <= 0":   between(above(-0.1), above(0)),
		">= 0 and < 0.3":    between(0, 0.3),
	} {
		if got := describeFilter(filter, value.Decimal); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	for want, ends := range map[string][2]float64{"> 10 and < 700": {11, 699}, ">= 10 and <= 700": {10, 700}} {
		filter := model.Filter{Low: &model.Bound{At: ends[0], Inclusive: true}, High: &model.Bound{At: ends[1], Inclusive: true}}
		if got := describeFilter(filter, value.Whole); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
