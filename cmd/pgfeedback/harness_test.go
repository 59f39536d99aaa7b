package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// asProgram makes the test binary act as pgfeedback, so that the tests run real
// processes without building one, and under the race detector when they are.
const asProgram = "TEST_AS_PGFEEDBACK"

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	_ = os.Setenv(asProgram, "1")
	// The race detector otherwise sleeps a second at each exit.
	_ = os.Setenv("GORACE", "atexit_sleep_ms=0")
	pgtest.Main(m)
}

// outcome is what one command line did.
type outcome struct {
	stdout, stderr string
	code           int
}

// call runs a command line in this process.
func call(t *testing.T, stdin string, args ...string) outcome {
	t.Helper()
	var stdout, stderr syncBuffer
	code := run(t.Context(), args, strings.NewReader(stdin), &stdout, &stderr)
	return outcome{stdout.String(), stderr.String(), code}
}

// mustCall returns the output of a command line that has to succeed.
func mustCall(t *testing.T, args ...string) string {
	t.Helper()
	got := call(t, "", args...)
	if got.code != 0 {
		t.Fatalf("%v: exit %d: %s", args, got.code, got.stderr)
	}
	return got.stdout
}

// jsonLines decodes a series of JSON values.
func jsonLines[T any](t *testing.T, text string) []T {
	t.Helper()
	var all []T
	for decoder := json.NewDecoder(strings.NewReader(text)); decoder.More(); {
		var one T
		if err := decoder.Decode(&one); err != nil {
			t.Fatalf("%v in %.500s", err, text)
		}
		all = append(all, one)
	}
	return all
}

type syncBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}

// eventually waits for a condition; the limit only keeps a failure from hanging.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// process is a pgfeedback that runs beside the test.
type process struct {
	t      *testing.T
	cmd    *exec.Cmd
	stdout syncBuffer
	log    syncBuffer
	exited chan struct{}
}

func startProcess(t *testing.T, args ...string) *process {
	t.Helper()
	program, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	return startCommand(t, exec.Command(program, args...))
}

func startCommand(t *testing.T, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, exited: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.log
	if err := p.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		// This also waits for a learner, which holds the log's pipe.
		_ = p.cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.end(syscall.SIGKILL)
		if t.Failed() || strings.Contains(p.log.String(), "DATA RACE") {
			t.Errorf("log of %v:\n%s", cmd.Args[1:], p.log.String())
		}
	})
	return p
}

// end sends a signal and returns the exit code.
func (p *process) end(signal syscall.Signal) int {
	_ = p.cmd.Process.Signal(signal)
	<-p.exited
	return p.cmd.ProcessState.ExitCode()
}

// awaitLog returns the groups of the pattern's last match, once there is one.
func (p *process) awaitLog(pattern string) (groups []string) {
	p.t.Helper()
	expression := regexp.MustCompile(pattern)
	eventually(p.t, pattern+" in the log", func() bool {
		exited := p.hasExited()
		for _, groups = range expression.FindAllStringSubmatch(p.log.String(), -1) {
			exited = false
		}
		if exited {
			p.t.Fatalf("it ended without %s in its log", pattern)
		}
		return groups != nil
	})
	return groups
}

func (p *process) hasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// server is a running `pgfeedback serve` in front of a test's database.
type server struct {
	*process
	db                  *pgtest.Database
	addr, http, dataDir string
	upstream            string
	extra               []string
	taken               uint64
}

// startServer begins with an empty store and an observer with the documented
// privileges; extra flags override those.
func startServer(t *testing.T, db *pgtest.Database, extra ...string) *server {
	t.Helper()
	s := &server{db: db, dataDir: t.TempDir(), upstream: db.URLAs(db.NewObserver(), db.Server.Addr()), extra: extra}
	s.start(t)
	return s
}

// start runs serve, again after an end, on the same store and new ports.
func (s *server) start(t *testing.T) {
	t.Helper()
	args := []string{"serve", "--upstream", s.upstream, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--data-dir", s.dataDir, "--observer-budget", "1"}
	s.process = startProcess(t, append(args, s.extra...)...)
	s.awaitServing()
}

func (s *server) awaitServing() {
	s.t.Helper()
	addresses := s.awaitLog(`msg=serving listen="?([^" ]*)"? http=(\S+)`)
	s.addr, s.http = addresses[1], addresses[2]
}

// connect opens a superuser's connection through the proxy.
func (s *server) connect() *pgtest.Conn {
	s.t.Helper()
	return pgtest.Connect(s.t, s.db.URLVia(s.addr))
}

// ask runs a command against the server, with --wait, and returns its output.
func (s *server) ask(command string, args ...string) string {
	s.t.Helper()
	return mustCall(s.t, append([]string{command, "--http", s.http, "--wait"}, args...)...)
}

// take returns the observations that no earlier take has returned.
func (s *server) take() []api.Observation {
	s.t.Helper()
	observations := jsonLines[api.Observation](s.t, s.ask("observations", "--format", "json", "--after", strconv.FormatUint(s.taken, 10)))
	for _, o := range observations {
		s.taken = o.Sequence
	}
	return observations
}

// request returns a reply's status, headers and body; header is pairs of name and value.
func (s *server) request(method, path string, header ...string) (int, http.Header, string) {
	s.t.Helper()
	request, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.http+path, nil)
	if err != nil {
		s.t.Fatal(err)
	}
	for i := 0; i < len(header); i += 2 {
		if request.Header.Set(header[i], header[i+1]); header[i] == "Host" {
			request.Host = header[i+1]
		}
	}
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		s.t.Fatal(err)
	}
	body, err := io.ReadAll(response.Body)
	if err = errors.Join(err, response.Body.Close()); err != nil {
		s.t.Fatal(err)
	}
	return response.StatusCode, response.Header, string(body)
}

// get returns the body of a page that has to be there.
func (s *server) get(path string) string {
	s.t.Helper()
	status, _, body := s.request(http.MethodGet, path)
	if status != http.StatusOK {
		s.t.Fatalf("GET %s: %d %s", path, status, body)
	}
	return body
}

// pairsTable has two columns that always agree, which the planner does not know.
const pairsTable = `CREATE TABLE pairs AS SELECT i AS id, i % 50 AS a, i % 50 AS b FROM generate_series(1, 20000) i;
	ALTER TABLE pairs ADD PRIMARY KEY (id); ANALYZE pairs`

func pairsDatabase(t *testing.T) *pgtest.Database {
	t.Helper()
	return pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), pairsTable)
}
