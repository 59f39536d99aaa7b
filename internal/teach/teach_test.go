package teach

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/rig"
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
