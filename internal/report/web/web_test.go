package web

import (
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/report/reporttest"
)

func sampleDocument(t *testing.T, name string) string {
	t.Helper()
	reply := httptest.NewRecorder()
	if err := show(reply, http.StatusOK, "document", newDocument(newOverview(frame{}, reporttest.Sample(name)))); err != nil {
		t.Fatal(err)
	}
	return reply.Body.String()
}

func TestTheDocumentShowsPlansFixesAndTheirWarnings(t *testing.T) {
	page := sampleDocument(t, "places")
	for _, want := range []string{
		"Checked 85% of the 20 s", "<strong>1.2 s → 3 ms</strong>, measured", "SET LOCAL jit = off;", "DROP STATISTICS places;",
		"the error starts here", "Plan with the fix", "812 loops", "about 8,272 rows", "~8,272", "250 ms → 4 ms", "-4211", ">790<",
	} {
		if !strings.Contains(page, want) {
			t.Errorf("no %q", want)
		}
	}
	if strings.Index(page, "ANALYZE b;") < strings.Index(page, "Fixes that change no plan") {
		t.Error("a fix that changes no plan comes before its heading")
	}
	parts := strings.Split(page, "CREATE STATISTICS")
	if len(parts) != 3 {
		t.Errorf("the fix is shown %d times, want it as advice and with its finding", len(parts)-1)
	}
	for _, before := range parts[:len(parts)-1] {
		if !strings.Contains(before, "It takes a lock on places") || !strings.Contains(before, "makes an estimate worse") {
			t.Error("a fix follows without its warnings")
		}
	}
}

func TestUsersTextStaysTextInEveryField(t *testing.T) {
	page := sampleDocument(t, "\"'><img src=x>\u202e\u009b")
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
