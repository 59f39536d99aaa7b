package regress

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"
)

// Changed returns the steps of a plan that another lacks.
func (p *Plan) Changed(other *Plan) map[*Step]bool {
	changed := map[*Step]bool{}
	for _, pair := range p.readOtherwise(other, (*Step).access) {
		pair[0].markScan(changed)
	}
	if p.Outline == other.Outline {
		return changed
	}
	for _, s := range p.operationsBeyond(other) {
		changed[s] = true
	}
	if len(changed) == 0 {
		for s := range p.Root.All() {
			changed[s] = s.isJoin()
		}
	}
	return changed
}

func (s *Step) markScan(changed map[*Step]bool) {
	changed[s] = true
	for _, child := range s.Children {
		if child.isBitmap() {
			child.markScan(changed)
		}
	}
}

// operationsBeyond are the steps, other than scans, of which the other plan has fewer.
func (p *Plan) operationsBeyond(other *Plan) (steps []*Step) {
	left := map[string]int{}
	for s := range other.Root.All() {
		left[s.operation()]++
	}
	for s := range p.Root.All() {
		left[s.operation()]--
		if left[s.operation()] < 0 && s.Alias == "" && !s.isBitmap() && !s.isAppend() {
			steps = append(steps, s)
		}
	}
	return steps
}

// Changes says, a sentence each, how a plan differs from an earlier one.
func (p *Plan) Changes(earlier *Plan) []string {
	changes := []string{}
	told := map[string]bool{}
	for _, pair := range p.readOtherwise(earlier, (*Step).access) {
		if now, before := pair[0], pair[1]; !told[now.Alias] {
			told[now.Alias] = true
			changes = append(changes, fmt.Sprintf("%s is read by %s instead of %s.", now.Relation, now.method(), before.method()))
		}
	}
	if p.Outline != earlier.Outline {
		changes = append(changes, p.changeOfStructure(earlier))
	}
	switch {
	case p.JIT && !earlier.JIT:
		changes = append(changes, "It is now compiled with JIT.")
	case !p.JIT && earlier.JIT:
		changes = append(changes, "It is no longer compiled with JIT.")
	}
	return changes
}

func (p *Plan) changeOfStructure(earlier *Plan) string {
	added, removed := operationNames(p.operationsBeyond(earlier)), operationNames(earlier.operationsBeyond(p))
	switch order, earlierOrder := p.tableOrder(), earlier.tableOrder(); {
	case added != "" && removed != "":
		return fmt.Sprintf("It has %s instead of %s.", added, removed)
	case added != "":
		return fmt.Sprintf("It now has %s.", added)
	case removed != "":
		return fmt.Sprintf("It no longer has %s.", removed)
	case order != earlierOrder:
		return fmt.Sprintf("The join order is %s instead of %s.", order, earlierOrder)
	default:
		return "Its steps come in another order."
	}
}

// method says how a scan reads its table.
func (s *Step) method() string {
	method := withArticle(s.operation())
	if indexes := s.indexes(); len(indexes) > 0 {
		method += " using " + english.WordSeries(indexes, "and")
	}
	if s.Index != "" && strings.HasSuffix(s.route(), "whole") {
		method += " with no index condition"
	}
	return method
}

func operationNames(steps []*Step) string {
	var names []string
	for _, s := range steps {
		// A Hash goes without saying beside its join.
		if name := withArticle(s.operation()); s.Type != "Hash" && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return english.WordSeries(names, "and")
}

func (p *Plan) tableOrder() string {
	var aliases []string
	for _, scan := range p.scans() {
		aliases = append(aliases, scan.Alias)
	}
	return strings.Join(slices.Compact(aliases), ", ")
}

func withArticle(name string) string {
	if strings.IndexAny(name, "AEIO") == 0 {
		return "an " + name
	}
	return "a " + name
}
