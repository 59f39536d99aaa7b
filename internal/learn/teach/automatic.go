package teach

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// lookInterval is how often a listed table with traffic is looked at.
	lookInterval = 10 * time.Second
	// enoughNews is how many new observations make a new attempt worthwhile.
	enoughNews = 20
	// pause is how long a table is left alone after an undo.
	pause = 24 * time.Hour
	// roundTimeout keeps a server that has stopped answering from ending the mode.
	roundTimeout = 5 * time.Minute
)

// automatic is the continuous mode. Only traffic moves it, so it does nothing while
// a command reads a stopped server's store.
type automatic struct {
	*Teacher
	listed []observe.Selection

	mu           sync.Mutex
	listedTables map[observe.Selection]*listedTable
}

// listedTable is a listed table that has had traffic.
type listedTable struct {
	// These belong to the automatic mode's lock: whether anything came since the last look, how
	// much since the last attempt, and each shape's latest executions.
	active bool
	news   int
	recent map[uint64]*executions

	// These belong to its goroutine. overwritten says that an ANALYZE ended an update
	// since the last attempt.
	tried       time.Time
	overwritten bool
	complaint   string
}

type executions struct {
	query   string
	times   []time.Time
	timings []timing
}

func (t *Teacher) startAutomatic() error {
	u := &automatic{Teacher: t, listedTables: map[observe.Selection]*listedTable{}}
	for _, text := range t.opts.Continuous {
		selection, err := ParseTable(text)
		if err != nil {
			return err
		}
		u.listed = append(u.listed, selection)
	}
	t.observer.Follow(u.see)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { u.run(ctx) })
	t.stop = func() { cancel(); running.Wait() }
	return nil
}

func (u *automatic) see(observations []observe.Observation) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for i := range observations {
		o := &observations[i]
		for _, table := range o.Tables {
			if !slices.ContainsFunc(u.listed, func(s observe.Selection) bool { return s.Covers(o.Database, table) }) {
				continue
			}
			key := observe.Selection{Database: o.Database, Table: table}
			if u.listedTables[key] == nil && len(u.listedTables) < maxRecords {
				u.listedTables[key] = &listedTable{recent: map[uint64]*executions{}}
			}
			if p := u.listedTables[key]; p != nil {
				p.note(o)
			}
		}
	}
}

func (p *listedTable) note(o *observe.Observation) {
	p.active = true
	p.news++
	if p.recent[o.Shape] == nil && len(p.recent) < 4*watchedShapes {
		p.recent[o.Shape] = &executions{query: o.Query}
	}
	if e := p.recent[o.Shape]; e != nil {
		drop := max(len(e.times)+1-timingsKept, 0)
		e.times, e.timings = append(e.times[drop:], o.Time), append(e.timings[drop:], timingOf(o))
	}
}

func (u *automatic) run(ctx context.Context) {
	ticker := time.NewTicker(min(u.opts.Interval, lookInterval))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		u.mu.Lock()
		listedTables := maps.Clone(u.listedTables)
		u.mu.Unlock()
		for selection, p := range listedTables {
			complaint := ""
			if err := u.look(ctx, selection, p); err != nil && ctx.Err() == nil {
				complaint = err.Error()
			}
			if complaint != "" && complaint != p.complaint {
				u.logger.Warn("a listed table cannot be taught", "database", selection.Database, "table", selection.Table, "error", complaint)
			}
			p.complaint = cmp.Or(complaint, p.complaint)
		}
	}
}

// look does what is due for one table: notice an ANALYZE, back out, or teach.
func (u *automatic) look(ctx context.Context, selection observe.Selection, p *listedTable) (err error) {
	ctx, cancel := context.WithTimeout(ctx, roundTimeout)
	defer cancel()
	defer func() {
		if panicked := recover(); panicked != nil {
			err = fmt.Errorf("teaching panicked: %v", panicked)
		}
	}()
	u.mu.Lock()
	active, news := p.active, p.news
	p.active = false
	u.mu.Unlock()
	if r := u.recordOf(selection); active && r.taught() {
		overwritten, err := u.noticeAnalyze(ctx, r)
		if p.overwritten = p.overwritten || overwritten; err != nil {
			return err
		}
		if reason := u.regression(u.recordOf(selection), p); reason != "" {
			_, err := u.undoAll(ctx, selection, reason)
			return err
		}
	}
	if !u.due(u.recordOf(selection), p, news) {
		return nil
	}
	u.mu.Lock()
	p.news -= news
	u.mu.Unlock()
	p.tried, p.overwritten = time.Now(), false
	report, err := u.teach(ctx, selection, continuing)
	if i := slices.IndexFunc(report.Updates, func(l Update) bool { return l.Column == "" }); i >= 0 {
		return errors.New(report.Updates[i].Reason)
	}
	return err
}

// recordOf returns the newest record under a table's name, or nil.
func (u *automatic) recordOf(selection observe.Selection) (newest *record) {
	for _, r := range u.records.of(selection.Database) {
		if r.Table == selection.Table && (newest == nil || r.Written.After(newest.Written)) {
			newest = r
		}
	}
	return newest
}

func (u *automatic) due(r *record, p *listedTable, news int) bool {
	if r != nil && (time.Since(r.Written) < u.opts.Interval || time.Now().Before(r.Paused)) {
		return false
	}
	return p.overwritten || (news >= enoughNews && time.Since(p.tried) >= u.opts.Interval)
}

// noticeAnalyze logs the updates that are no longer in force, and reports whether there were any.
func (u *automatic) noticeAnalyze(ctx context.Context, r *record) (bool, error) {
	u.turn.Lock()
	defer u.turn.Unlock()
	cluster, err := u.observer.Cluster()
	if err != nil {
		return false, err
	}
	db := cluster.Database(r.Database)
	table, err := u.tableOf(ctx, db, r)
	if r = u.records.get(r.Database, r.OID); err != nil || table == nil || r == nil {
		return false, err
	}
	_, names := r.columnsIn(table)
	now, err := readState(ctx, db, table, names...)
	if err != nil {
		return false, err
	}
	replaced := r.replaced(table, now)
	if len(replaced) == 0 {
		return false, nil
	}
	return true, u.records.update(db.Name, table, func(r *record) {
		for _, update := range replaced {
			r.saved(table.Column(update.Column)).Taught = false
			u.audit(db.Name, update, true)
		}
	})
}

// regression names a query that has slowed since the update, or is empty.
func (u *automatic) regression(r *record, p *listedTable) string {
	if !r.watched(time.Now()) {
		return ""
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	for shape, e := range p.recent {
		first := slices.IndexFunc(e.times, r.Baseline.Since.Before)
		if first < 0 {
			continue
		}
		if slowed := slowdown(r.Baseline.Shapes[shape], e.timings[first:], u.opts.Slowdown); slowed != "" {
			return slowed + ": " + e.query
		}
	}
	return ""
}
