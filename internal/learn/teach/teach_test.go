package teach

import (
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func asJSON[T any](v T) string {
	encoded, _ := json.Marshal(v)
	return string(encoded)
}

func wantRefusal(t *testing.T, err error, parts ...string) {
	t.Helper()
	_, refused := errors.AsType[Refusal](err)
	for _, part := range parts {
		if !refused || !strings.Contains(err.Error(), part) {
			t.Errorf("want a refusal with %q, got %v", part, err)
		}
	}
}

func TestWritingWithoutTheMeansSaysWhatIsMissing(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor))
	r := rig.Start(t, db)
	teacher, err := Open(r.Observer, DefaultOptions(), r.Options.Logger)
	if err != nil {
		t.Fatal(err)
	}
	defer teacher.Close()
	_, err = teacher.Apply(t.Context(), observe.Selection{Database: db.Name})
	if db.Server.Major() < 18 {
		wantRefusal(t, err, "PostgreSQL 18", "pgfeedback report")
	} else {
		wantRefusal(t, err, "--teach-upstream", "GRANT MAINTAIN")
	}
}

func TestSlowdownNeedsManySlowExecutionsAndALargerSum(t *testing.T) {
	const ms = time.Millisecond
	runs := func(n int, rows int64, d time.Duration) []timing { return slices.Repeat([]timing{{rows, d}}, n) }
	before := slices.Concat(runs(5, 10, 5*ms), runs(5, 1000, 200*ms))
	for _, tc := range []struct {
		name           string
		before, recent []timing
		want           bool
	}{
		{"all slower", before, runs(20, 10, 15*ms), true},
		{"a third much slower", before, slices.Concat(runs(14, 10, 5*ms), runs(6, 10, 100*ms)), true},
		{"too few to tell", before, runs(5, 10, 500*ms), false},
		{"one waited for a lock", before, slices.Concat(runs(19, 10, 5*ms), runs(1, 10, time.Minute)), false},
		{"more rows were asked for", before, runs(20, 5000, 900*ms), false},
		{"the small pay for the large", before, slices.Concat(runs(10, 10, 15*ms), runs(10, 1000, 20*ms)), false},
		{"within the noise", runs(5, 10, ms/10), runs(20, 10, ms), false},
		{"a new shape", nil, runs(20, 10, time.Second), false},
	} {
		if got := slowdown(tc.before, tc.recent, 2); (got != "") != tc.want {
			t.Errorf("%s: got %q", tc.name, got)
		}
	}
}

func TestABusyShapeDoesNotCrowdOutARareOne(t *testing.T) {
	j := newJournal()
	add := func(shape uint64, n int) {
		j.add(observe.Observation{Database: "d", Tables: []string{"public.t"}, Shape: shape, Replay: observe.Replay{Values: []value.Value{{Text: strconv.Itoa(n)}}}})
	}
	add(0, 0)
	add(0, 0)
	for n := range 2 * journalQuestions {
		add(uint64(1+n%200), n)
	}
	executions := j.about("d", "public.t")
	rare := slices.IndexFunc(executions, func(q execution) bool { return q.Shape == 0 })
	if j.count > journalQuestions || len(executions) > tableQuestions || rare < 0 || !executions[rare].repeated {
		t.Errorf("%d questions kept, %d returned, the rare one at %d", j.count, len(executions), rare)
	}
}
