package hosts

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// An answer is renewed in the background after renewAge. After trustAge a new
	// client waits for the renewal, so an idle relay need not ask at all.
	renewAge = time.Second
	trustAge = 3 * time.Second
)

// Chooser is a proxy.HostChooser. It stays with a host for as long as that one
// matches, so an old primary that returns writable does not win the clients back.
type Chooser struct {
	url    string
	logger *slog.Logger

	mu    sync.Mutex
	hosts []host
	// answers are the best first; the first of equals is the earlier choice.
	answers  []Answer
	answered time.Time
	renewed  chan struct{} // nil unless hosts are being asked
}

// NewChooser takes a connection string for which Chooses holds. It connects to nothing.
func NewChooser(url string, logger *slog.Logger) (*Chooser, error) {
	c := &Chooser{url: url, logger: logger}
	return c, c.Reload()
}

// Reload reads the password and the certificates again. After an error the old ones stay.
func (c *Chooser) Reload() error {
	all, err := split(c.url)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.hosts) == 0 || chooses(all) {
		c.hosts = all
	}
	return nil
}

// Choose returns the host that matches. If none is known to, it returns those that
// may: a fault of the observer's login must not lock the application out.
func (c *Chooser) Choose(ctx context.Context) []string {
	if renewed := c.renewIfDue(); renewed != nil {
		select {
		case <-renewed:
		case <-ctx.Done():
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	var addresses []string
	for _, answer := range c.answers {
		if answer.Fit != Mismatch {
			addresses = append(addresses, answer.Address)
		}
		if answer.Fit == Matches {
			break
		}
	}
	return addresses
}

// renewIfDue returns what to wait for, if the answers cannot be used as they are.
func (c *Chooser) renewIfDue() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	age := time.Since(c.answered)
	if age > renewAge && c.renewed == nil {
		c.renewed = make(chan struct{})
		go c.renew(c.hosts, c.answers)
	}
	if age > trustAge {
		return c.renewed
	}
	return nil
}

func (c *Chooser) renew(all []host, previous []Answer) {
	var answers []Answer
	var chosen Answer
	if len(previous) > 0 {
		chosen = previous[0]
	}
	// While all is well, only the chosen host is asked.
	if i := slices.IndexFunc(all, func(h host) bool { return h.address == chosen.Address }); i >= 0 && chosen.Fit == Matches {
		answers = []Answer{all[i].ask(context.Background())}
		all = slices.Delete(slices.Clone(all), i, i+1)
	}
	if len(answers) == 0 || answers[0].Fit != Matches {
		answers = append(answers, askAll(context.Background(), all)...)
	}
	rank := func(a Answer) int {
		if a.Address == chosen.Address {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(answers, func(a, b Answer) int { return cmp.Or(cmp.Compare(a.Fit, b.Fit), rank(a)-rank(b)) })

	c.mu.Lock()
	c.answers = answers
	c.answered = time.Now()
	close(c.renewed)
	c.renewed = nil
	c.mu.Unlock()

	switch best := answers[0]; {
	case best.Address == chosen.Address && best.Fit == chosen.Fit:
	case best.Fit <= Fallback:
		c.logger.Info("new clients go to the host that matches target_session_attrs", "host", best.Address)
	default:
		c.logger.Warn("degraded: " + problem(answers))
	}
}

// Problem says why no host is known to match; it is empty if one is, or none was asked yet.
func (c *Chooser) Problem() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.answers) == 0 || c.answers[0].Fit <= Fallback {
		return ""
	}
	return problem(c.answers)
}

// Recheck renews the answers in the background, if they are due.
func (c *Chooser) Recheck() { c.renewIfDue() }

func problem(answers []Answer) string {
	var each []string
	for _, answer := range answers {
		each = append(each, answer.String())
	}
	return "no upstream host is known to match target_session_attrs (" + strings.Join(each, "; ") +
		"); clients try those that did not answer. Finish the failover, or fix the observer's login"
}
