package capture

import (
	"bytes"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// The bounds of a session's log of parameters. A JWT's claims, which policies often read, take about 1 kB.
const (
	maxAssignments    = 256
	maxParameterBytes = 32 << 10
)

// AdviceParameter dictates a plan, where PostgreSQL 19 has loaded pg_plan_advice.
const AdviceParameter = "pg_plan_advice.advice"

// plannerParameters, and those that begin with plannerPrefixes, bear on a plan or its speed.
// See https://www.postgresql.org/docs/current/runtime-config-query.html.
var (
	plannerParameters = []string{
		"work_mem", "hash_mem_multiplier", "effective_cache_size", "effective_io_concurrency", "constraint_exclusion",
		"seq_page_cost", "random_page_cost", "from_collapse_limit", "join_collapse_limit", "cursor_tuple_fraction",
		"max_parallel_workers_per_gather", "recursive_worktable_factor", "gin_fuzzy_search_limit", AdviceParameter,
	}
	// The dotted ones steer the indexes of pg_trgm and pgvector.
	plannerPrefixes = []string{"enable_", "cpu_", "parallel_", "min_parallel_", "geqo", "jit", "pg_trgm.", "hnsw.", "ivfflat."}
)

// IsPlannerParameter tells the planner's parameters in Session.Settings from an application's own.
func IsPlannerParameter(name string) bool {
	return slices.Contains(plannerParameters, name) ||
		slices.ContainsFunc(plannerPrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// parameters follows what a statement would need in order to run again as it did: the planner's
// parameters, and the custom ones that policies read. Applications set those in every transaction,
// so they go into a log that allocates nothing, and are spelled out only for a statement that is kept.
type parameters struct {
	// startup is what RESET returns to.
	startup []proxy.Setting
	// log has the assignments that still hold, oldest first; those from committed on are the open
	// transaction's. text has their names and values, end to end.
	log       []assignment
	text      []byte
	committed int
	// changed says that the log is not as it was when it was last spelled out.
	changed bool
}

type assignment struct {
	// An empty name stands for all.
	start, nameEnd, end int32
	effect              effect
	local               bool
}

type effect uint8

const (
	assigns effect = iota
	resets
	// obscures gives a value that is not known, so the parameter is left out.
	obscures
)

func (p *parameters) name(a assignment) []byte { return p.text[a.start:a.nameEnd] }

// add logs an assignment, if the parameter is one to follow.
func (p *parameters) add(name, text string, effect effect, local bool) {
	if len(text) > maxValueBytes {
		text, effect = "", obscures
	}
	if len(p.log) >= maxAssignments || len(p.text)+len(name)+len(text) > maxParameterBytes {
		p.overflow(local)
		return
	}
	start := len(p.text)
	for _, c := range []byte(name) {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		p.text = append(p.text, c)
	}
	if name != "" && !isFollowed(view(p.text[start:])) {
		p.text = p.text[:start]
		return
	}
	nameEnd := len(p.text)
	p.text = append(p.text, text...)
	p.log = append(p.log, assignment{start: int32(start), nameEnd: int32(nameEnd), end: int32(len(p.text)), effect: effect, local: local})
	p.changed = true
}

func isFollowed(name string) bool { return strings.Contains(name, ".") || IsPlannerParameter(name) }

// overflow obscures all parameters, with the one entry that may go beyond the bounds.
func (p *parameters) overflow(local bool) {
	p.changed = true
	if n := len(p.log); n > p.committed && p.log[n-1].start == p.log[n-1].nameEnd && p.log[n-1].effect == obscures {
		p.log[n-1].local = p.log[n-1].local && local
		return
	}
	end := int32(len(p.text))
	p.log = append(p.log, assignment{start: end, nameEnd: end, end: end, effect: obscures, local: local})
}

// undo goes back to a length of the log.
func (p *parameters) undo(length int) {
	if length < len(p.log) {
		p.text = p.text[:p.log[length].start]
		p.log = p.log[:length]
		p.changed = true
	}
}

// endTransaction keeps, of a committed transaction, the assignments that last and that no later one overrides.
func (p *parameters) endTransaction(committed bool) {
	if !committed {
		p.undo(p.committed)
	}
	if len(p.log) == p.committed {
		return
	}
	kept, size := 0, int32(0)
	for i, a := range p.log {
		if a.local || p.isOverridden(i) {
			continue
		}
		copy(p.text[size:], p.text[a.start:a.end])
		shift := a.start - size
		p.log[kept] = assignment{start: size, nameEnd: a.nameEnd - shift, end: a.end - shift, effect: a.effect}
		kept++
		size = a.end - shift
	}
	p.log, p.text = p.log[:kept], p.text[:size]
	p.committed = kept
	p.changed = true
}

func (p *parameters) isOverridden(i int) bool {
	return slices.ContainsFunc(p.log[max(i+1, p.committed):], func(later assignment) bool {
		return !later.local && (later.start == later.nameEnd || bytes.Equal(p.name(later), p.name(p.log[i])))
	})
}

// spell returns the parameters that the session has set, in order of their names.
func (p *parameters) spell() []proxy.Setting {
	settings := slices.Clone(p.startup)
	for _, a := range p.log {
		name := string(p.name(a))
		concerned := func(s proxy.Setting) bool { return name == "" || s.Name == name }
		settings = slices.DeleteFunc(settings, concerned)
		switch a.effect {
		case assigns:
			settings = append(settings, proxy.Setting{Name: name, Value: string(p.text[a.nameEnd:a.end])})
		case resets:
			for _, s := range p.startup {
				if concerned(s) {
					settings = append(settings, s)
				}
			}
		}
	}
	if len(settings) == 0 {
		return nil
	}
	slices.SortFunc(settings, func(a, b proxy.Setting) int { return strings.Compare(a.Name, b.Name) })
	return settings
}

// finishStartup makes what was logged so far the session's defaults.
func (p *parameters) finishStartup() { *p = parameters{startup: p.spell()} }

// readName reads a parameter's name, which may have dots.
func readName(in *sqlscan.Scanner) string {
	rest, first := in.Rest(), in.Next()
	if !in.Peek().IsMark(".") {
		return in.Value(first)
	}
	ahead, last, plain := *in, first, first.Kind == sqlscan.Word
	for in.AcceptMark(".") {
		next := in.Next()
		plain = plain && next.Kind == sqlscan.Word && next.Start == last.End()+1
		last = next
	}
	if end := len(rest) - len(in.Rest()); plain {
		return rest[end-(last.End()-first.Start) : end]
	}
	name := ahead.Value(first)
	for ahead.AcceptMark(".") {
		name += "." + ahead.Value(ahead.Next())
	}
	return name
}

// setParameter follows SET of a parameter that is no part of the state; in is past the scope.
func (t *tap) setParameter(in *sqlscan.Scanner, local bool) {
	name := readName(in)
	if name == "" || (!in.Accept("to") && !in.AcceptMark("=")) {
		return
	}
	sign := ""
	if in.AcceptMark("-") {
		sign = "-"
	}
	switch token := in.Next(); {
	case token.Is("default"):
		t.parameters.add(name, "", resets, local)
	case in.Peek().Kind == sqlscan.EOF:
		t.parameters.add(name, sign+in.Value(token), assigns, local)
	default:
		t.parameters.add(name, "", obscures, local)
	}
}

// fullSession is the session with its application's name and its parameters.
func (t *tap) fullSession() *Session {
	if t.full == nil || t.fullOf != t.now.session || t.parameters.changed || t.full.Application != t.application {
		t.full = t.capture.interner.fullSession(t.now.session, t.application, t.parameters.spell())
		t.fullOf = t.now.session
		t.parameters.changed = false
	}
	return t.full
}
