package proxy

import "sync/atomic"

// Stats describe a Server. All but Active and UpstreamDown only grow.
type Stats struct {
	// Active is the number of sessions now, those still authenticating included.
	Active int64
	// Accepted counts the connections taken from the listeners.
	Accepted int64
	// Rejected counts the clients that the proxy itself turned away: over the
	// limit, without required TLS, too slow to start, or not speaking the protocol.
	Rejected int64
	// UpstreamErrors counts the clients for which no server could be reached.
	UpstreamErrors int64
	// UpstreamDown says that the latest attempt to reach a server failed.
	UpstreamDown bool
	// Cancels counts the cancel requests that were forwarded.
	Cancels int64
	// BytesFromClients and BytesFromServer count what was relayed after the
	// first authentication request, before encryption.
	BytesFromClients, BytesFromServer int64
	// TapPanics counts the panics of the Observer and its Taps.
	TapPanics int64
	// Unobserved counts the sessions that an Observer missed in whole or part:
	// replication, a nil or panicking Tap, or an exchange that could not be followed.
	Unobserved int64
	// Unchallenged counts the clients from beyond loopback that the server let
	// in without asking for credentials.
	Unchallenged int64
}

type counters struct {
	active, accepted, rejected, upstreamErrors, cancels atomic.Int64
	fromClients, fromServer                             atomic.Int64
	tapPanics, unobserved, unchallenged                 atomic.Int64
	upstreamDown                                        atomic.Bool
}

// Stats returns the current counters.
func (s *Server) Stats() Stats {
	c := &s.counters
	return Stats{
		Active:           c.active.Load(),
		Accepted:         c.accepted.Load(),
		Rejected:         c.rejected.Load(),
		UpstreamErrors:   c.upstreamErrors.Load(),
		UpstreamDown:     c.upstreamDown.Load(),
		Cancels:          c.cancels.Load(),
		BytesFromClients: c.fromClients.Load(),
		BytesFromServer:  c.fromServer.Load(),
		TapPanics:        c.tapPanics.Load(),
		Unobserved:       c.unobserved.Load(),
		Unchallenged:     c.unchallenged.Load(),
	}
}
