package web

import (
	"context"
	"html/template"
	"net/http"
	"net/url"
	"strconv"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/api"
	"github.com/pgfeedback/pgfeedback/internal/render"
)

const pageSize = 50

type overviewView struct {
	frame
	*advisor.Report
	Top            []advisor.Advice
	Rows           []advisor.Finding
	Scatter, Trend template.HTML
	Filter         filter
	Pager          pager
	// Listen is where an application should connect; empty for a fleet's learner.
	Listen string
}

// Total is all executions, observed or not.
func (v overviewView) Total() uint64 {
	return v.Status.Coverage.Observed + v.Status.Coverage.Skipped.Total()
}

// Active counts the findings that call for action.
func (v overviewView) Active() int { return v.Counts.Open + v.Counts.Returned }

// Link leads to a finding.
func (v overviewView) Link(id string) string {
	if v.OneFile {
		return "#finding-" + id
	}
	return "/findings/" + id
}

// filter is the form above a list, as it was filled in.
type filter struct{ Database, Table, State string }

func filterOf(query url.Values) filter {
	return filter{query.Get("database"), query.Get("table"), query.Get("state")}
}

func (s site) summarize(ctx context.Context, request advisor.Request) (overviewView, error) {
	report, err := s.Advisor.Report(ctx, request)
	if err != nil {
		return overviewView{}, err
	}
	view := overviewView{
		frame: frame{Title: "Overview", Section: "overview"}, Report: report,
		Top: report.Advice[:min(len(report.Advice), render.TopAdvice)], Rows: report.Findings,
		Scatter: scatterChart(s.Advisor.Scatter(), report.MinQError), Trend: trendChart(s.Advisor.Trend()),
	}
	if report.Status.Fleet == nil && len(s.Settings.Listen) > 0 {
		view.Listen = s.Settings.Listen[0]
	}
	return view, nil
}

func (s site) overview(w http.ResponseWriter, r *http.Request) error {
	request, err := api.ParseReportQuery(r.URL.Query())
	if err != nil {
		return err
	}
	request.Limit, request.Values = pageOf(r)*pageSize, false
	view, err := s.summarize(r.Context(), request)
	if err != nil {
		return err
	}
	view.Filter, view.Pager = filterOf(r.URL.Query()), newPager(r, len(view.Findings)+view.Omitted)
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
