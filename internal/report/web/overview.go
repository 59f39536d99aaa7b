package web

import (
	"context"
	"html/template"
	"net/http"
	"net/url"
	"strconv"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/observe"
)

const pageSize = 50

type overviewView struct {
	frame
	*advisor.Report
	render.Outline
	QueryTable     queryTable
	Rows           []advisor.Finding
	Scatter, Trend template.HTML
	Filter         filter
	Pager          pager
	// Listen is where an application should connect; empty for a fleet's learner.
	Listen string
}

// queryLink leads from a fix to one of the findings that it is for.
type queryLink struct{ Query, Link string }

// QueriesOf lists the worst findings that a piece of advice is for.
func (v overviewView) QueriesOf(a render.Advice) (links []queryLink) {
	const most = 3
	for _, f := range a.For[:min(len(a.For), most)] {
		links = append(links, queryLink{f.Query, v.FindingLink(f.ID)})
	}
	return links
}

// filter is the form above a list, as it was filled in.
type filter struct{ Database, Table, State string }

func filterOf(query url.Values) filter {
	return filter{query.Get("database"), query.Get("table"), query.Get("state")}
}

// RunQuery limits a replay to what the page shows.
func (f filter) RunQuery() string {
	return api.ReportQuery(advisor.Request{Selection: observe.Selection{Database: f.Database, Table: f.Table}}).Encode()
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
	view.Scatter = scatterChart(s.Advisor.Scatter(), report.MinQError)
	view.Trend = trendChart(s.Advisor.Trend())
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
	request.Limit = pageOf(r) * pageSize
	request.Values = false
	view, err := s.summarize(r.Context(), request)
	if err != nil {
		return err
	}
	view.QueryTable = view.queryTable(view.Report, view.Costliest)
	view.Filter = filterOf(r.URL.Query())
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
