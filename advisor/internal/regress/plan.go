package regress

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// maxMembers are kept of an Append: the last, as partitions by time are used most there.
	maxMembers = 32
	// maxSteps bounds a plan that is kept. What is beyond them takes no part in its identity.
	maxSteps = 300
)

// Plan is what is kept of a plan. It holds no values, and is never changed.
type Plan struct {
	Root    *Step `json:"root"`
	JIT     bool  `json:"jit,omitempty"`
	Generic bool  `json:"generic,omitempty"`
	// Outline hashes its structure, apart from how each table is read.
	Outline uint64 `json:"outline"`
}

// Step is a node of a Plan.
type Step struct {
	Type       string   `json:"type"`
	Label      string   `json:"label"`
	Conditions []string `json:"conditions,omitempty"`
	Rows       float64  `json:"rows"`
	// Alias is set on a scan of a table, and is the same for all of its partitions.
	Alias    string  `json:"alias,omitempty"`
	Schema   string  `json:"schema,omitempty"`
	Relation string  `json:"relation,omitempty"`
	Index    string  `json:"index,omitempty"`
	Children []*Step `json:"children,omitempty"`
}

// PlanOf keeps what EXPLAIN printed.
func PlanOf(p *plan.Plan, generic bool) *Plan {
	room := maxSteps
	root := stepOf(p.Root, &room)
	return &Plan{Root: root, JIT: p.JIT != nil, Generic: generic, Outline: xxhash.Sum64String(root.outline())}
}

func stepOf(n *plan.Node, room *int) *Step {
	*room--
	s := &Step{Type: n.Type, Label: n.Label(), Conditions: n.Conditions(false), Rows: n.Rows, Index: n.Index}
	if n.IsScan() {
		s.Alias, s.Schema, s.Relation = withoutNumber(cmp.Or(n.Alias, n.Relation)), n.Schema, n.Relation
	}
	children := n.Children
	if s.isAppend() {
		children = children[max(len(children)-maxMembers, 0):]
	}
	for _, child := range children {
		if *room > 0 {
			s.Children = append(s.Children, stepOf(child, room))
		}
	}
	return s
}

// withoutNumber undoes EXPLAIN's numbering of aliases, which shifts with the partitions.
func withoutNumber(alias string) string {
	if base, numbered := strings.CutSuffix(strings.TrimRight(alias, "0123456789"), "_"); numbered {
		return base
	}
	return alias
}

func (s *Step) isAppend() bool { return s.Type == "Append" || s.Type == "Merge Append" }

func (s *Step) isBitmap() bool { return strings.HasPrefix(s.Type, "Bitmap") && s.Alias == "" }

// operation is the label without what it works on.
func (s *Step) operation() string {
	operation, _, _ := strings.Cut(s.Label, " on ")
	operation, _, _ = strings.Cut(operation, " using ")
	return operation
}

// outline is the same for any number of partitions.
func (s *Step) outline() string {
	var parts []string
	for _, child := range s.Children {
		if !child.isBitmap() {
			parts = append(parts, child.outline())
		}
	}
	if s.isAppend() {
		slices.Sort(parts)
		if parts = slices.Compact(parts); len(parts) == 1 {
			return parts[0]
		}
	}
	return cmp.Or(s.Alias, s.operation()) + "(" + strings.Join(parts, ",") + ")"
}

// All yields the step and all below it, parents first.
func (s *Step) All() iter.Seq[*Step] {
	return func(yield func(*Step) bool) { s.walk(yield) }
}

func (s *Step) walk(yield func(*Step) bool) bool {
	return yield(s) && !slices.ContainsFunc(s.Children, func(child *Step) bool { return !child.walk(yield) })
}

// Sound reports whether a stored plan can be used.
func (p *Plan) Sound() bool {
	return p != nil && p.Root != nil && p.Root.walk(func(s *Step) bool { return !slices.Contains(s.Children, nil) })
}

