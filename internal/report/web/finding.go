package web

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
)

// findingBody is a finding as its own page and the one-file report show it.
type findingBody struct {
	frame
	advisor.Finding
	Plans plans
	// MayShowValues offers a link to the recorded values.
	MayShowValues bool
}

func newFindingBody(around frame, f advisor.Finding) findingBody {
	return findingBody{frame: around, Finding: f, Plans: plansOf(f)}
}

// Remedy is the fix with all its warnings.
func (b findingBody) Remedy() render.Advice {
	return render.Advice{Advice: advisor.Advice{Fix: b.Fix}, For: []advisor.Finding{b.Finding}}
}

type findingView struct {
	findingBody
	// Columns are the learned ones of the finding's tables.
	Columns []columnRow
}

func (s site) findingWithValues(ctx context.Context, id string) (advisor.Finding, error) {
	report, err := s.Advisor.Report(ctx, advisor.Request{ID: id, States: advisor.States(), Values: true})
	if err != nil {
		return advisor.Finding{}, err
	}
	for _, f := range report.Findings {
		if strings.HasPrefix(f.ID, id) {
			return f, nil
		}
	}
	return advisor.Finding{}, fmt.Errorf("%w: %s", advisor.ErrNoFinding, id)
}

func (s site) finding(w http.ResponseWriter, r *http.Request) error {
	hidden := s.Settings.Observe.HideValues
	withValues := r.URL.Query().Get("values") == "true" && !hidden
	lookUp := s.Advisor.Finding
	if withValues {
		lookUp = s.findingWithValues
	}
	finding, err := lookUp(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	columns, err := s.learnedColumns(func(c columnRow) bool {
		return c.Database == finding.Database && slices.Contains(finding.Tables, c.TableName)
	})
	if err != nil {
		return err
	}
	title := strings.TrimSuffix(phrase.Sentence(phrase.Cause(finding.Cause)), ".")
	view := findingView{findingBody: newFindingBody(s.frame(title, "overview"), finding), Columns: columns[:min(len(columns), pageSize)]}
	view.MayShowValues = !withValues && !hidden
	return show(w, http.StatusOK, "finding", view)
}

func (s site) mute(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	if err := s.Advisor.Mute(id, r.URL.Query().Get("muted") != "false"); err != nil {
		return err
	}
	http.Redirect(w, r, "/findings/"+url.PathEscape(id), http.StatusSeeOther)
	return nil
}
