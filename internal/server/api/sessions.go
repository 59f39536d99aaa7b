package api

import (
	"context"

	"github.com/pgfeedback/pgfeedback/proxy"
)

// SessionsPath is the one route that a relay answers, and not its learner.
const SessionsPath = Prefix + "/sessions"

// Sessions is the reply of SessionsPath, oldest first.
type Sessions struct {
	Sessions []proxy.Session `json:"sessions"`
}

// Sessions asks a relay which client each backend serves.
func (c *Client) Sessions(ctx context.Context) (Sessions, error) {
	return get[Sessions](ctx, c, "/sessions", nil)
}
