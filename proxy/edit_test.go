package proxy

import (
	"bytes"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

// swapper is an Editor that has the server select other words than the client asked for, and hides that.
type swapper struct{ Tap }

type swappers struct{ *recorder }

func (s swappers) Open(startup Startup) Tap { return swapper{s.recorder.Open(startup)} }

func (swapper) Requests(data []byte, _ Backend) []byte {
	if bytes.Contains(data, []byte("panic")) {
		panic("at a request")
	}
	return bytes.ReplaceAll(data, []byte("lower"), []byte("upper"))
}

func (swapper) Replies(data []byte, pass func([]byte, string)) bool {
	if bytes.Contains(data, []byte("ALARM")) {
		panic("at a reply")
	}
	pass(bytes.ReplaceAll(data, []byte("WORD"), []byte("Word")), "")
	return true
}

func TestAnEditorChangesBothDirectionsAndItsPanicEndsOneSession(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		_, url := e.before(t, anyServer(t), Options{Observer: swappers{new(recorder)}})
		for _, fault := range []string{"SELECT 'panic'", "SELECT upper('alarm')"} {
			conn, err := pgconn.Connect(t.Context(), url)
			check(t, err)
			results, err := conn.Exec(t.Context(), "SELECT lower('word')").ReadAll()
			check(t, err)
			if got := string(results[0].Rows[0][0]); got != "Word" {
				t.Errorf("got %q", got)
			}
			err = conn.Exec(t.Context(), fault).Close()
			if reason, ok := errors.AsType[*pgconn.PgError](err); !ok || reason.Code != errEditor.code {
				t.Errorf("%s gives %v", fault, err)
			}
		}
	})
}
