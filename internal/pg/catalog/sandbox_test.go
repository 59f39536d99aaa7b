package catalog

import (
	"errors"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// asSandbox returns the name of the database that would take changes.
func (s *site) asSandbox(url string) (string, error) {
	sandbox, err := OpenSandbox(s.t.Context(), url, s.cluster)
	if err != nil {
		return "", err
	}
	defer sandbox.Close()
	clone, err := sandbox.CloneOf(s.t.Context(), s.db)
	if err != nil {
		return "", err
	}
	return clone.Name, nil
}

func (s *site) wantSandbox(url, database string) {
	s.t.Helper()
	if name, err := s.asSandbox(url); name != database {
		s.t.Errorf("got database %q and %v, want %s", name, err, database)
	}
}

// wantNoSandbox returns the statement that the refusal asks for, if it does.
func (s *site) wantNoSandbox(url, reason string) (mark string) {
	s.t.Helper()
	_, err := s.asSandbox(url)
	if !errors.Is(err, ErrNotASandbox) || !strings.Contains(err.Error(), reason) {
		s.t.Fatalf("got %v, want a refusal with %q", err, reason)
	}
	_, mark, _ = strings.Cut(err.Error(), "run there: ")
	return mark
}

func TestADatabaseInUseIsNoSandbox(t *testing.T) {
	s := newSite(t)
	other := pgtest.NewDatabase(t, s.Server)
	s.wantSandbox(other.URL(), other.Name)

	pgtest.Connect(t, other.URLAs(other.NewRole(), s.Server.Addr()))
	other.Conn.Run(s.wantNoSandbox(other.URL(), "other sessions"))
	s.wantSandbox(other.URL(), other.Name)

	s.cluster.NoteClients(other.Name)
	if mark := s.wantNoSandbox(other.URL(), "clients use it"); mark != "" {
		t.Errorf("a mark is offered: %s", mark)
	}
	s.Conn.Run("COMMENT ON DATABASE " + s.Name + " IS '" + sandboxMark + "'")
	s.wantNoSandbox(s.URL(), "upstream itself")
}
