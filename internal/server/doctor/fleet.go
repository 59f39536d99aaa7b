package doctor

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/relay/fleet"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

func (e *examination) fleet(ctx context.Context) {
	const name = "NATS"
	relay := e.settings.Role == config.Relay
	if parsed, err := catalog.ParseURL(e.settings.Observe.Upstream); relay && err == nil && parsed.Password != "" {
		e.add(Warn, "upstream", "this relay is given a database password, which it never uses", "leave only the host, the port and sslmode in --upstream")
	}
	broker, err := fleet.Survey(ctx, e.settings.FleetOptions(), string(e.settings.Role))
	if err != nil {
		e.add(Fail, name, err.Error(), "check that NATS is up, and --nats, fleet.credentials and fleet.tls_ca")
		return
	}
	e.ok(name, "%s, version %s, accepts this process", broker.Addr, broker.Version)
	if !broker.Encrypted && !config.IsLoopback(broker.Addr) {
		e.add(Warn, name, "statements and their values cross the network without encryption", "give NATS a certificate, and use tls:// in --nats")
	}
	if replicas := e.settings.Fleet.Replicas; !relay && replicas > 1 && !broker.Clustered {
		e.add(Fail, name, fmt.Sprintf("fleet.replicas is %d, but the server is not part of a cluster", replicas), "set fleet.replicas to 1")
	} else if !relay && replicas == 1 && broker.Clustered {
		e.add(Warn, name, "the stream has one copy, so it stops with the server that holds it", "set fleet.replicas to 3")
	}
	e.stream(broker, relay)
}

func (e *examination) stream(broker fleet.Broker, relay bool) {
	const name = "stream"
	switch err := broker.StreamErr; {
	case err == nil:
		e.ok(name, "%s holds %d batches (replicas: %d)", broker.Stream, broker.Batches, broker.Replicas)
	case errors.Is(err, fleet.ErrNoJetStream):
		e.add(Fail, name, err.Error(), "start nats-server with --jetstream and --store_dir")
	case errors.Is(err, fleet.ErrNoStream) && relay:
		e.add(Warn, name, broker.Stream+" does not exist, so this relay will buffer and then drop", "start the learner, with the same fleet.cluster")
	case errors.Is(err, fleet.ErrNoStream):
		e.ok(name, "none yet; serve will create %s", broker.Stream)
	case relay:
		// A relay needs no right to ask.
		e.add(Warn, name, fmt.Sprintf("cannot tell whether %s exists: %v", broker.Stream, err), "run doctor for the learner")
	default:
		e.add(Fail, name, fmt.Sprintf("%s does not answer: %v", broker.Stream, err), "check that most NATS servers are up, and that this user may publish to $JS.API.>")
	}
}
