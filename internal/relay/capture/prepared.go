package capture

import (
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// maxPreparedBytes bounds what one session's PREPAREs may hold.
const maxPreparedBytes = 4 << 20

// preparedStatements are those made by PREPARE. Transactions do not affect them.
type preparedStatements struct {
	byName map[string]*query
	bytes  int
	made   uint64
}

func preparedBytes(q *query) int { return statementBytes + len(q.text) + paramBytes*len(q.types) }

func (p *preparedStatements) remove(name string) {
	if q := p.byName[name]; q != nil {
		p.bytes -= preparedBytes(q)
		delete(p.byName, name)
	}
}

func (p *preparedStatements) clear() { p.byName, p.bytes = nil, 0 }

func (t *tap) prepare(in *sqlscan.Scanner) {
	name, types := t.name(in.Next()), items(in)
	t.prepared.remove(name)
	in.Accept("as")
	q := t.queryOf(strings.Clone(in.Rest()))
	for _, typeName := range types {
		q.types = append(q.types, strings.Clone(typeName))
	}
	if q.verb == utilityVerb || t.prepared.bytes+preparedBytes(&q) > maxPreparedBytes {
		return
	}
	if t.prepared.byName == nil {
		t.prepared.byName = map[string]*query{}
	}
	t.prepared.made++
	q.prepared, q.readEarlier, t.hasQueried = t.identity-t.prepared.made, true, true
	t.prepared.byName[name] = &q
	t.prepared.bytes += preparedBytes(&q)
}

func (t *tap) deallocate(tag string, in *sqlscan.Scanner) {
	if tag == "DEALLOCATE ALL" {
		t.prepared.clear()
	} else {
		t.prepared.remove(t.name(lastToken(in)))
	}
}

func lastToken(in *sqlscan.Scanner) (last sqlscan.Token) {
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		last = token
	}
	return last
}

func (t *tap) execute(e *proxy.Execution, in *sqlscan.Scanner) skip.Reason {
	prepared := t.prepared.byName[t.name(in.Next())]
	if prepared == nil {
		t.followBlindly(e, "")
		return skip.UnknownText
	}
	prepared.run++
	q := *prepared
	q.arguments = in.Rest()
	return t.followQuery(e, &q)
}

// locatePrepared finds the text of a Bind whose statement came from PREPARE.
func (t *tap) locatePrepared(e *proxy.Execution, q *query) bool {
	prepared := t.prepared.byName[view(e.Statement)]
	if prepared == nil {
		return false
	}
	prepared.run++
	*q = *prepared
	q.bound = e.Params
	return len(e.Params) >= q.params
}
