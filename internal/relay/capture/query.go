package capture

import (
	"bytes"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// query is a statement and its values, still in the relay's buffers.
type query struct {
	text string
	// before and after are the blanks and comments around the text.
	before, after string
	outline
	// The values are bound, or are the arguments of EXECUTE, parentheses included.
	bound     []proxy.Param
	arguments string
	// types are those that PREPARE declared.
	types    []string
	prepared uint64
	run      int
	// readEarlier says that the server read the text before this execution;
	// copied, that COPY took the result and wrote the command tag.
	readEarlier, copied bool
}

func (t *tap) queryOf(text string) query {
	o := outlineOf(text, t.lexing)
	return query{text: text[o.start:o.end], outline: o}
}

// followQuery handles SELECT, UPDATE, DELETE, INSERT and MERGE.
func (t *tap) followQuery(e *proxy.Execution, q *query) skip.Reason {
	if e.Outcome == proxy.Completed && !q.copied && verbOfTag(view(e.Tag)) != q.verb {
		t.followBlindly(e, "")
		return skip.UnknownText
	}
	// A statement reads the state that was there before its own effects.
	reason := t.observe(e, q)
	if q.writesInCTE {
		t.recordCTEs(q.text)
	}
	if q.verb != selectVerb {
		t.recordWrite(q.verb, q.text[q.verbAt:], e.Rows)
	}
	if q.setsConfig {
		t.setConfig(q, e.Rows == 1 && e.Outcome == proxy.Completed)
	}
	if q.intoAt > 0 {
		in := t.scan(q.text[q.intoAt+len("into"):])
		t.selectInto(&in)
	}
	return reason
}

// observe makes a Statement of an execution, or returns why not.
func (t *tap) observe(e *proxy.Execution, q *query) skip.Reason {
	switch {
	case q.intoAt > 0:
		return skip.Utility
	case q.isWrite():
		if !q.hasData {
			t.keep(e, q)
		}
		return skip.Write
	}
	return t.keep(e, q)
}

// observeCancelled keeps the time of a query that ran into a timeout, as the worst ones do.
func (t *tap) observeCancelled(e *proxy.Execution) {
	var q query
	if !t.locate(e, &q) {
		return
	}
	if in := t.scan(q.text); in.Accept("execute") {
		if prepared := t.prepared.byName[t.name(in.Next())]; prepared != nil {
			q = *prepared
			q.arguments = in.Rest()
			q.run++
		}
	}
	if q.verb != utilityVerb && q.intoAt == 0 && !q.hasData {
		t.keep(e, &q)
	}
}

// keep queues an execution, or returns why not.
func (t *tap) keep(e *proxy.Execution, q *query) skip.Reason {
	switch {
	case q.setsConfig:
		return skip.Utility // its arguments are often secrets
	case !t.isClear(q) || e.Start.Before(t.changedAt):
		return skip.UnknownSession
	}
	weight, rarity, reason := t.admit(e, q)
	if reason != accounted {
		return reason
	}
	statement := t.statementOf(e, q)
	statement.Rows, statement.Unfinished, statement.Weight = e.Rows, e.Outcome == proxy.Unfinished, weight
	statement.Cancelled = e.Outcome == proxy.Failed
	statement.Skipped = statement.Cancelled || q.isWrite()
	if q.counts && !q.copied && !statement.Skipped {
		statement.FirstRow = countsIn(e.FirstRow)
	}
	if t.readsPrivate(q) {
		return t.withhold(statement, rarity)
	}
	return t.emit(statement, rarity)
}

// isClear reports whether the session's state tells what a query means.
func (t *tap) isClear(q *query) bool {
	if t.now.unclear {
		return false
	}
	if t.lexing == t.now.lexing && (!q.readEarlier || !t.lexingChanged) {
		return true
	}
	// The text may have been read under other rules than now hold.
	return !strings.ContainsFunc(q.text, func(r rune) bool { return r == '\\' || r >= 0x80 })
}

func (t *tap) admit(e *proxy.Execution, q *query) (weight uint32, r rarity, reason skip.Reason) {
	t.hasQueried = true
	hash := (q.hash ^ t.salt) * 0x9e3779b97f4a7c15
	switch weight, r = t.capture.sampler.admit(hash^hash>>32, e.Start, e.Duration); {
	case weight == 0:
		return 0, r, skip.Sampled
	case !t.capture.queue.hasRoom(len(q.text), r):
		return 0, r, skip.QueueFull
	}
	return weight, r, accounted
}

func (t *tap) emit(statement *Statement, r rarity) skip.Reason {
	if !t.capture.queue.pushStatement(statement, r) {
		return skip.QueueFull
	}
	return accounted
}

func (t *tap) statementOf(e *proxy.Execution, q *query) *Statement {
	return &Statement{
		Session: t.fullSession(), SQL: q.withComments(), Params: t.paramsOf(q), SourceTables: cloneOrNil(e.SourceTables),
		Start: e.Start, TransactionStart: t.started, Duration: e.Duration, Prepared: q.prepared, Run: q.run, Rule: e.Mark,
	}
}

// within finds the statement in the text that it was outlined from.
func (q *query) within(sql string) {
	q.before, q.text, q.after = sql[:q.start], sql[q.start:q.end], sql[q.end:]
	if q.next > 0 {
		q.after = sql[q.end:min(q.next-1, len(sql))]
	}
}

// withComments copies the text, and the comments too if they may have tags that say who sent it.
func (q *query) withComments() string {
	const maxCommentBytes = 4096
	if len(q.before)+len(q.after) > maxCommentBytes || (!strings.ContainsAny(q.before, ":=") && !strings.ContainsAny(q.after, ":=")) {
		return strings.Clone(q.text)
	}
	return q.before + q.text + q.after
}

func cloneOrNil(oids []uint32) []uint32 {
	if len(oids) == 0 {
		return nil
	}
	return slices.Clone(oids)
}

// paramsOf copies a query's values.
func (t *tap) paramsOf(q *query) (params []Param) {
	in := t.scan(q.arguments)
	for _, argument := range items(&in) {
		params = append(params, Param{Param: proxy.Param{Value: []byte(argument)}, Expression: true})
	}
	size := 0
	for _, param := range q.bound {
		size += len(param.Value)
	}
	params, values := slices.Grow(params, len(q.bound)), make([]byte, 0, size)
	for _, param := range q.bound {
		from := len(values)
		values = append(values, param.Value...)
		if param.Value = nil; !param.Null {
			param.Value = values[from:len(values):len(values)]
		}
		params = append(params, Param{Param: param})
	}
	for i := range min(len(params), len(q.types)) {
		params[i].Type = q.types[i]
	}
	return params
}

// countsIn copies a row, with NULL for each field that cannot be a count.
func countsIn(row []proxy.Param) (counts []proxy.Param) {
	for _, field := range row {
		if mayBeCount(field) {
			field.Value = bytes.Clone(field.Value)
		} else {
			field.Value, field.Null = nil, true
		}
		counts = append(counts, field)
	}
	return counts
}

func mayBeCount(field proxy.Param) bool {
	const int8OID, int4OID, maxDigits = 20, 23, 19
	switch n := len(field.Value); {
	case field.Null || (field.OID != 0 && field.OID != int8OID && field.OID != int4OID):
		return false
	case field.Binary:
		return n == 4 || (n == 8 && field.Value[0] == 0)
	default:
		return n > 0 && n <= maxDigits && len(bytes.Trim(field.Value, "0123456789")) == 0
	}
}

// copy handles COPY (query) TO, COPY table TO and COPY table FROM.
func (t *tap) copy(e *proxy.Execution, in *sqlscan.Scanner) skip.Reason {
	if in.AcceptMark("(") {
		q := t.queryOf(enclosed(in))
		if q.copied = true; q.verb == utilityVerb {
			return skip.Utility
		}
		return t.followQuery(e, &q)
	}
	in.Accept("binary")
	table := t.readTable(in)
	if !skipTo(in, "from", "to").Is("from") {
		return skip.Utility
	}
	t.record(Inserted, table, e.Rows)
	return skip.Write
}
