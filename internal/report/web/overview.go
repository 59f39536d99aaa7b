package web

import (
	"context"
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	pageSize = 50
	// costliestShown is how many queries the overview lists; the page of queries has the rest.
	costliestShown = 10
)

type overviewView struct {
	frame
	*advisor.Report
	render.Outline
	QueryTable     queryTable
	Rows           []advisor.Finding
	Scatter, Trend template.HTML
	Filter         filter
	// Unmatched names the filter that no query passes.
	Unmatched string
	Pager     pager
	// Listen is where an application should connect; empty for a fleet's learner.
	Listen string
}

// adviceView is a piece of advice on a page.
type adviceView struct {
	frame
	render.Advice
	// Folded says that only its title and gain show at first.
	Folded bool
}

// Shown lists the queries of a piece of advice that get a link.
func (v adviceView) Shown() []render.Subject {
	const most = 3
	return v.For[:min(len(v.For), most)]
}

// Listed arranges advice for the page. Only the one-file report has it however long it is.
func (v overviewView) Listed(advice []render.Advice) (views []adviceView) {
	if !v.OneFile {
		advice = advice[:min(len(advice), pageSize)]
	}
	for i, a := range advice {
		views = append(views, adviceView{v.frame, a, i >= render.TopFixes || a.SamePlan})
	}
	return views
}

// reads reports whether one of the report's queries is on a column's table.
func (v overviewView) reads(c columnRow) bool {
	return slices.ContainsFunc(v.Queries, func(q advisor.Query) bool {
		return q.Database == c.Database && slices.Contains(q.Tables, c.TableName)
	})
}

// filter is the form above a list, as it was filled in.
type filter struct{ Database, Table, State string }

func filterOf(query url.Values) filter {
	return filter{query.Get("database"), query.Get("table"), query.Get("state")}
}

func (f filter) selection() observe.Selection {
	return observe.Selection{Database: f.Database, Table: f.Table}
}

// RunQuery limits a replay to what the page shows.
func (f filter) RunQuery() string {
	return api.ReportQuery(advisor.Request{Selection: f.selection()}).Encode()
}

// query is what a link needs after its path to keep the filter.
func (f filter) query() template.URL {
	query := api.ReportQuery(advisor.Request{Selection: f.selection()})
	if f.State != "" {
		query.Set("state", f.State)
	}
	if len(query) == 0 {
		return ""
	}
	return template.URL("?" + query.Encode())
}

// Description says what a filter keeps; it is empty if that is everything.
func (f filter) Description() string {
	var parts []string
	for _, part := range [][2]string{{"database", f.Database}, {"table", f.Table}, {"state", f.State}} {
		if part[1] != "" {
			parts = append(parts, part[0]+" "+part[1])
		}
	}
	return strings.Join(parts, ", ")
}

func newOverview(around frame, report *advisor.Report) overviewView {
	return overviewView{frame: around, Report: report, Outline: render.NewOutline(report), Rows: report.Findings}
}

func (s site) summarize(ctx context.Context, request advisor.Request) (overviewView, error) {
	report, err := s.Advisor.Report(ctx, request)
	if err != nil {
		return overviewView{}, err
	}
	view := newOverview(s.frame("Overview", "overview"), report)
	view.Scatter = scatterChart(selectedPoints(s.Advisor.Scatter(), request, report), report.MinQError)
	// The trend is kept for all traffic together, so it cannot follow a filter.
	if request.Selection == (observe.Selection{}) && request.ID == "" {
		view.Trend = trendChart(s.Advisor.Trend())
	}
	if report.Status.Fleet == nil && len(s.Settings.Listen) > 0 {
		view.Listen = s.Settings.Listen[0]
	}
	view.Unmatched, err = api.Unmatched(ctx, s.Advisor, request.Selection, report)
	return view, err
}

// selectedPoints keeps the executions of a report's queries.
func selectedPoints(points []advisor.Point, request advisor.Request, report *advisor.Report) []advisor.Point {
	listed := map[string]bool{}
	for _, q := range report.Queries {
		listed[q.ID] = true
	}
	return slices.DeleteFunc(points, func(p advisor.Point) bool {
		if request.Selection.Table == "" && request.ID == "" {
			return !request.Selection.Covers(p.Database)
		}
		return !listed[p.ID]
	})
}

func (s site) overview(w http.ResponseWriter, r *http.Request) error {
	request, err := api.ParseReportQuery(r.URL.Query())
	if err != nil {
		return err
	}
	request.Limit = pageOf(r) * pageSize
	request.Values = false
	view, err := s.summarize(r.Context(), request)
	if err != nil {
		return err
	}
	view.QueryTable = view.queryTable(view.Report, view.Queries[:min(len(view.Queries), costliestShown)])
	view.Filter = filterOf(r.URL.Query())
	view.Filtered = view.Filter.query()
	view.Pager = newPager(r, len(view.Findings)+view.Omitted)
	view.Rows = view.Findings[view.Pager.First-1:]
	return show(w, http.StatusOK, "overview", view)
}

// pager is the place of one page in a list. First and Last count from 1.
type pager struct {
	First, Last, Total int
	Previous, Next     string
}

func pageOf(r *http.Request) int {
	const lastPage = 1 << 20
	page, _ := strconv.Atoi(r.URL.Query().Get("page"))
	return min(max(page, 1), lastPage)
}

func newPager(r *http.Request, total int) pager {
	page := min(pageOf(r), max(total-1, 0)/pageSize+1)
	link := func(page int) string {
		query := r.URL.Query()
		query.Set("page", strconv.Itoa(page))
		return "?" + query.Encode() + "#list"
	}
	p := pager{First: (page-1)*pageSize + 1, Last: min(page*pageSize, total), Total: total}
	if page > 1 {
		p.Previous = link(page - 1)
	}
	if p.Last < total {
		p.Next = link(page + 1)
	}
	return p
}
