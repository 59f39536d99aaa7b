package try

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

const (
	// changeTimeout bounds a copy, an index or an ANALYZE.
	changeTimeout = 3 * time.Minute
	// maxBuilt bounds the indexes that a site keeps from one trial to the next.
	maxBuilt = 64
)

// login is what decides whether two statements can share a session.
type login struct {
	db         *catalog.Database
	user, role string
}

func loginOf(statement *probe.Statement) login {
	if statement.OwnLogin() {
		return login{statement.DB, statement.Session.User, statement.Session.Role}
	}
	return login{db: statement.DB}
}

// site is a session in which fixes are applied. An index is built there once; a trial that
// is not about it drops it, in the transaction that it then rolls back.
type site struct {
	login login
	// client is set where the session has that client's own login.
	client  vet.Client
	session *catalog.Session
	place   place
	// copies is nil in a sandbox.
	copies   *copies.Set
	progress func(string)

	built []builtIndex
	// answers are those of the queries that need not be asked twice, by their SQL.
	answers map[string]answer
	lost    bool
}

type builtIndex struct {
	remedy.Index
	// on is nil in a sandbox.
	on    *copies.Copy
	bytes float64
}

func openSite(ctx context.Context, statement *probe.Statement, sandboxed bool, opts copies.Options) (*site, error) {
	session, err := statement.DB.Session(ctx, catalog.SessionOptions{Client: statement.Client(), Timeout: changeTimeout})
	if err != nil {
		return nil, err
	}
	s := &site{login: loginOf(statement), session: session, progress: opts.Progress, answers: map[string]answer{}}
	if statement.OwnLogin() {
		s.client = statement.Client()
	}
	if !sandboxed {
		s.copies = copies.In(ctx, session, s.client, opts)
		s.place = onCopies{s.copies}
		return s, nil
	}
	// Nothing is committed in a sandbox, so one transaction keeps the indexes.
	s.place = inSandbox{}
	if err := session.Begin(ctx); err != nil {
		session.Close()
		return nil, err
	}
	return s, nil
}

// under applies a fix for the time of some work, which is told the copies that stand for
// the fix's tables. Each time ANALYZE draws anew.
func (s *site) under(ctx context.Context, fix remedy.Fix, work func(copies.Copies) error) (err error) {
	defer func() {
		_, gone := errors.AsType[*catalog.ConnectError](err)
		s.lost = s.lost || gone || (s.copies == nil && errors.Is(err, catalog.ErrInTheWay))
	}()
	in, err := s.ready(ctx, fix)
	if err != nil {
		return err
	}
	statements := s.hide(in, fix)
	changes := fix.Only(func(t remedy.Traits) bool { return t.Table != nil && t.Burden != remedy.AddsIndex })
	for _, step := range changes {
		statements = append(statements, s.changesOf(step, s.place.names(in))...)
	}
	if s.copies == nil {
		changes = fix // a copy has fresh statistics already
	}
	statements = append(statements, s.analyzes(changes, s.place.names(in))...)
	if len(statements) == 0 {
		return work(in)
	}
	if err := s.session.Begin(ctx); err != nil {
		return err
	}
	defer s.session.Rollback()
	if _, err := s.session.Apply(ctx, statements...); err != nil {
		return refusal(err)
	}
	return work(in)
}

// ready does what outlasts a trial: it makes the copies and builds the indexes.
func (s *site) ready(ctx context.Context, fix remedy.Fix) (copies.Copies, error) {
	in, err := s.place.standIns(ctx, fix)
	if err != nil {
		return nil, err
	}
	for _, index := range fix.Indexes() {
		if err := s.build(ctx, in, index); err != nil {
			return nil, err
		}
	}
	for _, step := range fix {
		// To build an index on all rows is to compute its expressions for them.
		t := step.Traits()
		if t.Burden == remedy.AddsIndex && (in == nil || in.Of(t.Table.OID).Whole()) {
			continue
		}
		if err := s.check(ctx, t); err != nil {
			return nil, err
		}
	}
	return in, nil
}

func (s *site) find(in copies.Copies, index remedy.Index) int {
	key := index.Traits().Key
	return slices.IndexFunc(s.built, func(b builtIndex) bool { return b.on == in.Of(index.Table.OID) && b.Traits().Key == key })
}

func (s *site) build(ctx context.Context, in copies.Copies, index remedy.Index) error {
	if s.find(in, index) >= 0 {
		return nil
	}
	s.progress("building an index on " + index.String())
	at := s.place.names(in)
	statements := s.changesOf(index, at)
	if len(index.Expressions()) > 0 && in != nil {
		statements = append(statements, s.analyzes(remedy.Fix{index}, at)...)
	}
	if err := s.session.Begin(ctx); err != nil {
		return err
	}
	if _, err := s.session.Apply(ctx, statements...); err != nil {
		s.session.Rollback()
		return refusal(err)
	}
	if err := s.session.Commit(ctx); err != nil {
		return err
	}
	built := builtIndex{Index: index, on: in.Of(index.Table.OID)}
	for _, m := range index.Table.Leaves() {
		bytes, _ := catalog.Query[float64](ctx, s.session, `SELECT to_json(pg_relation_size($1::text::regclass))`, at.Object(m, m.Schema, index.NameOn(m)))
		built.bytes += bytes
	}
	if built.on != nil {
		built.bytes /= built.on.Fraction
	}
	s.built = append(s.built, built)
	return nil
}

