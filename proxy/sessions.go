package proxy

import (
	"slices"
	"time"
)

// Session tells which client a backend serves. User, Database and Application
// are the client's own text.
type Session struct {
	// Client is the client's address, by the PROXY protocol where that is used.
	Client string `json:"client"`
	// Via is the address of the load balancer that named the client.
	Via      string `json:"via,omitempty"`
	User     string `json:"user"`
	Database string `json:"database"`
	// Application is the application_name of the startup packet.
	Application string `json:"application"`
	// TLS says that the client's leg is encrypted.
	TLS bool `json:"tls"`
	// Server is the address of the upstream host.
	Server string `json:"server"`
	// BackendPID is the pid in that host's pg_stat_activity, unless it is a pooler.
	BackendPID uint32    `json:"backend_pid"`
	Since      time.Time `json:"since"`
}

// Sessions returns the sessions that the server has accepted, oldest first.
func (s *Server) Sessions() []Session {
	s.mu.Lock()
	all := make([]Session, 0, len(s.sessions))
	for _, description := range s.sessions {
		if description != nil {
			all = append(all, *description)
		}
	}
	s.mu.Unlock()
	slices.SortFunc(all, func(a, b Session) int { return a.Since.Compare(b.Since) })
	return all
}

// list makes an accepted session appear in Sessions.
func (s *session) list(startup Startup) {
	key := fields{rest: []byte(s.key)}
	description := &Session{
		Client: s.addr.String(), User: startup.User, Database: startup.Database, TLS: s.client.tls != nil,
		Server: s.route.address, BackendPID: key.uint32(), Since: time.Now(),
	}
	if s.addr.Network() == "unix" {
		description.Client = "[local]" // as in PostgreSQL's log
	} else if peer := s.client.socket.RemoteAddr().String(); peer != description.Client {
		description.Via = peer
	}
	for _, setting := range startup.Settings {
		if setting.Name == "application_name" {
			description.Application = setting.Value[:min(len(setting.Value), maxName)]
		}
	}
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	s.server.sessions[s] = description
}
