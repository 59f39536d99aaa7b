//go:build full

package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func (b browser) open(s *server, path string) {
	b.t.Helper()
	perform(b, chromedp.Navigate("http://"+s.http+path))
}

func (b browser) expect(expression, want string) {
	b.t.Helper()
	if got := perform(b, chromedp.Evaluate[string]("String("+expression+")")); got != want {
		b.t.Errorf("%s is %q, want %q", expression, got, want)
	}
}

// replayBy presses a button, and waits for the page to have loaded again.
func (b browser) replayBy(selector string) {
	b.t.Helper()
	perform(b, chromedp.Evaluate[bool](`window.stale = true`))
	b.pressOn(selector)
	eventually(b.t, "the page to reload", func() bool {
		fresh, _ := chromedp.Run(b.ctx, chromedp.Evaluate[bool](`document.readyState === "complete" && !window.stale`))
		return fresh
	})
}

func TestBrowserPagesThroughFindingsByKeyboardAndKeepsTheFilter(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	conn := s.connect()
	for i := range 55 {
		conn.Run(fmt.Sprintf("SELECT count(*) AS n%d FROM pairs WHERE a = 1 AND b = 1", i))
	}
	s.ask("report")
	const listed = `[...document.querySelectorAll(".findings a")].map(a => a.pathname)`
	b := startBrowser(t)
	b.open(s, "/?table=pairs")
	b.pressOn(".skip")
	seen := perform(b, chromedp.Evaluate[[]string](listed))
	b.pressOn("[rel=next]")
	b.awaitText(".pager", "51–55 of 55")
	b.expect(`document.querySelector("input[name=table]").value`, "pairs")
	distinct := map[string]bool{}
	for _, path := range append(seen, perform(b, chromedp.Evaluate[[]string](listed))...) {
		distinct[path] = true
	}
	if len(distinct) != 55 {
		t.Errorf("the two pages have %d findings", len(distinct))
	}
	b.pressOn("[rel=prev]")
	b.awaitText(".pager", "1–50 of 55")

	b.open(s, "/?table=pears")
	b.awaitText("main", `No query is recorded on table "pears"; there are some on public.pairs`)
	b.tabTo("input[name=table]")
	perform(b, chromedp.KeyEvent("pairs"+kb.Enter))
	b.awaitText(".pager", "1–50 of 55")
}

func TestBrowserDownloadsWhatThePageShowsAndValuesOnRequest(t *testing.T) {
	s := startHostile(t)
	s.connect().Run("CREATE TABLE other AS SELECT i % 50 AS a, i % 50 AS b FROM generate_series(1, 20000) i", "ANALYZE other", "SELECT * FROM other WHERE a = 1 AND b = 1")
	s.ask("mute", s.report("--table", "other").Findings[0].ID)
	b := startBrowser(t)
	// file is what the form would save.
	file := func() string {
		return s.get("/report.html?" + perform(b, chromedp.Evaluate[string](`String(new URLSearchParams(new FormData(document.forms[0])))`)))
	}
	b.open(s, "/?table=other&state=muted")
	b.pressOn(`nav a[href^="/download"]`)
	b.awaitText("form", "can hold a constant")
	if got := file(); !strings.Contains(got, `badge muted`) || strings.Contains(got, "onerror") || !strings.Contains(got, "A dot for each of 1 execution.") {
		t.Errorf("the filter is lost:\n%s", got)
	}
	b.open(s, "/download")
	without := file()
	b.tabTo("input[name=values]")
	perform(b, chromedp.KeyEvent(" "))
	with := file()
	for _, value := range []string{secretValue, "observed ranges"} {
		if strings.Contains(without, value) || !strings.Contains(with, value) {
			t.Errorf("%q must be there on request, and only then", value)
		}
	}
}

func TestBrowserKeepsSearchAndSortOverAReplay(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	conn := s.connect()
	for calls, aggregate := range []string{"sum", "avg", "max"} {
		for range calls + 1 {
			conn.Run("SELECT " + aggregate + "(p.a) FROM pairs p JOIN pairs q ON q.b = p.id WHERE p.id < 9")
		}
	}
	s.askPairs()
	s.ask("report")
	b := startBrowser(t)
	b.open(s, "/queries")
	b.tabTo("input[type=search]")
	perform(b, chromedp.KeyEvent("join"))
	b.pressOn("th:nth-child(3) button")
	perform(b, chromedp.KeyEvent(kb.Enter))
	b.replayBy("tr [data-run=replay]")
	b.expect(`document.querySelector("input[type=search]").value`, "join")
	b.expect(`[...document.querySelectorAll(".queries tbody tr:not([hidden])")].map(row => row.cells[2].textContent)`, "1,2,3")
}

func TestBrowserSaysWhyAReplayCannotRun(t *testing.T) {
	postgres := pgtest.Start(t, pgserver.Options{})
	s := startServer(t, pgtest.NewDatabase(t, postgres, pairsTable))
	s.askPairs()
	s.ask("report")
	b := startBrowser(t)
	b.open(s, "/")
	postgres.Stop()
	b.pressOn("[data-run=replay]")
	b.awaitText("#progress strong", "Failed")
	b.awaitText("#progress ol", "cannot connect")
	b.pressOn("#progress button")
	b.expect(`document.activeElement.dataset.run`, "replay")
	b.open(s, "/")
	b.awaitText(".problem", "cannot connect")
}

func TestBrowserFollowsALinkFromAnotherSiteButChangesNothing(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	s.askPairs()
	page := "http://" + s.http + "/findings/" + s.report().Findings[0].ID
	ticket := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><a href="%s">the finding</a><form method="post" action="%[1]s/mute"><button>mute</button></form>`, page)
	}))
	defer ticket.Close()
	b := startBrowser(t)
	perform(b, chromedp.Navigate(ticket.URL))
	b.pressOn("button")
	b.awaitText("body", `"error"`)
	perform(b, chromedp.Navigate(ticket.URL))
	b.pressOn("a")
	b.awaitText("h1", "Correlated columns")
	b.awaitText(".badge", string(advisor.StateOpen))
}

func TestBrowserShowsAFleet(t *testing.T) {
	fleet, _ := startFleet(t)
	learner, east, west := fleet.startLearner(), fleet.startRelay("east"), fleet.startRelay("west")
	east.askPairs()
	learner.awaitRelay("west", true)
	west.end(syscall.SIGTERM)
	learner.awaitRelay("west", false)
	eventually(t, "the relay's finding", func() bool { return len(learner.report().Findings) == 1 })
	b := startBrowser(t)
	perform(b, chromedp.EmulateViewport(360, 800))
	b.open(learner, "/")
	b.awaitText("main", "Cluster shop has 1 of 2 relays alive")
	b.expect(`[...document.querySelectorAll(".relays tbody tr")].map(row => row.cells[0].textContent + " " + row.cells[1].textContent.split(" ")[0]).sort()`, "east alive,west gone")
	b.expect(`document.documentElement.scrollWidth <= document.documentElement.clientWidth`, "true")
	b.awaitText(".advice", "CREATE STATISTICS")
}