// Bytes is roughly its memory.
func (p *Plan) Bytes() (bytes int) {
	const stepBytes = 250
	for s := range p.Root.All() {
		bytes += stepBytes + len(s.Label)
		for _, condition := range s.Conditions {
			bytes += len(condition)
		}
	}
	return bytes
}

// indexes are those that a scan reads, in order of their names.
func (s *Step) indexes() (names []string) {
	if s.Index != "" {
		names = append(names, s.Index)
	}
	for _, child := range s.Children {
		if child.isBitmap() {
			names = append(names, child.indexes()...)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// route tells one way to read a relation from another, whichever kind of index scan takes it.
// A partition's index is named after the partition, which is left out.
func (s *Step) route() string {
	names := s.indexes()
	for i, name := range names {
		names[i] = strings.TrimPrefix(name, s.Relation)
	}
	if s.Index != "" && !slices.ContainsFunc(s.Conditions, func(c string) bool { return strings.HasPrefix(c, "Index Cond:") }) {
		names = append(names, "whole")
	}
	return strings.Join(names, ",")
}

func (s *Step) access() string { return s.operation() + " " + s.route() }

func (p *Plan) scans() (scans []*Step) {
	for s := range p.Root.All() {
		if s.Alias != "" {
			scans = append(scans, s)
		}
	}
	return scans
}

// Same reports plans that do the same work, whatever their costs, their constants and their number of partitions.
func (p *Plan) Same(other *Plan) bool {
	return p.Outline == other.Outline && p.JIT == other.JIT && len(p.readOtherwise(other, (*Step).access)) == 0
}

// twin reports plans that read each table through the same indexes, and have the same kinds of join.
func (p *Plan) twin(other *Plan) bool {
	return p.JIT == other.JIT && slices.Equal(p.joins(), other.joins()) && len(p.readOtherwise(other, (*Step).route)) == 0
}

// readsAsMuch reports plans that differ only in whether a bitmap stands between an index and its table.
// The planner goes back and forth between those, and neither reads many times what the other does.
func (p *Plan) readsAsMuch(other *Plan) bool {
	way := func(s *Step) string { return fmt.Sprint(s.route(), s.Type == "Index Only Scan") }
	return p.Outline == other.Outline && p.JIT == other.JIT && len(p.readOtherwise(other, way)) == 0
}

func (p *Plan) joins() (types []string) {
	for s := range p.Root.All() {
		if s.isJoin() {
			types = append(types, s.Type)
		}
	}
	slices.Sort(types)
	return types
}

func (s *Step) isJoin() bool { return s.Type == "Nested Loop" || strings.HasSuffix(s.Type, " Join") }

// readOtherwise pairs each scan with one of the other plan that reads its table in another way.
// A partition that the other plan lacks counts only if they have none in common, and no way either.
func (p *Plan) readOtherwise(other *Plan, way func(*Step) string) (pairs [][2]*Step) {
	own, others := p.scans(), other.scans()
	among := func(scans []*Step, pass func(*Step) bool) []*Step {
		return slices.DeleteFunc(slices.Clone(scans), func(s *Step) bool { return !pass(s) })
	}
	overlap := func(a, b []*Step, key func(*Step) string) bool {
		return slices.ContainsFunc(a, func(x *Step) bool {
			return slices.ContainsFunc(b, func(y *Step) bool { return key(x) == key(y) })
		})
	}
	for _, scan := range own {
		sameAlias := func(s *Step) bool { return s.Alias == scan.Alias }
		siblings, peers := among(own, sameAlias), among(others, sameAlias)
		same := among(peers, func(s *Step) bool { return s.Relation == scan.Relation })
		switch {
		case len(same) > 0:
			if !overlap([]*Step{scan}, same, way) {
				pairs = append(pairs, [2]*Step{scan, same[0]})
			}
		case len(peers) > 0 && !overlap(siblings, peers, func(s *Step) string { return s.Relation }) && !overlap(siblings, peers, way):
			pairs = append(pairs, [2]*Step{scan, peers[0]})
		}
	}
	return pairs
}
