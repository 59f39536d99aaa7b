package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
)

// This file is the baseline: a greedy search for the B-trees that lower the planner's costs most.

const (
	mostIndexes = 20
	mostColumns = 3
	// examplesCosted bounds the recorded values for which each query is planned.
	examplesCosted = 8
	// leastGain is the share of the first total cost that an index must save.
	leastGain = 0.0005
	// columnPenalty makes the narrower of two indexes win if they gain about the same.
	columnPenalty = 0.01
)

// costedQuery is a recorded query, with its total cost under the indexes chosen so far.
type costedQuery struct {
	calls    int
	examples []string
	cost     float64
	// columns are, by table, those that the plans filter, join, group or sort by.
	columns map[string][]string
}

type candidate struct {
	table   string
	columns []string
	gain    float64
}

func (c *candidate) sql() string {
	return fmt.Sprintf("CREATE INDEX ON %s (%s)", c.table, strings.Join(c.columns, ", "))
}

type search struct {
	conn    *pgx.Conn
	queries []*costedQuery
}

func (b *bench) adviseByCosts(ctx context.Context) (*harness.Advice, error) {
	log.Print("recording")
	recorded, err := b.drive(ctx, harness.Direct(b.server), recordedSeed)
	if err != nil {
		return nil, err
	}
	if err := b.administer(ctx, "CREATE EXTENSION hypopg"); err != nil {
		return nil, fmt.Errorf("%w: install HypoPG, such as Debian's postgresql-15-hypopg", err)
	}
	// Nothing is prepared, as a cached plan would not see a new hypothetical index.
	conn, err := pgx.Connect(ctx, harness.Direct(b.server).URL()+"&default_query_exec_mode=exec&jit=off")
	if err != nil {
		return nil, err
	}
	defer conn.Close(context.WithoutCancel(ctx))
	log.Print("searching")
	start := time.Now()
	s := &search{conn: conn}
	if err := s.read(ctx, recorded); err != nil {
		return nil, err
	}
	script, err := s.choose(ctx)
	return &harness.Advice{Script: script, Took: time.Since(start)}, err
}

func (s *search) read(ctx context.Context, recorded []execution) error {
	for _, executions := range byQuery(recorded) {
		q := &costedQuery{calls: len(executions), columns: map[string][]string{}}
		for _, e := range executions[:min(len(executions), examplesCosted)] {
			q.examples = append(q.examples, e.Example)
		}
		root, err := s.explain(ctx, q.examples[0])
		if err != nil {
			return err
		}
		tables := map[string]string{}
		root.walk(func(n planNode) { tables[n.Alias] = n.Table })
		root.walk(func(n planNode) { q.addColumns(n, tables) })
		s.queries = append(s.queries, q)
	}
	return s.settle(ctx)
}

// settle costs every query under the present indexes.
func (s *search) settle(ctx context.Context) (err error) {
	for _, q := range s.queries {
		if q.cost, err = s.cost(ctx, q); err != nil {
			return err
		}
	}
	return nil
}

// choose takes the best candidate again and again. A gain seldom grows as others are taken,
// so only a candidate whose last gain could still win is costed anew.
func (s *search) choose(ctx context.Context) (script string, err error) {
	candidates, err := s.candidates(ctx)
	if err != nil {
		return "", err
	}
	var total float64
	for _, q := range s.queries {
		total += q.cost
	}
	for range mostIndexes {
		slices.SortStableFunc(candidates, func(a, b *candidate) int { return cmp.Compare(b.gain, a.gain) })
		best := &candidate{gain: leastGain * total}
		for _, c := range candidates {
			if c.gain <= best.gain {
				break
			}
			if err := s.weigh(ctx, c); err != nil {
				return "", err
			}
			if c.gain > best.gain {
				best = c
			}
		}
		if best.table == "" {
			break
		}
		script += best.sql() + ";\n"
		if _, err := s.conn.Exec(ctx, "SELECT hypopg_create_index($1)", best.sql()); err != nil {
			return "", err
		}
		if err := s.settle(ctx); err != nil {
			return "", err
		}
	}
	return script, nil
}

