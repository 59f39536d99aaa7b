package model

import (
	"slices"
	"time"
)

// backlog is how far a fit is behind its samples.
type backlog struct {
	stale bool
	// debt counts the samples since the fit, by how much they had to teach.
	debt float64
}

func (b *backlog) owe(debt float64) { b.stale, b.debt = true, b.debt+debt }

// due reports whether a fit of n samples is far enough behind to redo. The cost
// of refitting is thereby a constant for each sample.
func (b *backlog) due(n int) bool { return b.debt >= max(float64(n)/5, 1) }

// What fits cost, roughly. They are charged these figures and not the time they
// take, so that the same feedback always leads to the same scores.
const (
	perColumn       = 300 * time.Microsecond
	perColumnSample = 6 * time.Microsecond
	perExample      = 100 * time.Microsecond
	perWitness      = 10 * time.Microsecond
	perNeighbour    = 10 * time.Microsecond

	perSimpleAnswer    = 10 * time.Microsecond
	perCorrectedAnswer = 125 * time.Microsecond
	// perFeedback is what each feedback earns, however fast they come.
	perFeedback = 2 * time.Microsecond
)

// allowance rations fitting to a fraction of the time, beyond a first burst.
type allowance struct {
	spent time.Duration
	last  time.Time
	// Until thriftyUntil the relay needs the processor more.
	thriftyUntil time.Time
}

const (
	burst = 2 * time.Second
	// One part in timeFraction of the time may go into fitting.
	timeFraction = 8
	// The same for thriftyTime after a sampled feedback.
	thriftyBurst, thriftyFraction, thriftyTime = 200 * time.Millisecond, 64, 5 * time.Second
)

func (a *allowance) earn(now time.Time, bonus time.Duration) {
	var fraction, least time.Duration = timeFraction, 0
	if now.Before(a.thriftyUntil) {
		fraction = thriftyFraction
		least = burst - thriftyBurst
	}
	if now.After(a.last) {
		a.spent -= now.Sub(a.last) / fraction
		a.last = now
	}
	a.spent = max(a.spent-bonus, least)
}

// economize cuts all work that no reader waits for. The fits only lag further behind.
func (m *Model) economize(now time.Time) {
	for _, a := range []*allowance{&m.scoring, &m.learning, &m.background} {
		a.thriftyUntil = now.Add(thriftyTime)
	}
}

// sheds reports whether to pass over an observation because more are coming than can
// be afforded. A unit that has seen few takes them all the same.
func (m *Model) sheds(q *question, at time.Time) bool {
	const few = 64
	m.scoring.earn(at, 0)
	if u := m.units[q.id]; m.scoring.spent >= burst && u != nil && len(u.samples)-u.hints >= min(few, m.opts.Window) {
		return true
	}
	cost := perSimpleAnswer
	if q.kind >= ofSet {
		cost = perCorrectedAnswer
	}
	m.scoring.spent = min(m.scoring.spent+cost, 2*burst)
	return false
}

// policy says which fits to redo, and who pays. A fit that is missing is made regardless.
type policy struct {
	// eager redoes whatever is stale, and not only what is due.
	eager bool
	// budget is nil if time is no object.
	budget *allowance
}

func (m *Model) whenDue(budget *allowance) policy { return policy{budget: budget} }

func (m *Model) whenStale() policy {
	m.reading.earn(time.Now(), 0)
	return policy{eager: true, budget: &m.reading}
}

// approves decides on a fit, and charges for it.
func (p policy) approves(missing, stale, due bool, cost time.Duration) bool {
	wanted := due || (p.eager && stale)
	if !missing && (!wanted || (p.budget != nil && p.budget.spent >= burst)) {
		return false
	}
	if p.budget != nil {
		p.budget.spent += cost
	}
	return true
}

// recent counts the samples since the data last changed.
func (u *unit) recent() int { return int(min(uint64(len(u.samples)), u.serial-u.changed)) }

