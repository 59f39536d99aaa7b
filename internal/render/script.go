package render

import (
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/phrase"
	"github.com/pgfeedback/pgfeedback/internal/safetext"
)

const (
	scriptWidth = 100
	// queriesShown bounds the queries that are named above one fix.
	queriesShown = 5
)

// SQL writes the advice as a commented script. It is plain SQL if all is for one
// database, and has psql's \connect otherwise.
func SQL(r *advisor.Report) string {
	p := &page{width: scriptWidth}
	p.comment("pgfeedback report, " + phrase.Moment(r.Time) + ". " + phrase.Headline(r))
	for _, problem := range r.Status.Problems {
		p.comment("Warning: " + phrase.Sentence(problem.Message))
	}
	var databases []string
	for _, a := range r.Advice {
		if !slices.Contains(databases, a.Database) {
			databases = append(databases, a.Database)
		}
	}
	findings := make(map[string]advisor.Finding, len(r.Findings))
	for _, f := range r.Findings {
		findings[f.ID] = f
	}
	for _, database := range databases {
		p.gap()
		p.comment("Run these in database " + database + ", as the owner of the tables. Each is safe to run twice.")
		if len(databases) > 1 && !p.connect(database) {
			continue
		}
		for _, a := range r.Advice {
			if a.Database == database {
				p.fix(a, findings)
			}
		}
	}
	for _, f := range r.Findings {
		if f.State.Active() && len(f.Fix.SQL) == 0 {
			p.gap()
			p.comment("Nothing to run for " + f.ID + ": " + Abridge(f.Query, longestQuery))
			p.comment(phrase.Evidence(f) + " " + phrase.Sentence(f.Fix.Summary))
		}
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

func (p *page) fix(a advisor.Advice, findings map[string]advisor.Finding) {
	p.gap()
	p.comment(phrase.Sentence(a.Summary) + " " + phrase.Gain(a))
	for _, id := range a.Findings[:min(len(a.Findings), queriesShown)] {
		p.comment(id + ": " + Abridge(findings[id].Query, longestQuery))
	}
	p.comment(phrase.Verdict(a.Fix) + " " + phrase.Sentence(a.Note))
	p.WriteString(Script(a.SQL) + "\n")
}
