package diagnose_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

var threshold = judge.Threshold{QError: 10, Rows: 100}

// bench is a database behind a proxy, whose executions are assessed one by one.
type bench struct {
	*rig.Rig
	app *pgtest.Conn
}

func start(t *testing.T, major int, setup ...string) *bench {
	t.Helper()
	b := &bench{Rig: rig.Start(t, pgtest.NewDatabase(t, pgtest.Shared(t, major), setup...))}
	b.app = b.Connect()
	return b
}

func (b *bench) examiner() *diagnose.Examiner {
	return &diagnose.Examiner{Observer: b.Observer, Facts: facts.NewReader(), Threshold: threshold, Since: time.Now()}
}

// run sends a statement through the proxy and returns its execution.
func (b *bench) run(t *testing.T, sql string) *observe.Observation {
	t.Helper()
	before := len(b.Executions())
	b.app.Run(sql)
	return b.last(t, before)
}

func (b *bench) last(t *testing.T, before int) *observe.Observation {
	t.Helper()
	all := b.Executions()
	if len(all) == before {
		t.Fatalf("nothing was observed: %+v", b.Observer.Status())
	}
	return &all[len(all)-1]
}

func (b *bench) assess(t *testing.T, o *observe.Observation, analyze bool) *diagnose.Assessment {
	t.Helper()
	e := b.examiner()
	statement, err := b.Observer.Bind(t.Context(), *o, e.Since)
	if err != nil {
		t.Fatal(err)
	}
	statement.Params, statement.Generic = o.Replay.Params, o.Replay.Generic
	p, err := statement.Explain(t.Context(), probe.ExplainOptions{Analyze: analyze, Timeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	return e.Assess(t.Context(), o, p)
}

func diagnosis(t *testing.T, e *diagnose.Examiner, a *diagnose.Assessment) *diagnose.Diagnosis {
	t.Helper()
	if a.Blamed == nil {
		t.Fatalf("no node is blamed:\n%s", show(a))
	}
	d, err := e.Diagnose(t.Context(), []*diagnose.Assessment{a}, nil)
	if err != nil {
		t.Fatal(err)
	}
	f := d.Advised.Fault
	t.Logf("%s in %s: %s\n%s%s\n%s", f.Cause, f.Blame, f.Evidence, f.Instead, advisedSQL(d), show(a))
	return d
}

func advisedSQL(d *diagnose.Diagnosis) string {
	return strings.Join(d.Advised.Fix.SQL(remedy.Real{}), ";\n")
}

func show(a *diagnose.Assessment) string {
	var text strings.Builder
	for n := range a.Plan.Root.All() {
		fmt.Fprintf(&text, "%s %v planned %g, counted %v", n.Label(), n.Conditions(true), n.Rows, a.Counts[n])
		if n == a.Blamed {
			text.WriteString(" (blamed)")
		}
		text.WriteByte('\n')
	}
	return text.String()
}
