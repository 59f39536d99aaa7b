package natstest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// nodeVariable turns any program that imports this package into the node that it describes.
const nodeVariable = "NATSTEST_NODE"

func init() {
	if description := os.Getenv(nodeVariable); description != "" {
		if err := runNode(description); err != nil {
			log.Fatal("NATS node: ", err)
		}
		os.Exit(0)
	}
}

// runNode returns when its standard input ends, as it does however the parent ends.
func runNode(description string) error {
	var p plan
	if err := json.Unmarshal([]byte(description), &p); err != nil {
		return err
	}
	node, err := server.NewServer(p.options())
	if err != nil {
		return err
	}
	node.Start()
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

// Processes is a cluster whose nodes are child processes: they can be killed
// outright, and their CPU time is not the caller's.
type Processes struct {
	plans []plan
	nodes []*exec.Cmd
}

// StartProcesses runs that many nodes, with their data below dir, and returns once JetStream answers.
func StartProcesses(ctx context.Context, dir string, nodes int) (*Processes, error) {
	plans, err := planCluster(nodes, func(name string) string { return filepath.Join(dir, name) })
	if err != nil {
		return nil, err
	}
	p := &Processes{plans: plans}
	for _, node := range plans {
		err = errors.Join(err, p.start(node))
	}
	if err == nil {
		err = p.await(ctx, func(ctx context.Context, js jetstream.JetStream) error {
			_, err := js.AccountInfo(ctx)
			return err
		})
	}
	if err != nil {
		p.Close()
		return nil, fmt.Errorf("start NATS: %w", err)
	}
	return p, nil
}

func (p *Processes) start(node plan) error {
	program, programErr := os.Executable()
	description, err := json.Marshal(node)
	if err = errors.Join(programErr, err); err != nil {
		return err
	}
	cmd := exec.Command(program)
	cmd.Env, cmd.Stderr = append(os.Environ(), nodeVariable+"="+string(description)), os.Stderr
	if _, err := cmd.StdinPipe(); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	p.nodes = append(p.nodes, cmd)
	return nil
}

// URL lists all the nodes.
func (p *Processes) URL() string { return clientURL(p.plans) }

// KillLeader sends SIGKILL to the node that leads a stream, once the others have its messages.
func (p *Processes) KillLeader(ctx context.Context, stream string) error {
	return p.await(ctx, func(ctx context.Context, js jetstream.JetStream) error {
		found, err := js.Stream(ctx, stream)
		if err != nil {
			return err
		}
		group := found.CachedInfo().Cluster
		leader := slices.IndexFunc(p.plans, func(node plan) bool { return node.Name == group.Leader })
		if leader < 0 || slices.ContainsFunc(group.Replicas, func(peer *jetstream.PeerInfo) bool { return !peer.Current }) {
			return errors.New("the stream has no leader, or a replica is behind")
		}
		return p.nodes[leader].Process.Kill()
	})
}

// Close kills the nodes.
func (p *Processes) Close() {
	for _, node := range p.nodes {
		_ = node.Process.Kill()
		_ = node.Wait()
	}
}

// await repeats a request until it succeeds.
func (p *Processes) await(ctx context.Context, request func(context.Context, jetstream.JetStream) error) error {
	conn, err := nats.Connect(p.URL(), nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond))
	if err != nil {
		return err
	}
	defer conn.Close()
	js, err := jetstream.New(conn)
	if err != nil {
		return err
	}
	for deadline := time.Now().Add(timeout); ; time.Sleep(50 * time.Millisecond) {
		attempt, cancel := context.WithTimeout(ctx, time.Second)
		err := request(attempt, js)
		if cancel(); err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
	}
}
