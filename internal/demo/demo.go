// Package demo shows the whole product on a made-up shop, in a throwaway PostgreSQL.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

const (
	rounds = 96
	// timeout ends the traffic early on a slow machine.
	timeout = 20 * time.Second
	// fixesShown is one for each slow query, which keeps all that the demo prints under 100 lines.
	fixesShown = 4
)

// Options adjust a demo.
type Options struct {
	// Out gets the results, wrapped at Width columns; Log gets the progress.
	Out, Log io.Writer
	Width    int
	// Fix applies the fixes that were measured to be faster, and then shows a plan that flips and is steered.
	Fix bool
	// Keep leaves everything up until the context ends.
	Keep bool
	// Listen and HTTP are the proxy's and the web report's addresses. Without them, a demo that
	// is kept has the usual ports if those are free.
	Listen, HTTP string
}

type demo struct {
	Options
	stage
	began time.Time
}

// Run removes all that it started, however it ends. Like serve.Start it needs a
// program that dispatches serve.LearnerCommand.
func Run(ctx context.Context, opts Options) (err error) {
	d := &demo{Options: opts, began: time.Now()}
	defer func() { err = errors.Join(err, d.close()) }()
	err = d.play(ctx)
	if ctx.Err() != nil {
		return errors.New("interrupted; the demo's server and files are removed")
	}
	if err == nil && d.Keep {
		d.invite()
		<-ctx.Done()
	}
	return err
}

func (d *demo) say(format string, args ...any) {
	fmt.Fprintf(d.Log, "[%4.1fs] %s\n", time.Since(d.began).Seconds(), safetext.Line(fmt.Sprintf(format, args...)))
}

func (d *demo) play(ctx context.Context) error {
	for _, addr := range []string{d.Listen, d.HTTP} {
		if addr == "" {
			continue
		}
		if err := CheckFree(addr); err != nil {
			return fmt.Errorf("the demo cannot use %s: %w", addr, err)
		}
	}
	d.say("Starting a throwaway PostgreSQL")
	if err := d.startPostgres(ctx, d.Log); err != nil {
		return err
	}
	d.say("Stocking a made-up shop in PostgreSQL %d", d.postgres.Major())
	if err := Stock(ctx, d.direct()); err != nil {
		return err
	}
	if err := d.startProxy(ctx, d.Options); err != nil {
		return err
	}
	if err := d.drive(ctx, "Running the shop's queries through the proxy"); err != nil {
		return err
	}
	d.say("Replaying the costliest queries, and timing fixes on copies of the tables")
	report, err := d.client.Report(ctx, advisor.Request{Replay: true})
	if err != nil {
		return err
	}
	if _, err := fmt.Fprint(d.Out, "\n", render.Text(withoutHealthy(report), d.Width, render.Options{Top: fixesShown}), "\n"); err != nil || !d.Fix {
		return err
	}
	if err := d.fix(ctx, report); err != nil {
		return err
	}
	return d.steer(ctx)
}

// withoutHealthy leaves out the list of queries that need no fix, for the lines that it takes.
func withoutHealthy(report *advisor.Report) *advisor.Report {
	short := *report
	short.Queries = slices.DeleteFunc(slices.Clone(report.Queries), func(q advisor.Query) bool {
		return q.State == "" && !slices.ContainsFunc(report.Slow, func(slow advisor.SlowQuery) bool { return slow.ID == q.ID })
	})
	return &short
}

func (d *demo) drive(ctx context.Context, what string) error {
	d.say("%s", what)
	start := time.Now()
	err := Drive(ctx, d.proxied(), func(done int) bool { return done < rounds && time.Since(start) < timeout })
	if err != nil {
		return err
	}
	return d.client.Wait(ctx)
}

func (d *demo) invite() {
	command := "pgfeedback report"
	page := ""
	if d.Fix {
		command += " --state all"
		page = "?state=all"
	}
	if d.server.HTTPAddr() != config.DefaultHTTP {
		command += " --http " + d.server.HTTPAddr()
	}
	fmt.Fprintf(d.Out, "The demo stays up until Ctrl-C.\n  The web report:     http://%s/%s\n  Through the proxy:  psql '%s'\n  In a terminal:      %s\n",
		d.server.HTTPAddr(), page, d.proxied(), command)
}
