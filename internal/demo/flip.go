package demo

import (
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/observe"
)

//go:embed flip.sql
var flipSQL string

// Flip is a query whose plan a change makes slow. Each part is SQL.
type Flip struct{ Setup, Query, Flip, Repair string }

var flipHeading = regexp.MustCompile(`(?m)^-- (\w+)\n`)

// ParseFlip reads the parts below the lines "-- setup", "-- query", "-- flip" and "-- repair".
func ParseFlip(text string) Flip {
	parts, bodies := map[string]string{}, flipHeading.Split(text, -1)
	for i, heading := range flipHeading.FindAllStringSubmatch(text, -1) {
		parts[heading[1]] = strings.TrimSpace(bodies[i+1])
	}
	return Flip{Setup: parts["setup"], Query: parts["query"], Flip: parts["flip"], Repair: parts["repair"]}
}

// TicketsFlip is the demo's.
func TicketsFlip() Flip { return ParseFlip(flipSQL) }

const (
	// flipPause parts the page's executions, of which flipRuns make its latency known.
	flipPause = 25 * time.Millisecond
	flipRuns  = 21
	// flipTimeout gives up on a step of the scene, on a machine too busy to tell the plans apart.
	flipTimeout = 20 * time.Second
)

// pager stands for the webhook of a chat.
type pager struct {
	http.Server
	alerts chan page
}

type page struct{ Event, ID string }

func startPager() (p *pager, url string, _ error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, "", err
	}
	p = &pager{alerts: make(chan page, 100)}
	p.ReadHeaderTimeout = time.Second
	p.Handler = http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var alert page
		if json.NewDecoder(r.Body).Decode(&alert) == nil {
			select {
			case p.alerts <- alert:
			default:
			}
		}
	})
	go func() { _ = p.Serve(listener) }()
	return p, "http://" + listener.Addr().String(), nil
}

// scene is an application that shows one page over and over.
type scene struct {
	*demo
	Flip
	conn  *pgx.Conn
	times []float64
}

// steer shows a plan that flips, its alert, and the rule that brings the latency back.
func (d *demo) steer(ctx context.Context) error {
	d.say("Making a plan flip, while its query runs through the proxy")
	s := &scene{demo: d, Flip: TicketsFlip()}
	if err := execute(ctx, d.direct(), s.Setup); err != nil {
		return err
	}
	return connected(ctx, d.proxied(), func(conn *pgx.Conn) error {
		s.conn = conn
		lines, err := s.play(ctx)
		if err == nil {
			_, err = fmt.Fprint(d.Out, "\nA PLAN FLIPS, AND THE PROXY STEERS IT BACK\n\n", safetext.Lines(strings.Join(lines, "\n")), "\n\n")
		}
		return err
	})
}

func (s *scene) play(ctx context.Context) (lines []string, err error) {
	note := func(label, text string) { lines = append(lines, fmt.Sprintf("%-14s %s", label, text)) }
	if _, err := s.runUntil(ctx, func() bool { return len(s.times) >= flipRuns }); err != nil {
		return nil, err
	}
	usualMS := s.latency()
	// In everyday traffic the good plan is read within seconds. A report has that done now.
	if err := s.client.Wait(ctx); err != nil {
		return nil, err
	}
	if _, err := s.client.Report(ctx, advisor.Request{}); err != nil {
		return nil, err
	}
	if err := execute(ctx, s.direct(), s.Flip.Flip); err != nil {
		return nil, err
	}
	flipped := time.Now()
	var regression *advisor.PlanRegression
	alerted, err := s.runUntil(ctx, func() bool {
		regression = s.alerted(ctx)
		return regression != nil
	})
	slowMS := s.latency()
	note("An import", phrase.Change(usualMS, slowMS)+", for a seller's page of tickets")
	if !alerted {
		note("No alert", "came in time")
		return lines, err
	}
	note("The alert", fmt.Sprintf("after %.1f s: the plan changed, by new %s", time.Since(flipped).Seconds(), regression.Trigger))
	if _, err := s.client.Steer(ctx, regression.ID); err != nil {
		note("No rule", err.Error())
		return lines, nil
	}
	var rule steering.Rule
	if _, err = s.runUntil(ctx, func() bool {
		if reply, err := s.client.Rules(ctx); err == nil && len(reply.Rules) > 0 {
			rule = reply.Rules[0]
		}
		return rule.State == steering.Withdrawn || rule.State == steering.Active
	}); err != nil {
		return nil, err
	}
	// The relay hears of it within a second.
	ready := len(s.times) + 2*flipRuns
	_, err = s.runUntil(ctx, func() bool { return len(s.times) >= ready })
	note("steer "+phrase.ShortID(rule.ID), fmt.Sprintf("%s, with %s; the rule is %s", phrase.Change(slowMS, s.latency()), rule.SettingsText(), rule.State))
	return lines, err
}

// alerted returns the page's regression once the webhook has been told of it.
func (s *scene) alerted(ctx context.Context) *advisor.PlanRegression {
	if len(s.pager.alerts) == 0 {
		return nil
	}
	alert := <-s.pager.alerts
	report, err := s.client.Report(ctx, advisor.Request{Selection: observe.Selection{Database: database, Table: "public.tickets"}})
	if err != nil || len(report.Regressions) == 0 || report.Regressions[0].ID != alert.ID {
		return nil
	}
	return &report.Regressions[0]
}

// runUntil reports whether done came before flipTimeout.
func (s *scene) runUntil(ctx context.Context, done func() bool) (bool, error) {
	for began := time.Now(); time.Since(began) < flipTimeout; time.Sleep(flipPause) {
		start := time.Now()
		if err := s.conn.PgConn().Exec(ctx, s.Query).Close(); err != nil {
			return false, err
		}
		if s.times = append(s.times, 1000*time.Since(start).Seconds()); done() {
			return true, nil
		}
	}
	return false, nil
}

// latency is the median of the latest few.
func (s *scene) latency() float64 {
	const few = 9
	latest := slices.Sorted(slices.Values(s.times[max(len(s.times)-few, 0):]))
	return latest[len(latest)/2]
}
