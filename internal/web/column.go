package web

import (
	"cmp"
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/api"
	"github.com/pgfeedback/pgfeedback/internal/chart"
	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/value"
	"github.com/pgfeedback/pgfeedback/observe"
)

// latestFeedbacks is how many are listed under a column's picture.
const latestFeedbacks = 20

type columnRow struct{ observe.LearnedColumn }

// Name is schema.table.column.
func (c columnRow) Name() string { return c.TableName + "." + c.Column }

// Link leads to the column's page.
func (c columnRow) Link() string {
	return "/column?" + url.Values{"database": {c.Database}, "table": {c.TableName}, "column": {c.Column}}.Encode()
}

// learnedColumns lists those that pass, the worst for the planner first.
func (s site) learnedColumns(pass func(columnRow) bool) ([]columnRow, error) {
	all, err := s.Observer.Columns()
	var rows []columnRow
	for _, column := range all {
		if row := (columnRow{column}); pass(row) {
			rows = append(rows, row)
		}
	}
	slices.SortStableFunc(rows, func(a, b columnRow) int { return cmp.Compare(b.PlannerQError, a.PlannerQError) })
	return rows, err
}

func (s site) columns(w http.ResponseWriter, r *http.Request) error {
	form := filterOf(r.URL.Query())
	selection := observe.Selection{Database: form.Database, Table: form.Table}
	rows, err := s.learnedColumns(func(c columnRow) bool { return selection.Covers(c.Database, c.TableName) })
	if err != nil {
		return err
	}
	place := newPager(r, len(rows))
	return show(w, http.StatusOK, "columns", struct {
		frame
		Filter  filter
		Pager   pager
		Columns []columnRow
	}{frame{Title: "Columns", Section: "columns"}, form, place, rows[place.First-1 : place.Last]})
}

type columnView struct {
	frame
	columnRow
	// Wide and Narrow are one chart for two sizes of screen.
	Wide, Narrow template.HTML
	Caption      string
	chart        chart.Chart
	// Feedbacks are listed only on request, which MayShowValues allows.
	Feedbacks     []feedbackRow
	MayShowValues bool
}

type feedbackRow struct {
	Filter string
	model.Observed
}

func (s site) column(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	rows, err := s.learnedColumns(func(c columnRow) bool {
		return c.Database == query.Get("database") && c.TableName == query.Get("table") && c.Column == query.Get("column")
	})
	if err != nil {
		return err
	}
	for _, row := range rows {
		view, ok := s.picture(row, query.Get("values") == "true")
		if ok && query.Get("format") == "svg" {
			return view.download(w)
		} else if ok {
			return show(w, http.StatusOK, "column", view)
		}
	}
	return &api.Error{Status: http.StatusNotFound, Message: "nothing has been learned of that column"}
}

func (v columnView) download(w http.ResponseWriter) error {
	v.chart.HideTitle, v.chart.Width, v.chart.Height = false, 860, 340
	w.Header().Set("Content-Type", "image/svg+xml")
	w.Header().Set("Content-Disposition", `attachment; filename="column.svg"`)
	_, err := w.Write(chart.Document("", 1, v.chart))
	return err
}

func (s site) picture(column columnRow, withValues bool) (columnView, bool) {
	picture, ok := s.Observer.Model(column.Database).Picture(column.Table, column.Column)
	if !ok {
		return columnView{}, false
	}
	view := columnView{frame: frame{Title: column.Name(), Section: "columns"}, columnRow: column, MayShowValues: !s.Settings.Observe.HideValues}
	if !view.MayShowValues {
		// The ends of an observed range are a statement's values.
		picture.Observed, withValues = nil, false
	}
	drawn, caption := columnChart(picture, column.Class, withValues)
	drawn.Title, drawn.HideTitle, drawn.Description, view.Caption = column.Name(), true, caption, caption
	view.chart, view.Wide, view.Narrow = drawn, inline(drawn, 1000, 380), inline(drawn, 380, 340)
	for _, observed := range slices.Backward(picture.Observed) {
		if withValues && len(view.Feedbacks) < latestFeedbacks {
			view.Feedbacks = append(view.Feedbacks, feedbackRow{describeFilter(observed.Filter, column.Class), observed})
		}
	}
	return view, true
}

func describeFilter(f model.Filter, class value.Class) string {
	var parts []string
	for _, v := range f.Values {
		parts = append(parts, class.Format(v))
	}
	switch f.Op {
	case model.IsNull:
		return "is NULL"
	case model.In:
		return "is " + cmp.Or(strings.Join(parts, " or "), "nothing")
	case model.NotIn:
		return "is not " + cmp.Or(strings.Join(parts, " or "), "NULL")
	}
	if f.Low != nil {
		parts = append(parts, "from "+class.Format(model.Value{Num: f.Low.At}))
	}
	if f.High != nil {
		parts = append(parts, "up to "+class.Format(model.Value{Num: f.High.At}))
	}
	return strings.Join(parts, " ")
}
