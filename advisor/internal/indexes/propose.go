package indexes

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/slow"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// An index is proposed if it would save leastGain of a scan's work, which must be leastWork or
	// more, and leastShare of the whole plan's.
	leastGain, leastWork, leastShare = 0.4, 1000, 0.03
	// maxAlternatives bounds the proposals for a scan after its best.
	maxAlternatives = 2
	// The best guesses are also proposed together, unless one would save dominant of what all do.
	dominant = 0.85
)

// Input is a plan, and what is known about it. Only Plan is required.
type Input struct {
	// Plan is best from EXPLAIN (ANALYZE, VERBOSE). Without VERBOSE no index is made to cover its query.
	Plan *plan.Plan
	// Counts are better than the planner's for nodes of a plan that was not run.
	Counts plan.Counts
	// TimedOut says that the plan ran too long to finish, so no LIMIT is trusted to end it early.
	TimedOut bool
	// Table gives a scan's table, for a partition the partitioned one, or nil.
	Table func(scan *plan.Node) *facts.Table
	// Made are indexes that the plan could use though the facts lack them, by their names in it.
	Made map[string]Index
	// Fixed are the values, unquoted, of the literals that every execution has. Varying are those of
	// the other literals and of all bind parameters. A predicate takes only what is fixed, and an
	// expression nothing that varies; a value in both lists varies.
	Fixed, Varying []string
}

// Proposal is an index worth a trial, or several that are needed together.
type Proposal struct {
	Indexes []Index
	// Scan is the one that it is for; of several, the costliest.
	Scan *plan.Node
	// Share is how much of the plan's time, or else of its cost, it might save.
	Share float64
	// Why is a sentence without any value of the statement.
	Why string
	// Rank is 0 for the best guess for its scan, and counts up over the alternatives.
	Rank int
}

// Propose returns the best guess for each wasteful scan, by falling Share, and then the alternatives.
// Where the saving is spread over several scans, the first proposal has all their best guesses.
func Propose(in Input) (proposals []Proposal) {
	if in.Plan == nil || in.Plan.Root == nil {
		return nil
	}
	for _, s := range newQuery(in).scans {
		proposals = append(proposals, s.proposals()...)
	}
	slices.SortStableFunc(proposals, func(a, b Proposal) int { return cmp.Or(a.Rank-b.Rank, cmp.Compare(b.Share, a.Share)) })
	var distinct []Proposal
	for _, p := range proposals {
		same := func(known Proposal) bool { return slices.EqualFunc(known.Indexes, p.Indexes, sameIndex) }
		if i := slices.IndexFunc(distinct, same); i < 0 {
			distinct = append(distinct, p)
		} else if distinct[i].Rank == p.Rank {
			distinct[i].Share = min(distinct[i].Share+p.Share, 1)
		}
	}
	return withJoint(distinct)
}

func sameIndex(a, b Index) bool { return a.Relation == b.Relation && a.SQL() == b.SQL() }

func withJoint(proposals []Proposal) []Proposal {
	best := those(proposals, func(p Proposal) bool { return p.Rank == 0 })
	if len(best) < 2 {
		return proposals
	}
	var wanted []Index
	joint := Proposal{Scan: best[0].Scan, Why: best[0].Why}
	for _, p := range best {
		wanted = append(wanted, p.Indexes...)
		joint.Share += p.Share
	}
	if best[0].Share >= dominant*joint.Share {
		return proposals
	}
	for _, shared := range Consolidate(wanted) {
		joint.Indexes = append(joint.Indexes, shared.Index)
	}
	joint.Share = min(joint.Share, 1)
	return slices.Insert(proposals, 0, joint)
}

// option is a design that would pay.
type option struct {
	Proposal
	kind kind
	// join is where the waste shows, or nil.
	join *plan.Node
	// score is the less the better.
	score float64
}