// refresh brings the fits that q needs up to date, as far as p allows.
func (m *Model) refresh(q *question, p policy) {
	if q.kind < ofColumn {
		return
	}
	for _, f := range q.filters {
		m.refreshColumn(m.column(q.tables[f.relation], f.column), p)
	}
	if q.kind == ofColumn {
		return
	}
	for _, r := range slices.Concat(q.columns, slices.Concat(q.classes...)) {
		m.refreshColumn(m.column(q.tables[r.relation], r.column), p)
	}
	if q.joined() {
		for _, id := range q.tables {
			m.refreshPool(&m.tables[id].sets, p)
		}
	}
	m.refreshPool(m.poolOf(&q.spec), p)
	if u := m.units[q.id]; u != nil {
		m.refreshCorrection(u, p)
	}
}

func (m *Model) refreshColumn(c *column, p policy) {
	u := c.unit
	if u == nil {
		return
	}
	cost := perColumn + perColumnSample*time.Duration(len(u.samples)+u.values)
	if p.approves(c.fitted == nil, u.stale, u.due(u.recent()), cost) {
		m.fitColumn(c)
	}
}

func (m *Model) refreshPool(pool *pool, p policy) {
	examples, recent := 0, 0
	if pool.fit != nil {
		examples, recent = pool.fit.examples, pool.fit.recent
	}
	if p.approves(pool.fit == nil, pool.stale, pool.due(recent), (perExample+perWitness)*time.Duration(examples)) {
		m.fitPool(pool, p)
	}
	if p.approves(false, false, pool.voidsDue, perWitness*time.Duration(examples)) {
		m.findVoids(pool)
	}
}

func (m *Model) refreshCorrection(u *unit, p policy) {
	shared := m.poolOf(&u.spec).fit
	cost, due := perNeighbour, false
	if shared.leftOut(u) {
		cost, due = perExample, u.due(u.recent())
	}
	behind := u.correction != nil && u.correction.shared != shared
	if p.approves(u.correction == nil, u.stale, due || behind, cost*time.Duration(len(u.samples))) {
		m.fitCorrection(u, shared)
	}
}

// Refit redoes the fits that have fallen well behind, for about limit, and
// reports whether it got through them. With limit 0 it brings every fit fully
// up to date. Other calls can get in between two fits.
func (m *Model) Refit(limit time.Duration) (done bool) {
	start := time.Now()
	for _, step := range m.refitSteps(limit == 0) {
		if limit != 0 && time.Since(start) >= limit {
			return false
		}
		m.lock()
		p := policy{eager: true}
		if limit != 0 {
			m.background.earn(time.Now(), 0)
			p = m.whenDue(&m.background)
		}
		step(p)
		m.unlock()
	}
	return true
}

// refitSteps lists the work, with each fit after those that it builds on.
func (m *Model) refitSteps(all bool) []func(policy) {
	m.lock()
	defer m.unlock()
	var columns, pools, corrections []func(policy)
	for _, u := range m.units {
		due := u.due(u.recent())
		switch {
		case u.kind == ofColumn && (due || (all && (u.stale || m.columnOf(u).fitted == nil))):
			columns = append(columns, func(p policy) {
				if m.units[u.id] == u {
					m.refreshColumn(m.columnOf(u), p)
				}
			})
		case u.kind >= ofSet && (due || all):
			corrections = append(corrections, func(p policy) {
				if m.units[u.id] == u {
					m.refresh(&question{spec: u.spec}, p)
				}
			})
		}
	}
	for _, t := range m.tables {
		if all && t.sets.stale && t.sets.fit != nil {
			pools = append(pools, func(p policy) {
				if m.tables[t.ID] == t {
					m.refreshPool(&t.sets, p)
				}
			})
		}
	}
	return slices.Concat(columns, pools, corrections)
}

// unfit drops the fits that rest on t's columns, for when they have become wrong
// and not merely old.
func (m *Model) unfit(t *table) {
	for _, c := range t.columns {
		c.fitted = nil
	}
	m.setFit(&t.sets, nil)
	if t.joins > 0 {
		m.setFit(&m.joins, nil)
	}
}
