package web

import (
	"cmp"
	"html/template"
	"io"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/observe"
)

// latestObservations is how many are listed under a column's picture.
const latestObservations = 20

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
	rows, err := s.learnedColumns(func(c columnRow) bool { return form.selection().Covers(c.Database, c.TableName) })
	if err != nil {
		return err
	}
	place := newPager(r, len(rows))
	return show(w, http.StatusOK, "columns", struct {
		frame
		Filter  filter
		Pager   pager
		Columns []columnRow
	}{frame{Title: "Columns", Section: "columns", Filtered: form.query()}, form, place, rows[place.First-1 : place.Last]})
}

type columnView struct {
	frame
	columnRow
	// Wide and Narrow are one chart for two sizes of screen.
	Wide, Narrow template.HTML
	Caption      string
	chart        chart.Chart
	// Observations are drawn and listed only WithValues: on a request, which MayShowValues allows.
	Observations              []observationRow
	MayShowValues, WithValues bool
}

type observationRow struct {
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
		if !ok {
			continue
		}
		if query.Get("format") == "svg" {
			return view.download(w)
		}
		return show(w, http.StatusOK, "column", view)
	}
	return &api.Error{Status: http.StatusNotFound, Message: "nothing has been learned of that column"}
}

func (v columnView) download(w http.ResponseWriter) error {
	v.chart.HideTitle = false
	v.chart.Width = 860
	v.chart.Height = 340
	w.Header().Set("Content-Type", "image/svg+xml")
	w.Header().Set("Content-Disposition", `attachment; filename="column.svg"`)
	_, err := io.WriteString(w, safetext.Lines(string(chart.Document("", 1, v.chart))))
	return err
}

func (s site) picture(column columnRow, withValues bool) (columnView, bool) {
	picture, ok := s.Observer.Model(column.Database).Picture(column.Table, column.Column)
	if !ok {
		return columnView{}, false
	}
	view := columnView{frame: frame{Title: column.Name(), Section: "columns"}, columnRow: column, MayShowValues: !s.Settings.Observe.HideValues}
	view.WithValues = withValues && view.MayShowValues
	if !view.WithValues {
		// The ends of an observed range are a statement's values.
		picture.Observed = nil
	}
	drawn, caption := columnChart(picture, column.Class, view.WithValues)
	drawn.Title = column.Name()
	drawn.HideTitle = true
	drawn.Description = caption
	view.Caption = caption
	view.chart = drawn
	view.Wide = inline(drawn, 1000, 380)
	view.Narrow = inline(drawn, 380, 340)
	for _, observed := range slices.Backward(picture.Observed) {
		if len(view.Observations) < latestObservations {
			view.Observations = append(view.Observations, observationRow{describeFilter(observed.Filter, column.Class), observed})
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
		parts = append(parts, cmp.Or(rounderBound(">", f.Low.At, -1, class), describeBound(*f.Low, class, ">=", ">")))
	}
	if f.High != nil && f.High.Inclusive {
		parts = append(parts, cmp.Or(rounderBound("<", f.High.At, 1, class), "<= "+class.Format(model.Value{Num: f.High.At})))
	} else if f.High != nil {
		parts = append(parts, describeBound(*f.High, class, "<", "<="))
	}
	return strings.Join(parts, " and ")
}

// describeBound undoes the model's half-open ranges. It keeps > x as >= and <= x as < the
// next number above x, which shows in that x is the shorter of the two to spell.
func describeBound(bound model.Bound, class value.Class, operator, operatorBelow string) string {
	digits := func(x float64) int { return len(strconv.FormatFloat(x, 'e', -1, 64)) }
	below := math.Nextafter(bound.At, math.Inf(-1))
	if class.Kind() != model.Discrete && digits(below) < digits(bound.At) {
		return operatorBelow + " " + class.Format(model.Value{Num: below})
	}
	return operator + " " + class.Format(model.Value{Num: bound.At})
}

// rounderBound spells an inclusive bound on whole numbers by its neighbour, if that is round.
// The model keeps > 10 and >= 11 alike, and people write the first.
func rounderBound(operator string, inclusive, step float64, class value.Class) string {
	neighbour := inclusive + step
	if class != value.Whole || math.Mod(neighbour, 10) != 0 {
		return ""
	}
	return operator + " " + class.Format(model.Value{Num: neighbour})
}
