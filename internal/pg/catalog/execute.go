package catalog

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

// statementsPerCheck bounds how long a check of the catalog is relied on. A statement
// that runs, and may take long, has a check of its own.
const statementsPerCheck = 32

// checkError is the server's error in a check of the catalog, after which the connection is sound.
type checkError struct{ error }

func (e *checkError) Unwrap() error { return e.error }

// nextGroup returns how many of the statements share the next check.
func nextGroup(statements []vet.Statement) int {
	n := 1
	for n < min(len(statements), statementsPerCheck) && statements[0].Effect() == vet.Plans && statements[n].Effect() == vet.Plans {
		n++
	}
	return n
}

func (c *Cluster) check(ctx context.Context, l *link, statements []vet.Statement) ([]vet.Cleared, error) {
	conn := vet.Connection{Catalog: l.lookUp, Major: l.major(), Login: l.login, Sandbox: c.Database(l.database).disposable.Load()}
	cleared, err := vet.Check(ctx, conn, statements)
	if failed, ok := errors.AsType[*checkError](err); ok {
		return slices.Repeat([]vet.Cleared{{Err: fmt.Errorf("look for clients' code: %w", failed.error)}}, len(statements)), nil
	}
	return cleared, err
}

// execute checks a group of statements and runs those that pass, in the open transaction.
// Then it sends end.
func (c *Cluster) execute(ctx context.Context, l *link, statements []vet.Statement, end string) ([]Result, error) {
	cleared, err := c.check(ctx, l, statements)
	if err != nil {
		return nil, err
	}
	results := make([]Result, len(statements))
	var steps []step
	var places []int
	for i, statement := range statements {
		switch {
		case cleared[i].Err != nil:
			results[i].Err = cleared[i].Err
		case cleared[i].Prepared != nil:
			if results[i], err = c.executePrepared(ctx, l, statement, cleared[i]); err != nil {
				return nil, err
			}
		default:
			steps = append(steps, stepOf(statement, cleared[i]))
			places = append(places, i)
		}
	}
	done, err := l.perform(ctx, steps, end)
	if err != nil {
		return nil, err
	}
	for n, i := range places {
		results[i] = done[n]
		noteUntyped(&results[i], cleared[i].SQL)
	}
	return results, nil
}

func stepOf(statement vet.Statement, cleared vet.Cleared) step {
	s := step{timeout: statement.Timeout(), keep: statement.Effect() == vet.Changes}
	s.sql = cleared.Explain + cleared.SQL + ownMark
	s.types = withTexts(cleared.SQL, cleared.Types)
	for _, value := range cleared.Values {
		s.params = append(s.params, []byte(value))
	}
	if cleared.JIT {
		s.settings = append(s.settings, setting{name: "jit"})
	}
	for _, one := range cleared.Settings {
		// What a step that is kept sets would last, unless baseSettings overrides it.
		if !s.keep || lasting[strings.ToLower(one.Name)] {
			s.settings = append(s.settings, set(one.Name, one.Value))
		}
	}
	if statement.Effect() == vet.Plans {
		s.settings = append(s.settings, set("lock_timeout", milliseconds(planLockTimeout)))
	}
	if statement.Effect() <= vet.Reads {
		s.settings = append(s.settings, set("transaction_read_only", "on"))
	}
	return s
}

var lasting = map[string]bool{"search_path": true, "timezone": true, "datestyle": true, "intervalstyle": true}

// A few places, such as the arguments of a function that takes any type, accept a bare
// string but no parameter of unknown type. Vetting knows the usual ones, and the server's
// error teaches the rest: untyped has the parameters that must be text, by statement.
var (
	untyped, _  = lru.New[uint64, []int](4096)
	paramNumber = regexp.MustCompile(`\$(\d+)`)
)

const (
	indeterminateDatatype = "42P18"
	// maxRetyped bounds the attempts at one statement.
	maxRetyped = 8
)