func (s *scan) proposals() (proposals []Proposal) {
	returned := s.returned()
	options := s.options(lookup{s, s.conditions, s.runs, s.order, returned}, nil)
	for _, l := range s.links {
		l = l.shortened([]*scan{s})
		calibrate(l.conditions, l.retained*s.q.work[l.join].Runs/l.probes)
		options = append(options, s.options(lookup{s, slices.Concat(l.conditions, s.conditions), l.probes, order{}, returned}, &l)...)
	}
	// The inner side of a nested loop may do better as the outer one.
	if parent := s.q.tree.Parent(s.top); len(s.local()) < len(s.conditions) && !s.top.IsSubplan() && parent != nil && parent.Type != "Limit" {
		options = append(options, s.options(lookup{s, s.local(), 1, order{}, []string{""}}, nil)...)
	}
	slices.SortStableFunc(options, func(a, b option) int { return cmp.Compare(a.score, b.score) })
	var chosen []option
	for _, o := range options {
		repeats := func(c option) bool {
			covered := func(ix Index) bool {
				return slices.ContainsFunc(c.Indexes, func(have Index) bool { return Covers(have, ix) })
			}
			return (c.kind == o.kind && c.join == o.join) || every(o.Indexes, covered)
		}
		worthwhile := len(chosen) == 0 || o.Share >= chosen[0].Share/2
		if worthwhile && len(chosen) <= maxAlternatives && !slices.ContainsFunc(chosen, repeats) {
			o.Rank = len(chosen)
			chosen, proposals = append(chosen, o), append(proposals, o.Proposal)
		}
	}
	return proposals
}

// options are the designs for a lookup that would pay. The link is the join that it stands for, or nil.
func (s *scan) options(l lookup, at *link) (options []option) {
	// Differences in what is left do not count below negligible of the present work.
	const negligible = 0.002
	present := s.presentWork()
	for _, d := range l.designs() {
		o := option{kind: d.kind, score: (d.work + negligible*present) * d.handicap}
		before, share := present, s.q.work[s.top].Total
		kept := s.q.work[s.top].Rows
		switch sort := l.order.sort; {
		case at != nil:
			o.join = at.join
			before += s.q.work[s.node].Rows * sortWork
			if at.join.Loops != nil {
				before += at.join.RemovedByJoin * *at.join.Loops / s.copies
			}
			share, kept = s.shareUpTo(at.join), kept*at.retained
		case sort != nil && len(l.order.keys) > 0:
			before += s.q.work[s.node].Rows * sortWork
			if d.indexes[0].Sorted {
				taken := l.order.fraction / s.done
				share, kept = max(s.shareUpTo(sort), s.q.work[sort].Total*(1-taken)), kept*taken
			}
		}
		gain := 1 - d.work/before
		o.Proposal = Proposal{Scan: s.node, Share: share * gain, Why: s.why(o, kept)}
		o.Indexes = those(d.indexes, func(ix Index) bool { return !l.exists(ix) })
		if gain >= leastGain && before*s.copies >= leastWork && o.Share >= leastShare && len(o.Indexes) > 0 {
			options = append(options, o)
		}
	}
	return options
}

// shareUpTo is the time of the scan, and of the nodes that its rows pass through up to one.
func (s *scan) shareUpTo(last *plan.Node) float64 {
	share := s.q.work[s.top].Total
	for n := range s.q.above(s.top) {
		if s.q.tree.Within(n, last) {
			share += s.q.work[n].Own
		}
	}
	return share
}

func (s *scan) why(o option, kept float64) string {
	// The other partitions are taken to be like this one, in proportion to their time.
	scale := max(s.q.work[s.top].Total/max(s.q.work[s.node].Total, rarest), 1)
	read := s.read * s.runs * min(scale, s.copies)
	verb := "It reads"
	if s.node.Loops == nil {
		verb = "Its plan is expected to read"
	}
	start := fmt.Sprintf("%s %s of %s", verb, slow.Rows(read), s.relation().Name)
	if s.runs > 1 {
		start += fmt.Sprintf(", in %s scans,", slow.Count(s.runs))
	}
	few := slow.Count(kept)
	if kept < 1 {
		few = "hardly any" // EXPLAIN rounds the rows of each loop, so none may be one
	}
	const most = 0.5
	switch {
	case kept > most*read && s.node.Type != "Seq Scan" && o.kind != covering && !s.seeks():
		return fmt.Sprintf("%s through an index that does not begin with their conditions.", start)
	case kept > most*read && o.kind == inOrder:
		return start + " and sorts them, where an index could have them in order."
	case kept > most*read:
		return start + " from the table, where an index could hold all that is needed."
	case o.join != nil:
		return fmt.Sprintf("%s to join %s.", start, few)
	default:
		return fmt.Sprintf("%s to keep %s.", start, few)
	}
}

// seeks reports whether the index that the scan uses leads it to its rows, as far as is known.
func (s *scan) seeks() bool {
	entries, rows := narrowed(s.used, s.conditions)
	return entries <= 2*rows
}
