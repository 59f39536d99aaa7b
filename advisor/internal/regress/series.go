package regress

import (
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// leastUsual executions tell what is usual.
	leastUsual = 3
	// An execution is slow from slowFactor times the median and slowMarginMS more than it.
	slowFactor   = 3
	slowMarginMS = 1
	// A slow execution adds 1 to a score and any other takes off fastCredit, so it grows only while
	// three in four are slow: a bad plan slows them all, where locks and load leave some fast.
	fastCredit = 3
	maxScore   = 24
	// A rise is leastRounds slow executions, each after the other's end, so that a pile-up behind
	// one lock is one round. They must last leastSpan, or lose leastLostMS, to be more than a hiccup.
	leastRounds = 6
	leastSpan   = 2 * time.Second
	leastLostMS = 100
	// Half as many rounds will do once they have lost muchLostMS.
	muchLostMS = 5000
)

// ring holds the latest durations, in milliseconds.
type ring struct {
	MS    [16]float32 `json:"ms"`
	Count uint64      `json:"n"`
}

func (r *ring) add(ms float64) {
	r.MS[r.Count%uint64(len(r.MS))] = float32(ms)
	r.Count++
}

func (r ring) quartile(n int) float64 {
	filled := r.MS[:max(min(r.Count, uint64(len(r.MS))), 1)]
	slices.Sort(filled)
	return float64(filled[(len(filled)-1)*n/4])
}

func (r ring) median() float64 { return r.quartile(2) }

// series follows the latency of executions that are held against each other.
type series struct {
	Usual ring `json:"usual"`
	// MostRows is the largest result among the usual executions, slowly forgotten.
	MostRows float64 `json:"most_rows"`
	// LastUsual is when the last of them began, before any that are now slow.
	LastUsual time.Time `json:"last_usual"`

	streak *streak
}

// streak is the slow executions since the score left 0.
type streak struct {
	score, rounds   int
	since, roundEnd time.Time
	ms              ring
	calls           uint64
	lostMS          float64
	latest          *observe.Observation
}

func millis(o *observe.Observation) float64 { return o.Duration.Seconds() * 1000 }

func weight(o *observe.Observation) int { return int(max(o.Weight, 1)) }

// limit is the duration above which an execution is slow. Where durations spread, as they do with
// the values, it is clear of most of them.
func (s *series) limit() float64 {
	median := s.Usual.median()
	return max(slowFactor*median, median+slowMarginMS, 2*s.Usual.quartile(3))
}

func (s *series) isSlow(o *observe.Observation) bool {
	return s.Usual.Count >= leastUsual && millis(o) > s.limit()
}

// take reports whether the execution was a usual one.
func (s *series) take(o *observe.Observation) bool {
	switch {
	case s.isSlow(o):
		s.takeSlow(o)
		return false
	case o.Cancelled:
		return false
	}
	const memory = 0.95
	s.Usual.add(millis(o))
	s.MostRows = max(float64(o.Rows), memory*s.MostRows)
	if s.streak != nil {
		if s.streak.score -= fastCredit * weight(o); s.streak.score > 0 {
			return true
		}
	}
	s.LastUsual, s.streak = o.Time, nil
	return true
}

func (s *series) takeSlow(o *observe.Observation) {
	if s.streak == nil {
		s.streak = &streak{since: o.Time}
	}
	k := s.streak
	k.score = min(k.score+weight(o), maxScore)
	if !o.Time.Before(k.roundEnd) {
		k.rounds++
		k.roundEnd = o.Time.Add(o.Duration)
	}
	k.ms.add(millis(o))
	k.calls += uint64(weight(o))
	k.lostMS += float64(weight(o)) * (millis(o) - s.Usual.median())
	k.latest = new(*o)
}

func (s *series) risen() bool {
	k := s.streak
	if k == nil {
		return false
	}
	rounds := min(k.rounds, k.score)
	lasted := k.roundEnd.Sub(k.since) >= leastSpan || k.lostMS >= leastLostMS
	return (rounds >= leastRounds && lasted) || (rounds >= leastRounds/2 && k.lostMS >= muchLostMS)
}

// accept makes the slow executions the usual ones.
func (s *series) accept() {
	if k := s.streak; k != nil && k.ms.Count >= leastUsual {
		*s = series{Usual: k.ms, MostRows: max(s.MostRows, float64(k.latest.Rows)), LastUsual: k.latest.Time}
	}
}
