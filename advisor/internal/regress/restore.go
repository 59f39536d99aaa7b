package regress

import (
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// PlanFrom makes a Plan of steps that a report had. It returns nil if they are not Sound.
func PlanFrom(root *Step) *Plan {
	p := &Plan{Root: root}
	if !p.Sound() {
		return nil
	}
	p.Outline = xxhash.Sum64String(root.outline())
	return p
}

// SearchedOtherwise returns the scans that the other plan has too, but with other index conditions,
// as when an index was made anew under its name.
func (p *Plan) SearchedOtherwise(other *Plan) (scans []*Step) {
	others := slices.Collect(other.Root.All())
	for s := range p.Root.All() {
		alike := func(o *Step) bool { return o.Label == s.Label }
		same := func(o *Step) bool { return alike(o) && o.indexCondition() == s.indexCondition() }
		if s.Index != "" && slices.ContainsFunc(others, alike) && !slices.ContainsFunc(others, same) {
			scans = append(scans, s)
		}
	}
	return scans
}

func (s *Step) indexCondition() string {
	for _, condition := range s.Conditions {
		if strings.HasPrefix(condition, "Index Cond:") {
			return condition
		}
	}
	return ""
}
