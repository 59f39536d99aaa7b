package natstest

import (
	"fmt"
	"net"
	"net/url"
	"strings"

	"github.com/nats-io/nats-server/v2/server"
)

// plan is where one node lives.
type plan struct {
	Name, Dir       string
	Port, RoutePort int
	// Routes are the RoutePorts of all nodes.
	Routes []int
}

func planCluster(nodes int, dirOf func(name string) string) ([]plan, error) {
	var ports []int
	for range 2 * nodes {
		listener, err := net.Listen("tcp", host+":0")
		if err != nil {
			return nil, err
		}
		defer listener.Close()
		ports = append(ports, listener.Addr().(*net.TCPAddr).Port)
	}
	var plans []plan
	for i := range nodes {
		name := fmt.Sprintf("node%d", i)
		plans = append(plans, plan{Name: name, Dir: dirOf(name), Port: ports[i], RoutePort: ports[nodes+i], Routes: ports[nodes:]})
	}
	return plans, nil
}

func (p plan) options() *server.Options {
	opts := &server.Options{
		ServerName: p.Name, Host: host, Port: p.Port, NoLog: true, NoSigs: true,
		JetStream: true, StoreDir: p.Dir, JetStreamMaxStore: 16 << 30,
	}
	if len(p.Routes) > 1 {
		opts.Cluster = server.ClusterOpts{Name: "test", Host: host, Port: p.RoutePort}
		for _, port := range p.Routes {
			opts.Routes = append(opts.Routes, &url.URL{Scheme: "nats", Host: fmt.Sprintf("%s:%d", host, port)})
		}
	}
	return opts
}

func clientURL(plans []plan) string {
	var urls []string
	for _, p := range plans {
		urls = append(urls, fmt.Sprintf("nats://%s:%d", host, p.Port))
	}
	return strings.Join(urls, ",")
}
