package fleet

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Broker is what one look at NATS shows.
type Broker struct {
	// Addr is the host and port of the server that answered.
	Addr, Version        string
	Encrypted, Clustered bool
	Stream               string
	// StreamErr is nil if the stream exists, and ErrNoStream or ErrNoJetStream
	// if the server says that it does not.
	StreamErr error
	// Batches and Replicas describe the stream.
	Batches  uint64
	Replicas int
}

// The ways in which a server may say that it has no stream.
var (
	ErrNoStream    = errors.New("the stream does not exist")
	ErrNoJetStream = errors.New("JetStream is not enabled for this server or account")
)

// Survey connects once, as a "relay" or a "learner", and changes nothing.
func Survey(ctx context.Context, opts Options, role string) (Broker, error) {
	l, err := newLink(opts, role)
	if err != nil {
		return Broker{}, err
	}
	l.nats.RetryOnFailedConnect, l.nats.AllowReconnect = false, false
	conn, err := l.nats.Connect()
	if err != nil {
		return Broker{}, fmt.Errorf("connect to NATS: %w", err)
	}
	defer conn.Close()
	_, tlsErr := conn.TLSConnectionState()
	broker := Broker{
		Addr: conn.ConnectedAddr(), Version: conn.ConnectedServerVersion(),
		Encrypted: tlsErr == nil, Clustered: conn.ConnectedClusterName() != "", Stream: opts.stream(),
	}
	js, err := jetstream.New(conn)
	if err != nil {
		return broker, err
	}
	ctx, cancel := context.WithTimeout(ctx, opts.Timeout)
	defer cancel()
	switch stream, err := js.Stream(ctx, broker.Stream); {
	case err == nil:
		broker.Batches, broker.Replicas = stream.CachedInfo().State.Msgs, stream.CachedInfo().Config.Replicas
	case errors.Is(err, jetstream.ErrStreamNotFound):
		broker.StreamErr = ErrNoStream
	case errors.Is(err, nats.ErrNoResponders), errors.Is(err, jetstream.ErrJetStreamNotEnabled), errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount):
		broker.StreamErr = ErrNoJetStream
	default:
		broker.StreamErr = errors.Join(err, conn.LastError())
	}
	return broker, nil
}
