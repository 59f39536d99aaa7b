// Package config holds the settings of serve, and fills any command's flags from
// PGFEEDBACK_* variables and a YAML file.
//
// A setting has one name in three spellings: the flag --store-max-size, the
// variable PGFEEDBACK_STORE_MAX_SIZE and the key store.max_size.
package config

import (
	"errors"
	"io"
	"log/slog"
	"math"
	"sync"
	"time"

	"github.com/spf13/pflag"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/teach"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/server/alert"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/proxy"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

// Role is the part that one process plays.
type Role string

// The roles.
const (
	Standalone Role = ""
	Relay      Role = "relay"
	Learner    Role = "learner"
)

// The defaults that several commands share.
const (
	DefaultHTTP    = "127.0.0.1:6480"
	DefaultDataDir = "pgfeedback-data"
)

// Settings are all that serve can be told.
type Settings struct {
	Listen        []string
	HTTP          string
	HTTPToken     string
	HTTPHosts     []string
	Role          Role
	Learning      bool
	TakeOver      bool
	ShutdownDelay time.Duration
	DrainTimeout  time.Duration
	LogLevel      string
	LogFormat     string
	// AlertWebhook is a secret.
	AlertWebhook string
	Steer        SteerMode

	Proxy   proxy.Options
	Capture capture.Options
	// Observe has the upstream and the data directory.
	Observe observe.Options
	Fleet   Fleet
	Advisor advisor.Options
	Teach   teach.Options
}

// Default returns the settings that config.yaml spells out.
func Default() *Settings {
	return &Settings{
		Listen: []string{"127.0.0.1:6432"}, HTTP: DefaultHTTP, Learning: true,
		DrainTimeout: 30 * time.Second, LogLevel: "info", LogFormat: "text", Steer: SteerOff,
		Proxy:   proxy.Options{MaxConnections: 10_000, StartupTimeout: time.Minute, MaxStatementBytes: 1 << 20},
		Capture: capture.DefaultOptions(),
		Observe: observe.DefaultOptions("", DefaultDataDir),
		Fleet:   defaultFleet(),
		Advisor: advisor.DefaultOptions(),
		Teach:   teach.DefaultOptions(),
	}
}

// Flags adds a flag for every setting.
func (s *Settings) Flags(flags *pflag.FlagSet) {
	flags.Var(checked(&s.Observe.Upstream, "URL", checkUpstream), "upstream", "PostgreSQL as a libpq URL or keyword string; its user is the observer")
	flags.Var(checked(&s.HTTP, "ADDR", checkHTTP), "http", "address of the web report, the API, /metrics, /healthz and /readyz")
	flags.Var(checked(&s.HTTPToken, "TOKEN", nil), "http-token", "token for the HTTP address; required beyond loopback")
	flags.Var(checked(&s.Observe.DataDir, "DIR", notEmpty), "data-dir", "directory of the store")
	flags.Var(List(&s.Listen, "ADDR", checkListen), "listen", "where clients connect: host:port or the path of a Unix socket; may be repeated")
	flags.Var(List(&s.HTTPHosts, "NAME", nil), "http-hosts", "further host names under which the web report may be opened")
	flags.Var(Choice(&s.Role, Standalone, Relay, Learner), "role", "play one part of a fleet; by default one process does both")
	flags.BoolVar(&s.Learning, "learning", s.Learning, "observe and learn; false only relays")
	flags.BoolVar(&s.TakeOver, "take-over", s.TakeOver, "take the addresses and the store of the running serve with the same --http, refusing no client")
	flags.Var(duration(&s.ShutdownDelay, 0, time.Hour), "shutdown-delay", "how long after SIGTERM clients are still accepted, while /readyz fails")
	flags.Var(duration(&s.DrainTimeout, 0, 24*time.Hour), "drain-timeout", "how long SIGTERM lets open transactions finish")
	flags.Var(Choice(&s.LogLevel, "debug", "info", "warn", "error"), "log-level", "least severe level that is logged")
	flags.Var(Choice(&s.LogFormat, "text", "json"), "log-format", "form of the log")
	flags.Var(checked(&s.AlertWebhook, "URL", alert.CheckWebhook), "alert-webhook", "where the start and the end of each regression are posted, as JSON that Slack accepts")
	s.fleetFlags(flags)
	s.relayFlags(flags)
	s.learnerFlags(flags)
	s.teachFlags(flags)
	s.steerFlags(flags)
}

func (s *Settings) relayFlags(flags *pflag.FlagSet) {
	flags.Var(checked(&s.Proxy.CertFile, "FILE", nil), "tls-cert", "certificate (PEM) for TLS towards clients; reloaded on SIGHUP")
	flags.Var(checked(&s.Proxy.KeyFile, "FILE", nil), "tls-key", "key (PEM) of that certificate")
	flags.BoolVar(&s.Proxy.RequireTLS, "tls-require", s.Proxy.RequireTLS, "refuse TCP clients that do not use TLS")
	flags.Var(joinedList(&s.Proxy.ProxyProtocolFrom, "CIDR", checkBalancer), "proxy-protocol-from", "load balancers, which must send the PROXY protocol's header; may be repeated")
	flags.Var(Number(&s.Proxy.MaxConnections, 1, 1<<20), "limits-connections", "most client connections")
	flags.Var(duration(&s.Proxy.StartupTimeout, 100*time.Millisecond, time.Hour), "limits-startup-timeout", "time a client has to log in")
	flags.Var(size(&s.Proxy.MaxStatementBytes, 1<<10, 256<<20), "limits-statement-size", "larger statements are relayed unobserved")
	flags.Var(size(&s.Capture.QueueBytes, 1<<20, 1<<34), "limits-queue-size", "memory for executions that wait for the learner")
	flags.Var(Number(&s.Capture.SampleRate, 1, 1e7), "sampling-rate", "executions of hot normalized queries kept a second under overload, which is ten times this rate")
	flags.Var(Number(&s.Capture.SampleBurst, 1, 1e8), "sampling-burst", "executions by which traffic may run ahead before it counts as overload")
}

func (s *Settings) learnerFlags(flags *pflag.FlagSet) {
	observer, model := &s.Observe, &s.Observe.Model
	flags.Var(Number(&observer.Connections, 1, 64), "observer-connections", "most side connections, over all databases")
	flags.Var(Number(&observer.Budget, 0.0001, 4), "observer-budget", "fraction of one server core for EXPLAINs and catalog reads")
	flags.Var(duration(&observer.Timeout, 10*time.Millisecond, time.Minute), "observer-timeout", "limit on each statement of the observer")
	flags.Var(joinedList(&observer.Logins, "URL", checkLogin), "observer-logins", "logins of application roles, whose statements are then planned as themselves; may be repeated")
	flags.Var(Number(&observer.MaxObservations, 1, math.MaxInt32), "store-max-observations", "observations kept; the oldest go first")
	flags.Var(size(&observer.MaxBytes, 64<<10, 1<<40), "store-max-size", "disk space for the observations kept, room for compaction included")
	flags.BoolVar(&observer.HideValues, "store-hide-values", observer.HideValues, "keep statements' values out of the store and the reports")

	var kindNames []string
	for _, kind := range kinds.All() {
		kindNames = append(kindNames, string(kind))
	}
	flags.Var(namedChoice(&model.Kind, "KIND", kindNames...), "model-synopsis", "synopsis that a column's learned distribution is compacted into")
	flags.Var(Number(&model.Budget, 16, 1<<16), "model-budget", "stored numbers for each column")
	flags.Var(Number(&model.Window, 8, 4096), "model-window", "observations kept for each column, column set and join")
	flags.Var(duration(&model.HalfLife, time.Second, 10*365*24*time.Hour), "model-half-life", "age at which feedback counts half")
	flags.Var(Number(&model.CostWeight, 0, 10), "model-cost-weight", "how much more slow executions count")
	flags.Var(Number(&model.ErrorWeight, 0, 10), "model-error-weight", "how much more badly estimated executions count")
	flags.Var(size(&model.MaxBytes, 1<<20, 1<<40), "model-max-memory", "memory for each database's model")

	flags.Var(Number(&s.Advisor.MinQError, 1.1, 1e9), "advisor-min-q-error", "factor by which an estimate must be off to be flagged")
	flags.Var(Number(&s.Advisor.MinRows, 1, 1e15), "advisor-min-rows", "and the number of rows by which it must be off")
	flags.Var(Number(&s.Advisor.MaxShapes, 1, 1e7), "advisor-max-shapes", "normalized queries that are tracked; healthy ones go first")
	flags.Var(Number(&s.Advisor.SampleRows, 1000, 1e9), "advisor-sample-rows", "most rows of one table that report --verify copies")
	flags.Var(size(&s.Advisor.CopyBytes, 0, 1<<44), "advisor-copy-bytes", "most that report --replay copies of one table; 0 is 1 kB for each of --advisor-sample-rows")
	flags.Var(duration(&s.Advisor.VerifyTimeout, time.Second, 24*time.Hour), "advisor-verify-timeout", "limit on all the verifications of one report")
	flags.Var(Number(&s.Advisor.ReplayQueries, 0, 10_000), "advisor-replay-queries", "how many of the costliest queries report --replay runs again; 0 leaves that to their share of the time")
	flags.Var(duration(&s.Advisor.ReplayTimeout, 10*time.Millisecond, 24*time.Hour), "advisor-replay-timeout", "limit on each execution of report --replay")
	flags.Var(duration(&s.Advisor.ReplayTotalTimeout, time.Second, 24*time.Hour), "advisor-replay-total-timeout", "limit on all replaying and timing for one report")
	flags.Var(checked(&s.Advisor.Sandbox, "URL", checkUpstream), "sandbox", "disposable clone in which report --replay tries fixes on the real tables")
}

// Validate checks what no single flag can.
func (s *Settings) Validate() error {
	switch {
	case len(s.Listen) == 0 && s.Role != Learner:
		return errors.New("--listen needs an address")
	case !IsLoopback(s.HTTP) && s.HTTPToken == "":
		return errors.New("--http is beyond loopback, where anybody could read the queries: set --http-token (or PGFEEDBACK_HTTP_TOKEN) too")
	case !s.Learning && s.Role != Standalone:
		return errors.New("--learning=false leaves a fleet nothing to do: drop it or --role")
	case sameDatabase(s.Advisor.Sandbox, s.Observe.Upstream):
		return catalog.ErrNotASandbox
	}
	return errors.Join(s.validateFleet(), s.validateSteer(), s.Proxy.Validate(), s.Capture.Validate(), s.Observe.Validate(), s.Advisor.Validate(), s.Teach.Validate())
}

// sameDatabase goes by the spelling; a replay asks the servers themselves.
func sameDatabase(a, b string) bool {
	if a == "" || b == "" {
		return false
	}
	first, firstErr := catalog.ParseURL(a)
	second, secondErr := catalog.ParseURL(b)
	return firstErr == nil && secondErr == nil && first.Host == second.Host && first.Port == second.Port && first.Database == second.Database
}

// UseLog makes the logger that the settings ask for, and hands it to every part.
func (s *Settings) UseLog(w io.Writer) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(s.LogLevel))
	opts := &slog.HandlerOptions{Level: level}
	logger := slog.New(slog.NewTextHandler(w, opts))
	if s.LogFormat == "json" {
		logger = slog.New(slog.NewJSONHandler(w, opts))
	}
	s.Proxy.Logger, s.Capture.Logger, s.Observe.Logger, s.Advisor.Logger = logger, logger, logger, logger
	return logger
}

// Args spells the settings as flags, which FromArgs reads.
func (s *Settings) Args() []string {
	clone := *s
	var args []string
	clone.flagSet().VisitAll(func(flag *pflag.Flag) {
		values := []string{flag.Value.String()}
		if list, ok := flag.Value.(*listValue); ok {
			values = append([]string{""}, list.items...)
		}
		for _, value := range values {
			args = append(args, "--"+flag.Name+"="+value)
		}
	})
	return args
}

// FromArgs reads flags over the defaults.
func FromArgs(args []string) (*Settings, error) {
	s := Default()
	return s, s.flagSet().Parse(args)
}

// IsSetting reports whether Flags adds a flag of that name.
func IsSetting(name string) bool { return allFlags().Lookup(name) != nil }

var allFlags = sync.OnceValue(func() *pflag.FlagSet { return Default().flagSet() })

func (s *Settings) flagSet() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	s.Flags(flags)
	return flags
}
