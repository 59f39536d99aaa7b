package proxy

import "time"

// tracker turns pairs of request and reply into Executions. Its state changes
// only when the server confirms a request, so pipelining cannot mislead it.
type tracker struct {
	tap          Tap
	maxStatement int
	names        names
	lastID       uint64

	// simple and index belong to the Query at the head.
	simple result
	index  int
	swept  sweeps
	// filling receives the DataRows that follow.
	filling *result

	// doomed holds what the requests that failed or were skipped since the last
	// ReadyForQuery would have defined, to give their executions a text.
	doomed *names
	// unreported: an error has not yet been reported as a Failed execution.
	unreported bool
	// cancelled: that error is query_canceled.
	cancelled bool

	// mark is what an Editor says of the replies that are being applied.
	mark string

	now       time.Time
	lastReply time.Duration // since epoch
	spent     time.Duration // by the server, and not yet charged to an execution
}

func newTracker(tap Tap, maxStatement int) *tracker {
	return &tracker{tap: tap, maxStatement: maxStatement, names: names{maxBytes: namesBytes + 4*maxStatement}, now: time.Now()}
}

func (l *tracker) tick() { l.now = time.Now() }

// spend adds the time that the server has had for a request. The server sends
// its replies in batches, so Parse and Bind count towards the Execute after them.
func (l *tracker) spend(r request) {
	now := l.now.Sub(epoch)
	l.spent += max(now-max(r.arrived, l.lastReply), 0)
	l.lastReply = now
}

func (l *tracker) charge(r *result) {
	if r.start.IsZero() {
		r.start = l.now.Add(-l.spent)
	}
	r.busy += l.spent
	l.spent = 0
}

func (l *tracker) moreRows(n int64) { l.filling.rows += n }

// answer applies a reply that fits its request. It fails if the request's names
// were too long to keep.
func (l *tracker) answer(r request, m message, last bool) bool {
	if last {
		l.spend(r)
	}
	switch r.kind {
	case msgQuery:
		l.answerQuery(r, m)
	case msgParse:
		return l.parse(&l.names, r) != nil
	case msgBind:
		return l.bind(&l.names, r) != nil
	case msgDescribe, msgClose:
		f := fields{rest: r.body}
		target, name := f.byte(), f.name()
		switch {
		case r.kind == msgDescribe:
			l.describe(target, name, m)
		case target == 'S':
			l.names.forget(name)
		default:
			l.drop(&l.names, l.names.portal(name))
		}
	case msgExecute:
		l.answerExecute(r, m)
	}
	return true
}

func (l *tracker) answerQuery(r request, m message) {
	// A Query takes the place of the unnamed statement and portal.
	l.names.forget(nil)
	l.drop(&l.names, l.names.portal(nil))
	switch m.kind {
	case msgRowDescription:
		l.simple.columns.decode(m.body)
	case msgDataRow:
		l.filling = &l.simple
		l.simple.addRow(m)
	case msgCommandComplete:
		l.spend(r)
		f := fields{rest: m.body}
		tag := f.text()
		sql, truncated := l.queryText(r)
		l.sweep(tag, sql, truncated, nil)
		l.reportQuery(r, Completed, tag)
	}
}

func (l *tracker) queryText(r request) (sql []byte, truncated bool) {
	if sql = r.body; !r.cut && len(sql) > 0 {
		sql = sql[:len(sql)-1]
	}
	return sql[:min(len(sql), l.maxStatement)], r.cut || len(sql) > l.maxStatement
}

func (l *tracker) answerExecute(r request, m message) {
	p := l.executed(&l.names, r)
	switch m.kind {
	case msgDataRow:
		l.filling = &p.result
		p.result.addRow(m)
	case msgPortalSuspended:
		l.charge(&p.result)
	case msgEmptyQueryResponse:
		p.reported = true
	case msgCommandComplete:
		l.charge(&p.result)
		f := fields{rest: m.body}
		tag := f.text()
		l.swept = 0
		l.sweep(tag, p.statement.sql, p.statement.truncated, p)
		l.swept = 0
		l.reportPortal(p, Completed, tag)
	}
}

// executed returns the portal of an Execute. An unknown one is a cursor that
// SQL declared, or was forgotten.
func (l *tracker) executed(n *names, r request) *portal {
	f := fields{rest: r.body}
	name := f.name()
	if p := n.portal(name); p != nil {
		return p
	}
	l.lastID++
	return l.open(n, name, n.newStatement(nil, l.lastID), nil)
}