// hide drops the indexes that a trial would see, and that are not of its fix.
func (s *site) hide(in copies.Copies, fix remedy.Fix) (statements []vet.Statement) {
	for _, b := range s.built {
		if b.on == in.Of(b.Table.OID) && fix.Find(b.Index) < 0 {
			statements = append(statements, s.drop(b)...)
		}
	}
	return statements
}

func (s *site) drop(b builtIndex) (statements []vet.Statement) {
	at := s.place.names(copies.Copies{b.on})
	for _, m := range b.Table.Leaves() {
		statements = append(statements, vet.Change(s.client, "DROP INDEX IF EXISTS "+at.Object(m, m.Schema, b.NameOn(m))))
	}
	return statements
}

// tidy keeps the copies and the indexes within their bounds.
func (s *site) tidy(ctx context.Context) {
	for len(s.built) > maxBuilt {
		_, _ = s.session.Apply(ctx, s.drop(s.built[0])...)
		s.built = s.built[1:]
	}
	if s.copies != nil {
		s.copies.Tidy(ctx)
	}
}

// changesOf vets a step's SQL. Its expressions are a client's, and mean what they meant in its session.
func (s *site) changesOf(step remedy.Step, at remedy.Place) (statements []vet.Statement) {
	for _, sql := range step.SQL(at) {
		statements = append(statements, vet.Change(s.clientOf(step.Traits()), sql))
	}
	return statements
}

func (s *site) clientOf(t remedy.Traits) vet.Client {
	client := s.client
	for _, e := range t.Expressions {
		if e.From != nil {
			client = e.From.Client()
		}
	}
	return client
}

func (s *site) analyzes(fix remedy.Fix, at remedy.Place) (statements []vet.Statement) {
	for _, sql := range fix.Analyzes(at) {
		statements = append(statements, vet.Change(s.client, sql))
	}
	return statements
}

// refusal marks an error that the fix would meet on the real table too. The classes are those of
// https://www.postgresql.org/docs/current/errcodes-appendix.html: feature not supported, data
// exception, syntax error or rule violation, limit exceeded, and what a function raises.
func refusal(err error) error {
	state := catalog.SQLState(err)
	if state != "" && state != catalog.InsufficientPrivilege && slices.Contains([]string{"0A", "22", "42", "54", "P0"}, state[:2]) {
		return fmt.Errorf("%w, with SQLSTATE %s", ErrRefused, state)
	}
	return err
}

// place is where the tables of a fix are changed.
type place interface {
	// standIns returns the copies for a fix's tables, or none if the tables themselves take it.
	standIns(ctx context.Context, fix remedy.Fix) (copies.Copies, error)
	names(copies.Copies) remedy.Place
}

type inSandbox struct{}

func (inSandbox) standIns(context.Context, remedy.Fix) (copies.Copies, error) { return nil, nil }
func (inSandbox) names(copies.Copies) remedy.Place                            { return remedy.Sandbox{} }

type onCopies struct{ set *copies.Set }

func (onCopies) names(in copies.Copies) remedy.Place { return in }

func (p onCopies) standIns(ctx context.Context, fix remedy.Fix) (in copies.Copies, err error) {
	for _, index := range fix.Indexes() {
		if missing := index.Missing(); len(missing) > 0 {
			return nil, fmt.Errorf("%s is not installed, and only in a sandbox would pgfeedback install it", missing[0])
		}
	}
	for _, table := range fix.Tables() {
		get := p.set.Copy
		if slices.ContainsFunc(fix.Indexes(), func(index remedy.Index) bool { return index.Table == table && p.needsSample(index) }) {
			get = p.set.Sample
		}
		c, err := get(ctx, table)
		if err != nil {
			return nil, err
		}
		in = append(in, c)
	}
	return in, nil
}

// needsSample reports an index that cannot be built on all rows, or only in minutes: an
// inverted one takes about a second for each 2 MB of its values.
func (p onCopies) needsSample(index remedy.Index) bool {
	const mostBytes = 128 << 20
	var bytes float64
	for _, name := range index.Columns() {
		if column := index.Table.Column(name); column != nil && column.Stats != nil {
			bytes += float64(column.Stats.Width) * index.Table.Sum((*facts.Member).Rows)
		}
	}
	return !p.set.Fits(index.Table) || (index.Method != "btree" && bytes > mostBytes)
}
