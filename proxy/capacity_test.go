package proxy

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

func TestCapacityFitsTheOpenFiles(t *testing.T) {
	for _, c := range []struct {
		connections, files int
		want               capacity
	}{
		{10_000, 524_288, capacity{10_000, 1024}},
		{10_000, 20_000, capacity{8944, 1024}},
		{10_000, 1024, capacity{420, 60}},
		{100, 1024, capacity{100, 380}},
		{100, 20, capacity{1, 1}},
	} {
		if got := capacityFor(c.connections, c.files); got != c.want {
			t.Errorf("%d connections, %d files: got %+v, want %+v", c.connections, c.files, got, c.want)
		}
	}
}

const upstreamVariable = "PROXY_TEST_UPSTREAM"

// relayUntilInputEnds is the child process of the test below.
func relayUntilInputEnds(t *testing.T, upstream string) {
	fmt.Println(engine{}.start(t, Options{Upstream: upstream}).addr)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func TestFewOpenFilesRefuseClientsInsteadOfStallingThem(t *testing.T) {
	if upstream := os.Getenv(upstreamVariable); upstream != "" {
		relayUntilInputEnds(t, upstream)
		return
	}
	child := exec.CommandContext(t.Context(), "sh", "-c", `ulimit -n 128 && exec "$@"`, "sh", os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), upstreamVariable+"="+mockURL(mockServer(t, func(conn net.Conn, packet []byte) {
		if packetCode(packet) != cancelRequestCode {
			echo(conn, packet)
		}
	})))
	input, err := child.StdinPipe()
	check(t, err)
	output, err := child.StdoutPipe()
	check(t, err)
	check(t, child.Start())
	defer func() { _, _ = input.Close(), child.Wait() }()
	var addr string
	_, err = fmt.Fscanln(output, &addr)
	check(t, err)

	admitted := 0
	for range 100 {
		conn, err := pgconn.Connect(t.Context(), mockURL(addr)+"&connect_timeout=20")
		if err == nil {
			admitted++
			defer conn.Close(t.Context())
		} else if !strings.Contains(err.Error(), "53300") {
			t.Fatalf("after %d clients: %v", admitted, err)
		}
	}
	if admitted < 20 || admitted > 32 {
		t.Fatalf("%d clients got in", admitted)
	}
}
