//go:build full

package main

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	compose "github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/types"
	natsserver "github.com/nats-io/nats-server/v2/server"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/natstest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func loadCompose(t *testing.T) *types.Project {
	t.Helper()
	project := must(must(compose.NewProjectOptions([]string{"../../docker-compose.yml"}, compose.WithProfiles([]string{"fleet"}))).LoadProject(t.Context()))
	for name, service := range project.Services {
		for _, port := range service.Ports {
			if port.HostIP != "127.0.0.1" {
				t.Errorf("%s publishes %s beyond loopback", name, port.Published)
			}
		}
		if service.HealthCheck == nil && !strings.HasPrefix(name, "workload") {
			t.Errorf("%s has no health check", name)
		}
	}
	return project
}

// composition runs the services as plain processes. Only their addresses differ:
// renames maps those of the compose network to loopback.
type composition struct {
	t       *testing.T
	project *types.Project
	renames []string
}

// run starts a service, and returns its HTTP address once it is healthy.
func (c *composition) run(name string) string {
	service := must(c.project.GetService(name))
	free := func() string { return fmt.Sprint("127.0.0.1:", must(pgserver.FreePort())) }
	listen, web := free(), free()
	c.renames = append(c.renames, name+":6432", listen)
	local := strings.NewReplacer(append([]string{"0.0.0.0:6432", listen, "0.0.0.0:6480", web, "127.0.0.1:6480", web}, c.renames...)...)
	localize := func(words []string) []string { return strings.Split(local.Replace(strings.Join(words, "\n")), "\n") }
	for key, value := range service.Environment {
		c.t.Setenv(key, local.Replace(*value))
	}
	c.t.Chdir(c.t.TempDir())
	p := startProcess(c.t, localize(service.Command)...)
	if service.HealthCheck != nil {
		check := localize(service.HealthCheck.Test[1:])
		eventually(c.t, name+" to be healthy", func() bool { return p.hasExited() || exec.Command(check[0], check[1:]...).Run() == nil })
	}
	return web
}

func TestComposeFileAsPlainProcesses(t *testing.T) {
	project := loadCompose(t)
	postgres := pgtest.Start(t, pgserver.Options{Major: 18})
	for _, volume := range project.Services["postgres"].Volumes {
		if volume.Type == types.VolumeTypeBind {
			pgtest.Connect(t, postgres.URL("postgres")).Run(strings.Split(string(must(os.ReadFile(volume.Source))), ";")...)
		}
	}
	if opts := must(natsserver.ConfigureOptions(flag.NewFlagSet("", flag.ContinueOnError), project.Services["nats"].Command, nil, nil, nil)); !opts.JetStream {
		t.Error("NATS runs without JetStream")
	}
	c := &composition{t: t, project: project, renames: []string{"postgres:5432", postgres.Addr(), "nats://nats:4222", natstest.Start(t, 1).URL()}}
	alone, learner := c.run("pgfeedback"), c.run("learner")
	for _, name := range []string{"relay-a", "relay-b", "workload", "workload-a", "workload-b"} {
		c.run(name)
	}
	for web, relays := range map[string]int{alone: 0, learner: 2} {
		eventually(t, "findings and busy relays at "+web, func() bool {
			report := jsonLines[advisor.Report](t, mustCall(t, "report", "--http", web, "--wait", "--format", "json"))[0]
			busy := 0
			for i := 0; report.Status.Fleet != nil && i < len(report.Status.Fleet.Relays); i++ {
				if report.Status.Fleet.Relays[i].Executions > 20 {
					busy++
				}
			}
			// The shop's other misestimates are inside their plans, and take a replay.
			return len(report.Findings) >= 2 && busy == relays
		})
		if page := must(exec.Command("curl", "--silent", "--noproxy", "*", "--user", "anybody:demo", "http://"+web).Output()); !strings.Contains(string(page), "What to do") {
			t.Errorf("the web report at %s: %s", web, page)
		}
	}
	checkAlertRules(t, alone, learner)
}
