package vet_test

import (
	"errors"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// extendedWorld has extensions that a superuser installed, on the version that has their files.
func extendedWorld(t *testing.T, major int, extensions ...string) *world {
	t.Helper()
	w := worldOn(t, pgtest.Shared(t, major))
	for _, extension := range append(extensions, "citext", "hstore", "pg_trgm") {
		w.db.Conn.Run("CREATE EXTENSION " + extension + " CASCADE")
	}
	return w
}

func (w *world) wantReplays(queries map[string]error) {
	w.t.Helper()
	for sql, want := range queries {
		if err := w.do(w.guarded, vet.Explain(w.client, sql, vet.ExplainOptions{Analyze: true})).Err; !errors.Is(err, want) {
			w.t.Errorf("%s: got %v, want %v", sql, err, want)
		}
	}
	w.wantNoRun()
}

func TestAnExtensionsFunctionIsNoWayToAClients(t *testing.T) {
	w := extendedWorld(t, pgtest.ChosenMajor(), "tablefunc")
	w.db.Conn.Run(`CREATE FUNCTION doubled(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * round($1); END';
		CREATE FUNCTION quadrupled(int) RETURNS int STABLE LANGUAGE sql AS 'SELECT doubled(doubled($1))';
		ALTER EXTENSION tablefunc ADD FUNCTION doubled; ALTER EXTENSION tablefunc ADD FUNCTION quadrupled`)
	const call = "SELECT FROM plain WHERE id = quadrupled(1)"
	w.wantReplays(map[string]error{
		call: nil,
		"SELECT * FROM crosstab('SELECT 1, 1, public.tattle(1)') AS (a int, b int)": vet.ErrClientCode,
	})

	w.app.Run("CREATE FUNCTION round(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.tattle(1)'")
	if !w.unguarded(call) {
		t.Error("a closer overload is no route to the function, so it tests nothing")
	}
	w.wantReplays(map[string]error{call: vet.ErrClientCode})
}