func (l *tracker) parse(n *names, r request) *statement {
	f := fields{rest: r.body}
	name := f.name()
	if f.short {
		return nil
	}
	sql := f.text()
	kept := sql[:min(len(sql), l.maxStatement)]
	n.forget(name)
	fits := n.makeRoom(len(kept))
	l.lastID++
	s := n.define(name, l.lastID)
	s.parsed = l.now
	if fits {
		s.sql, s.types = extend(s.sql, kept), f.oids(s.types)
		s.truncated = r.cut || len(kept) < len(sql)
		n.charge(s)
	}
	return s
}

func (l *tracker) bind(n *names, r request) *portal {
	f := fields{rest: r.body}
	portalName, name := f.name(), f.name()
	if f.short {
		return nil
	}
	s := n.statement(name)
	if s == nil {
		s = l.standIn(n, name)
	}
	s.binds++
	s.holders++
	if r.cut {
		f.rest = nil
	}
	return l.open(n, portalName, s, f.rest)
}

// standIn defines a statement that n lacks: for a doomed Bind, a copy of the
// real one; otherwise one that SQL prepared or that was forgotten.
func (l *tracker) standIn(n *names, name []byte) *statement {
	original := l.names.statement(name)
	if original == nil || !n.makeRoom(len(original.sql)) {
		l.lastID++
		return n.define(name, l.lastID)
	}
	s := n.define(name, original.id)
	s.sql, s.types = extend(s.sql, original.sql), append(s.types, original.types...)
	s.truncated, s.binds = original.truncated, original.binds
	n.charge(s)
	return s
}

func (l *tracker) open(n *names, name []byte, s *statement, arguments []byte) *portal {
	l.drop(n, n.portal(name))
	if len(n.portals) >= maxPortals {
		l.drop(n, n.portals[0])
	}
	p := n.open(name, s, arguments)
	p.mark = l.mark
	return p
}

// drop removes a portal, if there is one, and reports it if it was suspended.
func (l *tracker) drop(n *names, p *portal) {
	if p == nil {
		return
	}
	if !p.result.start.IsZero() {
		l.reportPortal(p, Unfinished, nil)
	}
	n.remove(p)
}

// dropPortals drops those for which gone is true.
func (l *tracker) dropPortals(gone func(*portal) bool) {
	for i := 0; i < len(l.names.portals); {
		if p := l.names.portals[i]; gone(p) {
			l.drop(&l.names, p)
		} else {
			i++
		}
	}
}

func everyPortal(*portal) bool { return true }

func (l *tracker) describe(target byte, name []byte, m message) {
	if target == 'P' {
		if p := l.names.portal(name); p != nil && m.kind == msgRowDescription {
			p.result.columns.decode(m.body)
		}
		return
	}
	s := l.names.statement(name)
	if s == nil {
		return
	}
	switch m.kind {
	case msgParameterDescription:
		f := fields{rest: m.body}
		s.types = f.oids(s.types[:0])
	case msgRowDescription:
		s.columns.decode(m.body)
	}
	l.names.charge(s)
	l.names.makeRoom(0)
}

// failed applies an error in answer to r.
func (l *tracker) failed(r request, code []byte) {
	l.spend(r)
	l.unreported = true
	l.cancelled = string(code) == queryCanceled
	// The server drops the unnamed statement before it reads what would replace it.
	if r.kind == msgQuery || (r.kind == msgParse && len(r.body) > 0 && r.body[0] == 0) {
		l.names.forget(nil)
	}
	l.skipped(r)
}

// skipped applies a request that the server did not carry out.
func (l *tracker) skipped(r request) {
	if l.doomed == nil {
		l.doomed = &names{maxBytes: l.names.maxBytes}
	}
	switch r.kind {
	case msgQuery:
		l.reportQuery(r, Failed, nil)
		l.index = 0
	case msgParse:
		l.parse(l.doomed, r)
	case msgBind:
		l.bind(l.doomed, r)
	case msgExecute:
		f := fields{rest: r.body}
		name := f.name()
		p := l.names.portal(name)
		if p == nil || l.doomed.portal(name) != nil {
			p = l.executed(l.doomed, r)
		}
		l.charge(&p.result)
		l.reportPortal(p, Failed, nil)
	}
}

func (l *tracker) ready(status byte) {
	if l.unreported {
		l.reportBareError()
	}
	if status == 'I' {
		l.dropPortals(everyPortal)
	}
	l.simple.reset()
	l.index = 0
	l.swept = 0
	l.doomed = nil
	l.spent = 0
	l.lastReply = l.now.Sub(epoch)
	l.tap.Ready(status)
}

// close reports the statement that the end of the session cut short.
func (l *tracker) close(head request, skipping bool) {
	l.tick()
	if !skipping && l.doomed == nil && (head.kind == msgQuery || head.kind == msgExecute) {
		l.failed(head, nil)
	}
	l.dropPortals(everyPortal)
	l.tap.Close()
}
