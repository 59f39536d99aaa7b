package proxy

import "sync"

// report is the memory behind an Execution. Sessions share it, since it is
// needed only during a call and can be large.
type report struct {
	Execution
	params, row []Param
}

var reports = sync.Pool{New: func() any { return new(report) }}

func newReport(outcome Outcome, tag []byte, r *result) *report {
	rep := reports.Get().(*report)
	rep.Execution = Execution{Outcome: outcome, Tag: tag, Rows: r.rows, Start: r.start, Duration: r.busy}
	if r.rows == 0 {
		rep.Rows = tagCount(tag)
	}
	return rep
}

// addColumns fills in the source tables and the only row. The formats of a
// Bind are used unless the description is of this very result.
func (rep *report) addColumns(r *result, fallback *columns, requested formats, formatsKnown bool) {
	described := &r.columns
	if !described.known {
		described = fallback
	}
	if len(described.tables) > 0 {
		rep.SourceTables = described.tables
	}
	if r.rows != 1 || len(r.first) == 0 || rep.Outcome != Completed || (!r.columns.known && !formatsKnown) {
		return
	}
	f := fields{rest: r.first}
	if rep.row = f.values(rep.row[:0]); f.short {
		return
	}
	for i := range rep.row {
		rep.row[i].Binary = requested.binary(i)
		if i < len(described.types) {
			rep.row[i].OID = described.types[i]
		}
		if i < len(r.columns.binary) {
			rep.row[i].Binary = r.columns.binary[i]
		}
	}
	rep.FirstRow = rep.row
}

// addParams decodes a Bind after its names, and returns the result formats.
func (rep *report) addParams(arguments []byte, types []uint32) (results formats, ok bool) {
	f := fields{rest: arguments}
	sent := f.formats()
	rep.params = f.values(rep.params[:0])
	if results = f.formats(); f.short {
		return nil, false
	}
	for i := range rep.params {
		rep.params[i].Binary = sent.binary(i)
		if i < len(types) {
			rep.params[i].OID = types[i]
		}
	}
	if len(rep.params) > 0 {
		rep.Params = rep.params
	}
	return results, true
}

func (l *tracker) send(rep *report) {
	if rep.Outcome == Failed {
		rep.Cancelled = l.cancelled
		l.unreported = false
		l.cancelled = false
	}
	l.tap.Executed(&rep.Execution)
	reports.Put(rep)
}

func (l *tracker) reportQuery(r request, outcome Outcome, tag []byte) {
	l.charge(&l.simple)
	rep := newReport(outcome, tag, &l.simple)
	rep.SQL, rep.Truncated = l.queryText(r)
	rep.Index, rep.Mark = l.index, l.mark
	rep.addColumns(&l.simple, &l.simple.columns, nil, false)
	l.send(rep)
	l.simple.reset()
	l.index++
}

// reportPortal reports a portal once: executed past its end, it returns no
// rows, which says nothing about its statement.
func (l *tracker) reportPortal(p *portal, outcome Outcome, tag []byte) {
	if p.reported {
		return
	}
	p.reported = true
	s := p.statement
	rep := newReport(outcome, tag, &p.result)
	rep.SQL, rep.Statement, rep.StatementID, rep.Run = s.sql, s.name, s.id, p.run
	rep.Mark = p.mark
	results, whole := rep.addParams(p.arguments, s.types)
	rep.Truncated = s.truncated || !whole
	rep.addColumns(&p.result, &s.columns, results, whole)
	l.send(rep)
}

// reportBareError reports an error that hit no execution, such as one in a lone
// Parse or in the commit at a Sync. It still undid the statements before it.
func (l *tracker) reportBareError() {
	l.simple.reset()
	l.charge(&l.simple)
	rep := newReport(Failed, nil, &l.simple)
	rep.Truncated = true
	l.send(rep)
}