// candidates are all orders of up to mostColumns of the columns that one query uses of one table.
func (s *search) candidates(ctx context.Context) (candidates []*candidate, err error) {
	seen := map[string]bool{}
	for _, q := range s.queries {
		for _, table := range slices.Sorted(maps.Keys(q.columns)) {
			for _, columns := range arrangements(nil, q.columns[table]) {
				c := &candidate{table: table, columns: columns}
				if seen[c.sql()] {
					continue
				}
				seen[c.sql()] = true
				if err := s.weigh(ctx, c); err != nil {
					return nil, err
				}
				candidates = append(candidates, c)
			}
		}
	}
	return candidates, nil
}

func arrangements(prefix, columns []string) (all [][]string) {
	for _, column := range columns {
		if len(prefix) < mostColumns && !slices.Contains(prefix, column) {
			longer := append(slices.Clone(prefix), column)
			all = append(append(all, longer), arrangements(longer, columns)...)
		}
	}
	return all
}

func (s *search) weigh(ctx context.Context, c *candidate) error {
	var index uint32
	if err := s.conn.QueryRow(ctx, "SELECT indexrelid FROM hypopg_create_index($1)", c.sql()).Scan(&index); err != nil {
		return fmt.Errorf("%s: %w", c.sql(), err)
	}
	c.gain = 0
	for _, q := range s.queries {
		if !slices.Contains(q.columns[c.table], c.columns[0]) {
			continue
		}
		cost, err := s.cost(ctx, q)
		if err != nil {
			return err
		}
		c.gain += (q.cost - cost) * (1 - columnPenalty*float64(len(c.columns)))
	}
	_, err := s.conn.Exec(ctx, "SELECT hypopg_drop_index($1)", index)
	return err
}

func (s *search) cost(ctx context.Context, q *costedQuery) (total float64, err error) {
	for _, example := range q.examples {
		root, err := s.explain(ctx, example)
		if err != nil {
			return 0, err
		}
		total += root.Cost
	}
	return total * float64(q.calls) / float64(len(q.examples)), nil
}

type planNode struct {
	Table      string     `json:"Relation Name"`
	Alias      string     `json:"Alias"`
	Cost       float64    `json:"Total Cost"`
	Filter     string     `json:"Filter"`
	IndexCond  string     `json:"Index Cond"`
	HashCond   string     `json:"Hash Cond"`
	MergeCond  string     `json:"Merge Cond"`
	JoinFilter string     `json:"Join Filter"`
	SortKey    []string   `json:"Sort Key"`
	GroupKey   []string   `json:"Group Key"`
	Children   []planNode `json:"Plans"`
}

func (s *search) explain(ctx context.Context, sql string) (planNode, error) {
	var text []byte
	if err := s.conn.QueryRow(ctx, "EXPLAIN (VERBOSE, FORMAT JSON) "+sql).Scan(&text); err != nil {
		return planNode{}, fmt.Errorf("explain %s: %w", sql, err)
	}
	var plans [1]struct{ Plan planNode }
	err := json.Unmarshal(text, &plans)
	return plans[0].Plan, err
}

func (n planNode) walk(visit func(planNode)) {
	visit(n)
	for _, child := range n.Children {
		child.walk(visit)
	}
}

var qualifiedColumn = regexp.MustCompile(`(\w+)\.(\w+)`)

// addColumns takes the tables by their aliases.
func (q *costedQuery) addColumns(n planNode, tables map[string]string) {
	expressions := slices.Concat([]string{n.Filter, n.IndexCond, n.HashCond, n.MergeCond, n.JoinFilter}, n.SortKey, n.GroupKey)
	for _, match := range qualifiedColumn.FindAllStringSubmatch(strings.Join(expressions, " "), -1) {
		table, column := tables[match[1]], match[2]
		if table != "" && !slices.Contains(q.columns[table], column) {
			q.columns[table] = append(q.columns[table], column)
		}
	}
}
