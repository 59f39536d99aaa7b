package config

import (
	"errors"
	"fmt"
	"regexp"
	"time"

	"github.com/spf13/pflag"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/fleet"
)

// Fleet holds the settings that only a process with a Role uses.
type Fleet struct {
	fleet.Options
	RelayName string
	// BatchInterval is longer than a lone process's, since the learner syncs its
	// disk for each batch of each relay.
	BatchInterval time.Duration
}

func defaultFleet() Fleet { return Fleet{Options: fleet.DefaultOptions(), BatchInterval: time.Second} }

func (s *Settings) fleetFlags(flags *pflag.FlagSet) {
	f := &s.Fleet
	flags.Var(checked(&f.URL, "URL", fleet.CheckURL), "nats", "a fleet's NATS servers, with commas; user:password@ or token@ may precede a host")
	flags.Var(checked(&f.Cluster, "NAME", fleet.CheckCluster), "fleet-cluster", "name of the PostgreSQL cluster; each has one stream and one learner")
	flags.Var(checked(&f.CredentialsFile, "FILE", nil), "fleet-credentials", "NATS .creds file")
	flags.Var(checked(&f.CAFile, "FILE", nil), "fleet-tls-ca", "authority (PEM) that verifies the NATS servers")
	flags.Var(checked(&f.CertFile, "FILE", nil), "fleet-tls-cert", "client certificate (PEM) for NATS")
	flags.Var(checked(&f.KeyFile, "FILE", nil), "fleet-tls-key", "key (PEM) of that certificate")
	flags.Var(duration(&f.Timeout, 100*time.Millisecond, time.Minute), "fleet-timeout", "silence of a broker before a retry; a relay is dead after twice this")
	flags.Var(checked(&f.RelayName, "NAME", checkRelayName), "fleet-relay-name", "this relay's name in the report; by default the host's")
	flags.Var(duration(&f.BatchInterval, 10*time.Millisecond, capture.Heartbeat), "fleet-batch-interval", "how long a relay gathers executions into one message")
	flags.Var(size(&f.BufferBytes, 64<<10, 1<<34), "fleet-buffer-size", "a relay's memory for batches that wait for the broker")
	flags.Var(size(&f.StreamBytes, 1<<20, 1<<44), "fleet-stream-size", "size of the stream; the oldest batches go first")
	flags.Var(duration(&f.StreamAge, time.Second, 365*24*time.Hour), "fleet-stream-age", "age at which a batch leaves the stream")
	flags.Var(Number(&f.Replicas, 1, 5), "fleet-replicas", "NATS servers that hold a copy of the stream")
}

// A relay's name travels in a header of each message.
var relayName = regexp.MustCompile(`^[\pL\pN_.:@/-]{0,100}$`)

func checkRelayName(name string) error {
	if !relayName.MatchString(name) {
		return errors.New("use up to 100 letters, digits and _ . : @ / -")
	}
	return nil
}

func (s *Settings) validateFleet() error {
	switch {
	case s.Role == Standalone && s.Fleet.URL == "":
		return nil
	case s.Role == Standalone:
		return errors.New("--nats is for a fleet: add --role relay or --role learner, or drop --nats to do both in one process")
	case s.Fleet.URL == "":
		return fmt.Errorf("--role %s needs a broker: add --nats nats://host:4222, or drop --role to relay and learn in one process", s.Role)
	case (s.Fleet.CertFile == "") != (s.Fleet.KeyFile == ""):
		return errors.New("--fleet-tls-cert and --fleet-tls-key go together: give both or neither")
	}
	return s.Fleet.Validate()
}

// FleetOptions are the transport's options, with the log that UseLog made.
func (s *Settings) FleetOptions() fleet.Options {
	opts := s.Fleet.Options
	opts.Logger = s.Observe.Logger
	return opts
}

// CaptureOptions are Capture as the role needs it.
func (s *Settings) CaptureOptions() capture.Options {
	opts := s.Capture
	if s.Role == Relay {
		opts.Name, opts.Interval = s.Fleet.RelayName, s.Fleet.BatchInterval
	}
	return opts
}
