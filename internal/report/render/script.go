package render

import (
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

const (
	scriptWidth = 100
	// queriesShown bounds the queries that are named above one fix.
	queriesShown = 5
)

// SQL writes the advice as a commented script, without the fixes that change no plan.
// It is plain SQL if all is for one database, and has psql's \connect otherwise.
func SQL(r *advisor.Report) string {
	p := &page{width: scriptWidth}
	p.comment("pgfeedback report, " + phrase.Moment(r.Time) + ". " + phrase.Headline(r))
	for _, problem := range r.Status.Problems {
		p.comment("Warning: " + phrase.Sentence(problem.Message))
	}
	outline := NewOutline(r)
	var databases []string
	for _, a := range outline.Useful {
		if !slices.Contains(databases, a.Database) {
			databases = append(databases, a.Database)
		}
	}
	for _, database := range databases {
		p.gap()
		p.comment("Run these in database " + database + ", as the owner of the tables and outside a transaction block. Each is safe to run twice.")
		if len(databases) > 1 && !p.connect(database) {
			continue
		}
		for _, a := range outline.Useful {
			if a.Database == database {
				p.scriptFix(a)
			}
		}
	}
	for _, f := range r.Findings {
		if f.State.Active() && len(f.Fix.SQL) == 0 && len(f.Fix.Settings) == 0 {
			p.gap()
			p.comment("Nothing to run for " + f.ID + ": " + phrase.Abridge(f.Query, longestQuery))
			p.comment(phrase.Evidence(f) + " " + phrase.Sentence(f.Fix.Summary))
		}
	}
	if len(outline.SamePlan) > 0 {
		p.gap()
		p.comment("Left out, as a replay showed no change of plan: " + phrase.Count(len(outline.SamePlan), "fix") + ". The other formats have the SQL.")
	}
	return p.String()
}

func (p *page) comment(text string) {
	p.wrap("-- ", "-- ", strings.Fields(safetext.Line(text)), true)
}

// connect fails for a name that no line of psql can carry.
func (p *page) connect(database string) bool {
	if safetext.Line(database) != database {
		p.comment("That name cannot be written here: ask for this database's script with --database.")
		return false
	}
	// A bare name with = in it would be taken for a connection string.
	conninfo := "dbname='" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(database) + "'"
	p.WriteString(`\connect -reuse-previous=on "` + strings.ReplaceAll(conninfo, `"`, `""`) + "\"\n")
	return true
}

func (p *page) scriptFix(a Advice) {
	p.gap()
	p.comment(phrase.Sentence(a.Summary) + " " + phrase.Gain(a.Advice))
	for _, f := range a.For[:min(len(a.For), queriesShown)] {
		p.comment(f.ID + ": " + phrase.Abridge(f.Query, longestQuery))
	}
	p.comment(phrase.Outcome(a.Fix))
	p.comment(phrase.Join(phrase.Verdict(a.Fix), phrase.Sentence(a.Note)))
	for _, warning := range a.AllWarnings() {
		p.comment("Warning: " + warning)
	}
	for _, sql := range a.SQL {
		p.WriteString(Statement(sql) + "\n")
	}
	p.commentedOut(phrase.SettingsIntro, SetLocal(a.Settings))
	p.commentedOut(phrase.UndoIntro, statementLines(a.Undo))
}

// commentedOut shows lines of SQL that the script must not run.
func (p *page) commentedOut(intro string, lines []string) {
	if len(lines) > 0 {
		p.comment(intro)
	}
	for _, line := range lines {
		p.WriteString("--   " + line + "\n")
	}
}
