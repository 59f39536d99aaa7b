package main

import (
	"fmt"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/parser"
)

// hostileName breaks out of HTML, SVG, an attribute and a URL, if it can.
const hostileName = `</code></svg>"'><img src=x onerror=alert(1)>&a=#%` + "\u202e\u009b"

const secretValue = "value-of-a-client"

// startHostile returns a server with findings on a table and a column of that name.
func startHostile(t *testing.T, extra ...string) *server {
	t.Helper()
	name := parser.QuoteIdentifier(hostileName)
	s := startServer(t, pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), fmt.Sprintf(`
		CREATE TABLE %s AS SELECT i AS %[1]s, 'old' AS kind FROM generate_series(1, 5000) i; ANALYZE %[1]s;
		INSERT INTO %[1]s SELECT i, '%s' FROM generate_series(5001, 9000) i`, name, secretValue)), extra...)
	conn := s.connect()
	for i := range 20 {
		conn.Run(fmt.Sprintf("SELECT count(*) FROM %s WHERE %[1]s BETWEEN %d AND %d", name, 420*i+7, 420*i+777))
	}
	conn.Run(fmt.Sprintf("SELECT count(*) FROM %s WHERE kind = '%s'", name, secretValue))
	s.ask("report")
	return s
}

func (s *server) columnPath(column string) string {
	return "/column?" + url.Values{"database": {s.db.Name}, "table": {"public." + hostileName}, "column": {column}}.Encode()
}

// crawl returns every page that links lead to from the overview, by its path.
func (s *server) crawl() map[string]string {
	links := regexp.MustCompile(`(?:href|src)="([^"#]+)`)
	pages := map[string]string{}
	for queue := []string{"/", "/report.html"}; len(queue) > 0; queue = queue[1:] {
		if pages[queue[0]] != "" {
			continue
		}
		if !strings.HasPrefix(queue[0], "/") || strings.HasPrefix(queue[0], "//") {
			s.t.Fatalf("a link leaves the site: %s", queue[0])
		}
		pages[queue[0]] = s.get(queue[0])
		for _, link := range links.FindAllStringSubmatch(strings.ReplaceAll(pages[queue[0]], "&#43;", "+"), -1) {
			queue = append(queue, html.UnescapeString(link[1]))
		}
	}
	return pages
}

func TestEveryLinkWorksAndNamesStayText(t *testing.T) {
	s := startHostile(t)
	pages := s.crawl()
	for path, page := range pages {
		if strings.Contains(page, "<img") || strings.Contains(page, "NaN") || strings.ContainsAny(page, "\u202e\u009b") {
			t.Errorf("%s:\n%s", path, page)
		}
		if (strings.Contains(page, secretValue) || strings.Contains(page, "observed ranges")) && !strings.HasSuffix(path, "values=true") {
			t.Errorf("%s: values must show only on request", path)
		}
	}
	findings := s.report().Findings
	onKind := "/findings/" + findings[slices.IndexFunc(findings, func(f advisor.Finding) bool { return strings.Contains(f.Query, "kind") })].ID
	for path, want := range map[string]string{
		"/download": "can hold a constant", "/": "Estimated against actual rows", "/findings/" + s.report().Findings[0].ID: "ANALYZE",
		s.columnPath(hostileName) + "&format=svg&values=true": "observed ranges", s.columnPath(hostileName) + "&format=svg": "learned spline", "/report.html": "learned spline",
		s.columnPath("kind") + "&values=true": secretValue, onKind + "?values=true": secretValue, "/queries": "misestimated",
		s.columnPath(hostileName) + "&values=true": "&gt;= 7 and &lt;= 777",
	} {
		if !strings.Contains(pages[path], want) {
			t.Errorf("no %q in %s: %s", want, path, pages[path])
		}
	}
	if document := pages["/report.html"]; regexp.MustCompile(`(href|src)="[^#]`).MatchString(document) {
		t.Errorf("the one-file report refers to another:\n%s", document)
	}
	for path, want := range map[string]int{"/findings/ffffffffffffffff": 404, "/column": 404, "/nothing": 404, "/?since=x": 400, "/?page=999": 200, "/columns?page=-1": 200} {
		if status, _, body := s.request(http.MethodGet, path); status != want || !strings.Contains(body, "<main") {
			t.Errorf("%s: %d %s", path, status, body)
		}
	}
}

func TestHiddenValuesShowNowhere(t *testing.T) {
	s := startHostile(t, "--store-hide-values")
	pages := s.crawl()
	for _, path := range []string{s.columnPath("kind"), s.columnPath(hostileName), "/findings/" + s.report().Findings[0].ID + "?", "/report.html?", "/api/v1/report?", "/api/v1/observations?"} {
		pages[path] = s.get(path + "&values=true")
	}
	for path, page := range pages {
		if strings.Contains(page, secretValue) || strings.Contains(page, "observed ranges") || strings.Contains(page, "= 777") {
			t.Errorf("%s:\n%s", path, page)
		}
	}
}

func TestOverviewStartsWithWhatToDoAndGrowsInPages(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	if page := s.get("/"); !strings.Contains(page, "What to do next") {
		t.Errorf("empty: %s", page)
	}
	conn := s.connect()
	for i := range 60 {
		conn.Run(fmt.Sprintf("SELECT count(*) AS n%d FROM pairs WHERE a = 1 AND b = 1", i))
	}
	s.ask("report")
	for path, rows := range map[string]int{"/": 50, "/?page=2": 10, "/?table=other": 0} {
		if got := strings.Count(s.get(path), `data-label="Actual"`); got != rows {
			t.Errorf("%s lists %d findings, want %d", path, got, rows)
		}
	}
}