func withTexts(sql string, types []uint32) []uint32 {
	numbers, _ := untyped.Get(xxhash.Sum64String(sql))
	types = slices.Clone(types)
	for _, n := range numbers {
		if n >= 1 && n <= len(types) && types[n-1] == 0 {
			types[n-1] = pgtype.TextOID
		}
	}
	return types
}

func noteUntyped(result *Result, sql string) {
	if SQLState(result.Err) != indeterminateDatatype {
		return
	}
	match := paramNumber.FindStringSubmatch(result.Err.Error())
	key := xxhash.Sum64String(sql)
	numbers, _ := untyped.Get(key)
	if match == nil || len(numbers) >= maxRetyped {
		return
	}
	if n, _ := strconv.Atoi(match[1]); !slices.Contains(numbers, n) {
		untyped.Add(key, append(slices.Clip(numbers), n))
	}
	result.again = true
}

// inGroups runs statements a group at a time, and again those whose parameters need other types.
func inGroups(statements []vet.Statement, run func([]vet.Statement) ([]Result, error)) ([]Result, error) {
	results := make([]Result, 0, len(statements))
	for len(results) < len(statements) {
		rest := statements[len(results):]
		done, err := run(rest[:nextGroup(rest)])
		if err != nil {
			return nil, err
		}
		for i := range done {
			for attempt := 0; done[i].again && attempt < maxRetyped; attempt++ {
				again, err := run(rest[i : i+1])
				if err != nil {
					return nil, err
				}
				done[i] = again[0]
			}
		}
		results = append(results, done...)
	}
	return results, nil
}

// newStatementName is random, as a pooler's backend may hold what another connection left.
func newStatementName() string { return "pgfeedback_" + strconv.FormatUint(rand.Uint64(), 36) }

// Vet says of each statement why the observer would refuse it now, and runs none.
func (d *Database) Vet(ctx context.Context, statements ...vet.Statement) ([]Result, error) {
	return inGroups(statements, func(group []vet.Statement) ([]Result, error) {
		return d.visit(ctx, visitOptions{requested: true}, func(ctx context.Context, l *link) (results []Result, _ error) {
			cleared, err := d.cluster.check(ctx, l, group)
			if err != nil {
				return nil, err
			}
			for _, one := range cleared {
				results = append(results, Result{Err: one.Err})
			}
			_, err = l.perform(ctx, nil, rollback)
			return results, err
		})
	})
}

// Do vets statements against the catalog as it is now, and runs them read-only, each as
// its client's own login if there is one. It returns a Result for each: one that is
// refused or fails does not stop the rest. The error is for a failure of the connection.
func (d *Database) Do(ctx context.Context, statements ...vet.Statement) ([]Result, error) {
	results := make([]Result, len(statements))
	places := map[string][]int{}
	for i, statement := range statements {
		switch {
		case statement.Err() != nil:
			results[i].Err = statement.Err()
		case statement.Effect() > vet.Reads:
			results[i].Err = fmt.Errorf("%w: it writes or locks rows", vet.ErrNotAllowed)
		default:
			login := d.cluster.loginOf(statement.Logins())
			places[login] = append(places[login], i)
		}
	}
	for login, members := range places {
		own := make([]vet.Statement, len(members))
		for n, i := range members {
			own[n] = statements[i]
		}
		done, err := inGroups(own, func(group []vet.Statement) ([]Result, error) {
			return d.visit(ctx, visitOptions{login: login, requested: group[0].Effect() != vet.Plans}, func(ctx context.Context, l *link) ([]Result, error) {
				return d.cluster.execute(ctx, l, group, rollback)
			})
		})
		if lost, ok := errors.AsType[*ConnectError](err); ok && login != "" && ctx.Err() == nil {
			// The observer's own connection may well be sound.
			done = slices.Repeat([]Result{{Err: &LoginError{Role: login, Reason: lost.Reason()}}}, len(own))
		} else if err != nil {
			return nil, err
		}
		for n, i := range members {
			results[i] = done[n]
		}
	}
	return results, nil
}
