package indexes

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

var (
	update = flag.Bool("update", false, "rewrite the proposals in testdata/cases.txt")
	record = flag.Bool("record", false, "rewrite the plans in testdata/cases.txt, and testdata/catalog.jsonl, from a server")
)

// example is a query on testdata/schema.sql. All its literals vary but the fixed ones.
type example struct {
	name, query, fixed, plan, proposals string
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func readExamples() (examples []*example) {
	for _, text := range strings.Split("\n"+string(must(os.ReadFile("testdata/cases.txt"))), "\n== ")[1:] {
		e := &example{}
		e.name, text, _ = strings.Cut(text, "\n")
		e.query, text, _ = strings.Cut(text, "\nfixed:")
		e.fixed, text, _ = strings.Cut(text, "\n-- plan\n")
		e.plan, e.proposals, _ = strings.Cut(text, "-- proposals\n")
		examples = append(examples, e)
	}
	return examples
}

func writeExamples(t *testing.T, examples []*example) {
	text := joined(examples, func(e *example) string {
		return fmt.Sprintf("== %s\n%s\nfixed:%s\n-- plan\n%s-- proposals\n%s", e.name, e.query, e.fixed, e.plan, e.proposals)
	}, "\n")
	if err := os.WriteFile("testdata/cases.txt", []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

// savedTable is a line of testdata/catalog.jsonl.
type savedTable struct {
	Facts   *facts.Table
	Columns []catalog.Column
}

type tables []*facts.Table

func readTables() (all tables) {
	for line := range strings.Lines(string(must(os.ReadFile("testdata/catalog.jsonl")))) {
		var saved savedTable
		must(0, json.Unmarshal([]byte(line), &saved))
		saved.Facts.Columns = saved.Columns
		all = append(all, saved.Facts)
	}
	return all
}

func (all tables) named(name string) *facts.Table {
	for _, table := range all {
		if slices.ContainsFunc(table.Members, func(m *facts.Member) bool { return m.Name == name }) {
			return table
		}
	}
	return nil
}

func (e *example) input(p *plan.Plan, all tables) Input {
	in := Input{Plan: p, Table: func(n *plan.Node) *facts.Table { return all.named(n.Relation) }, Fixed: strings.Fields(e.fixed)}
	tokens := sqlscan.New(e.query, sqlscan.Options{})
	for token := tokens.Next(); token.Kind != sqlscan.EOF; token = tokens.Next() {
		if token.IsLiteral() && !slices.Contains(in.Fixed, tokens.Value(token)) {
			in.Varying = append(in.Varying, tokens.Value(token))
		}
	}
	return in
}

func show(proposals []Proposal) (text string) {
	for _, p := range proposals {
		text += fmt.Sprintf("%d: %.0f%%. %s\n", p.Rank, 100*p.Share, p.Why)
		for _, ix := range p.Indexes {
			text += fmt.Sprintf("   %s %s\n", ix.Relation.Name, ix.SQL())
		}
	}
	return text
}

// bestGuess is the indexes of the first proposal.
func bestGuess(proposals []Proposal) string {
	if len(proposals) == 0 {
		return "nothing"
	}
	return joined(proposals[0].Indexes, Index.String, "; ")
}

// notRun is the plan as a plain EXPLAIN would have shown it.
func notRun(text string) *plan.Plan {
	p := must(plan.ParseText(text))
	for n := range p.Root.All() {
		n.Loops, n.ActualRows, n.TotalMS, n.Removed, n.RemovedByJoin = nil, 0, 0, 0, 0
	}
	return p
}

// Each case also shows the best guess for a plan that was not run, and without a catalog, where that differs.
func TestProposals(t *testing.T) {
	examples, all := readExamples(), readTables()
	for _, e := range examples {
		in := e.input(must(plan.ParseText(e.plan)), all)
		proposals := Propose(in)
		got := show(proposals)
		if planned := bestGuess(Propose(e.input(notRun(e.plan), all))); planned != bestGuess(proposals) {
			got += "not run: " + planned + "\n"
		}
		if bare := bestGuess(Propose(Input{Plan: in.Plan})); bare != bestGuess(proposals) {
			got += "no catalog: " + bare + "\n"
		}
		if *update {
			e.proposals = got
		} else if got != e.proposals {
			t.Errorf("%s: got\n%swant\n%s", e.name, got, e.proposals)
		}
	}
	if *update {
		writeExamples(t, examples)
	}
}

func TestABoundBooleanIsNoPredicate(t *testing.T) {
	examples := readExamples()
	e := examples[slices.IndexFunc(examples, func(e *example) bool { return e.name == "a rare flag" })]
	in := e.input(must(plan.ParseText(e.plan)), readTables())
	in.Varying = append(in.Varying, "t")
	if got := bestGuess(Propose(in)); got != "orders (archived, due)" {
		t.Errorf("got %s", got)
	}
}

// A saved plan may hold anything.
func FuzzPropose(f *testing.F) {
	all := readTables()
	for _, e := range readExamples() {
		f.Add(e.plan)
	}
	f.Fuzz(func(t *testing.T, text string) {
		p, err := plan.ParseText(text)
		if err != nil {
			return
		}
		for _, proposal := range append(Propose(Input{Plan: p}), Propose((&example{}).input(p, all))...) {
			if !(proposal.Share > 0 && proposal.Share < 1.001) || !every(proposal.Indexes, func(ix Index) bool { return len(ix.Keys) > 0 && ix.Bytes() >= 0 }) {
				t.Errorf("got %s", show([]Proposal{proposal}))
			}
		}
	})
}

func TestAWalkThatTimedOutIsNotTrusted(t *testing.T) {
	e := &example{plan: `Limit  (cost=0.29..2.10 rows=5 width=8)
  ->  Index Scan using orders_pkey on public.orders  (cost=0.29..2400.00 rows=8000 width=8)
        Filter: (orders.urgency = 3)`}
	in := e.input(must(plan.ParseText(e.plan)), readTables())
	for timedOut, want := range map[bool]string{false: "nothing", true: "orders (urgency, id)"} {
		if in.TimedOut = timedOut; bestGuess(Propose(in)) != want {
			t.Errorf("timed out %v: got %s", timedOut, show(Propose(in)))
		}
	}
}

// Of a query that was seen once, every literal seems fixed.
func TestOnlyStatesAreConstantsOfAPredicate(t *testing.T) {
	for filter, want := range map[string]string{
		"((total > 500) OR ((total = 500) AND (id > 7)))": "",
		"((person_id = 7) AND (total <> 500))":            "",
		"((person_id = 7) AND (urgency = 3))":             "urgency = 3",
	} {
		e := &example{fixed: "500 7 3", plan: `Limit  (cost=0.29..2.10 rows=5 width=8) (actual rows=5 loops=1)
  ->  Index Scan using orders_pkey on orders  (cost=0.29..2400.00 rows=8000 width=8) (actual rows=5 loops=1)
        Rows Removed by Filter: 30000
        Filter: ` + filter}
		for _, p := range Propose(e.input(must(plan.ParseText(e.plan)), readTables())) {
			if got := joined(p.Indexes, Index.Predicate, ""); got != "" && got != want {
				t.Errorf("%s: got %s", filter, got)
			}
		}
	}
}
