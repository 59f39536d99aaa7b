// Package natstest runs NATS servers with JetStream on loopback, for tests and benchmarks.
package natstest

import (
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

const (
	host    = "127.0.0.1"
	timeout = time.Minute
)

// Cluster is one server or several, inside a test. Nodes keep their ports and data across restarts.
type Cluster struct {
	t       testing.TB
	url     string
	options []*server.Options
	nodes   []*server.Server
}

// Start runs that many nodes until the test ends, each with its options as
// configure leaves them.
func Start(t testing.TB, nodes int, configure ...func(*server.Options)) *Cluster {
	t.Helper()
	plans, err := planCluster(nodes, func(string) string { return t.TempDir() })
	if err != nil {
		t.Fatal(err)
	}
	c := &Cluster{t: t, url: clientURL(plans), nodes: make([]*server.Server, nodes)}
	for _, p := range plans {
		opts := p.options()
		for _, change := range configure {
			change(opts)
		}
		c.options = append(c.options, opts)
	}
	t.Cleanup(func() {
		for i := range nodes {
			c.Kill(i)
		}
	})
	for i := range nodes {
		c.Restart(i)
	}
	c.await("JetStream has a leader", func(node *server.Server) bool {
		return nodes == 1 || (node.JetStreamIsLeader() && len(node.JetStreamClusterPeers()) == nodes)
	})
	return c
}

// URL lists all the nodes.
func (c *Cluster) URL() string { return c.url }

// Kill stops a node without the lame-duck period in which it would hand its clients over.
func (c *Cluster) Kill(i int) {
	if node := c.nodes[i]; node != nil {
		c.nodes[i] = nil
		node.Shutdown()
		node.WaitForShutdown()
	}
}

// Restart starts a node that is down.
func (c *Cluster) Restart(i int) {
	c.t.Helper()
	node, err := server.NewServer(c.options[i].Clone())
	if err != nil {
		c.t.Fatal(err)
	}
	c.nodes[i] = node
	if node.Start(); !node.ReadyForConnections(timeout) {
		c.t.Fatalf("NATS node %d did not start", i)
	}
}

// Leader returns the node that leads a stream, once one does.
func (c *Cluster) Leader(stream string) int {
	c.t.Helper()
	return c.await(stream+" has a leader", func(node *server.Server) bool {
		return node.JetStreamIsStreamLeader(server.DEFAULT_GLOBAL_ACCOUNT, stream)
	})
}

func (c *Cluster) await(what string, holds func(*server.Server) bool) int {
	c.t.Helper()
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if i := slices.IndexFunc(c.nodes, func(node *server.Server) bool { return node != nil && holds(node) }); i >= 0 {
			return i
		}
	}
	c.t.Fatalf("timed out waiting until %s", what)
	return -1
}
