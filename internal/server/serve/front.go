package serve

import (
	"crypto/subtle"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

// contentPolicy lets a page load only this server's own files, and run no inline code.
const contentPolicy = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// front is all that the HTTP address answers.
func (s *Server) front() http.Handler {
	guarded := http.NewServeMux()
	guarded.Handle("GET /metrics", s.metrics())
	guarded.Handle("/internal/", http.NotFoundHandler())
	guarded.HandleFunc("GET "+api.SessionsPath, func(w http.ResponseWriter, r *http.Request) {
		_ = api.WriteJSON(w, api.Sessions{Sessions: s.sessions(r.Context())})
	})
	s.steeringRoutes(guarded)
	guarded.HandleFunc("/", s.askLearner)
	guarded.HandleFunc("POST "+api.WaitPath, func(w http.ResponseWriter, r *http.Request) {
		if err := s.flushAll(r.Context()); err != nil {
			api.WriteError(w, unavailable(fmt.Errorf("not everything that was relayed is stored: %w", err)))
			return
		}
		s.syncSteering(r.Context())
		s.askLearner(w, r)
	})
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", s.healthz)
	mux.HandleFunc("GET /readyz", s.readyz)
	mux.Handle("/", requireToken(s.settings.HTTPToken, s.requireOwnSite(guarded)))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

func (s *Server) askLearner(w http.ResponseWriter, r *http.Request) {
	if s.learner == nil {
		api.WriteError(w, &api.Error{Status: http.StatusNotFound, Message: errNoLearner.Error()})
		return
	}
	s.learner.ServeHTTP(w, r)
}

// hasToken accepts the token as a bearer's, or as the password that a browser asks for.
func hasToken(token string, r *http.Request) bool {
	given, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if _, password, ok := r.BasicAuth(); ok {
		given = password
	}
	return token == "" || subtle.ConstantTimeCompare([]byte(given), []byte(token)) == 1
}

func requireToken(token string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !hasToken(token, r) {
			w.Header().Set("WWW-Authenticate", `Basic realm="pgfeedback: any user name, the token as password"`)
			api.WriteError(w, &api.Error{Status: http.StatusUnauthorized, Message: "the server wants its token: give it with --http-token or PGFEEDBACK_HTTP_TOKEN"})
			return
		}
		next.ServeHTTP(w, r)
	})
}

// requireOwnSite keeps other sites' pages out, whether they ask across origins or
// point a name of theirs at this address.
func (s *Server) requireOwnSite(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !s.knownHost(r):
			api.WriteError(w, &api.Error{Status: http.StatusForbidden, Message: "this server does not go by that host name: add it to --http-hosts"})
		case fromOtherSite(r) && !followsLink(r):
			api.WriteError(w, &api.Error{Status: http.StatusForbidden, Message: "another site may link to the report's pages, but not use its API or change anything"})
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// fromOtherSite goes by both headers, since a browser sends no Origin with most GETs.
func fromOtherSite(r *http.Request) bool {
	if !slices.Contains([]string{"", "same-origin", "none"}, r.Header.Get("Sec-Fetch-Site")) {
		return true
	}
	origin, err := url.Parse(r.Header.Get("Origin"))
	return err != nil || (origin.String() != "" && origin.Host != r.Host)
}

// followsLink reports a browser that opens a page in a tab, which the site with the link
// cannot read. No page changes anything on GET.
func followsLink(r *http.Request) bool {
	opensTab := r.Header.Get("Sec-Fetch-Mode") == "navigate" && r.Header.Get("Sec-Fetch-Dest") == "document"
	return opensTab && r.Method == http.MethodGet && !strings.HasPrefix(r.URL.Path, "/api/")
}

// knownHost accepts any name from a bearer of the token, which no browser adds by itself.
func (s *Server) knownHost(r *http.Request) bool {
	host := (&url.URL{Host: r.Host}).Hostname()
	own, _, _ := net.SplitHostPort(s.settings.HTTP)
	named := func(name string) bool { return name != "" && strings.EqualFold(name, host) }
	if config.IsLoopback(host) || named(own) || slices.ContainsFunc(s.settings.HTTPHosts, named) {
		return true
	}
	return s.settings.HTTPToken != "" && hasToken(s.settings.HTTPToken, r) &&
		(net.ParseIP(host) != nil || strings.HasPrefix(r.Header.Get("Authorization"), "Bearer "))
}
