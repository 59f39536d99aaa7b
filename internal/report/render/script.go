package render

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

const scriptWidth = 100

// script is a SQL script being written.
type script struct {
	page
	// uses counts, for each statement, the fixes of the database at hand that run it, and
	// met those of them that have been written.
	uses, met map[string]int
}

// SQL writes the advice as a commented script, without the fixes that change no plan.
// It is plain SQL if all is for one database, and has psql's \connect otherwise.
func SQL(r *advisor.Report) string {
	s := &script{page: page{width: scriptWidth}}
	s.comment("pgfeedback report, " + phrase.Moment(r.Time) + ". " + phrase.Headline(r))
	for _, problem := range r.Status.Problems {
		s.comment("Warning: " + phrase.Sentence(problem.Message))
	}
	for _, regression := range phrase.Ongoing(r.Regressions) {
		id := phrase.ShortID(regression.ID)
		s.comment(fmt.Sprintf("Regression: query %s, %s. report --id %s has the way back.", id, phrase.Slower(regression), id))
	}
	outline := NewOutline(r)
	var databases []string
	for _, a := range outline.Useful {
		if !slices.Contains(databases, a.Database) {
			databases = append(databases, a.Database)
		}
	}
	for _, database := range databases {
		s.note("Run these in database " + database + ", as the owner of the tables and outside a transaction block. Each is safe to run twice.")
		if len(databases) == 1 || s.connect(database) {
			s.fixes(outline.Useful, database)
		}
	}
	for _, unfixed := range outline.Unadvised {
		if unfixed.Active() {
			s.note("Nothing to run for " + phrase.ShortID(unfixed.ID) + ": " + phrase.Abridge(unfixed.Query, listedQuery))
			s.origin(unfixed.Origin)
			s.comment(phrase.Join(phrase.FirstSentence(unfixed.Evidence), phrase.Sentence(unfixed.Fix.Summary)))
		}
	}
	if len(outline.SamePlan) > 0 {
		s.note("Left out: " + phrase.SamePlan(len(outline.SamePlan)) + ". report --details has the SQL.")
	}
	s.note(phrase.Saving(r))
	return s.String()
}

// Comment is a script that only says something.
func Comment(text string) string {
	s := &script{page: page{width: scriptWidth}}
	s.comment(text)
	return s.String()
}

func (s *script) comment(text string) {
	s.wrap("-- ", "-- ", strings.Fields(safetext.Line(text)), true)
}

func (s *script) origin(origin advisor.Origin) {
	if sources := phrase.Sources(origin); sources != "" {
		s.comment("Sent by " + sources)
	}
	s.comment(phrase.ChosenValues(origin))
}

// note is a comment after an empty line.
func (s *script) note(text string) {
	if text != "" {
		s.WriteByte('\n')
		s.comment(text)
	}
}

// connect fails for a name that no line of psql can carry.
func (s *script) connect(database string) bool {
	if safetext.Line(database) != database {
		s.comment("That name cannot be written here: ask for this database's script with --database.")
		return false
	}
	// A bare name with = in it would be taken for a connection string.
	conninfo := "dbname='" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(database) + "'"
	s.WriteString(`\connect -reuse-previous=on "` + strings.ReplaceAll(conninfo, `"`, `""`) + "\"\n")
	return true
}

func (s *script) fixes(ranking []Advice, database string) {
	s.uses, s.met = map[string]int{}, map[string]int{}
	for _, a := range ranking {
		if a.Database == database && a.Withheld == "" {
			for _, statement := range a.Statements() {
				s.uses[statement]++
			}
		}
	}
	for i, a := range ranking {
		if a.Database == database {
			s.fix(i+1, a)
		}
	}
}

func (s *script) fix(rank int, a Advice) {
	s.note(fmt.Sprintf("%d. %s", rank, phrase.Sentence(a.Summary)))
	if len(a.For) > 0 {
		lead := a.For[0]
		s.comment("For query " + phrase.ShortID(lead.ID) + ": " + phrase.Abridge(lead.Query, listedQuery))
		s.origin(lead.Origin)
		s.comment(phrase.FirstSentence(lead.Evidence))
	}
	s.comment(phrase.Join(phrase.Gain(a.Fix), a.Stake))
	s.comment(phrase.Join(phrase.Join(phrase.Indexes(a.Fix)...), phrase.Sentence(a.Note)))
	for _, warning := range a.AllWarnings() {
		s.comment("Warning: " + warning)
	}
	s.comment(phrase.Withheld(a.Fix))
	for _, statement := range a.Statements() {
		if a.Withheld == "" {
			statement = s.once(statement)
		}
		s.WriteString(statement + "\n")
	}
	s.commentedOut(phrase.SettingsIntro, SetLocal(a.Settings))
	if a.Rewrite != nil {
		s.commentedOut("In the application, replace:", []string{Fragment(a.Rewrite.Old)})
		s.commentedOut("with:", []string{Fragment(a.Rewrite.New)})
		s.commentedOut("which gives:", []string{Statement(a.Rewrite.Query)})
	}
	s.commentedOut(phrase.UndoIntro, statementLines(a.Undo))
}

// once turns a statement that several fixes share into a comment in all places but one. That
// is the first, since what follows may need it; but an ANALYZE must follow all that it builds.
func (s *script) once(statement string) string {
	s.met[statement]++
	analyzes := startsWith(statement, "ANALYZE") || startsWith(statement, "VACUUM")
	switch {
	case startsWith(statement, "SET") || startsWith(statement, "RESET"):
		return statement
	case analyzes && s.met[statement] < s.uses[statement]:
		return "-- Runs further down: " + statement
	case !analyzes && s.met[statement] > 1:
		return "-- Ran above: " + statement
	}
	return statement
}

// commentedOut shows lines of SQL that the script must not run.
func (s *script) commentedOut(intro string, lines []string) {
	if len(lines) > 0 {
		s.comment(intro)
	}
	for _, line := range lines {
		s.WriteString("--   " + line + "\n")
	}
}
