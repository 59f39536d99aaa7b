package catalog

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/conninfo"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

func TestLibpqsOwnKeywordsStayOnOurSide(t *testing.T) {
	s := newSite(t)
	url := s.URLAs(s.observer, s.Server.Addr())
	cluster := must(Open(DefaultOptions(url + "&gssencmode=disable&ssl_min_protocol_version=TLSv1.3&keepalives_idle=9&sslcompression=0&fallback_application_name=other")))(t)
	defer cluster.Close()
	must(cluster.Database(s.Name).Server(t.Context()))(t)
	for _, keyword := range []string{"gssencmode=require", "keepalives_idle=soon", "sslcrl=list"} {
		name, _, _ := strings.Cut(keyword, "=")
		if _, err := ParseURL(url + "&" + keyword); err == nil || !strings.Contains(err.Error(), name) || strings.Contains(err.Error(), s.observer.Password) {
			t.Errorf("%s: got %v", keyword, err)
		}
	}
}

func TestALoginThatFailsCostsOnlyItsOwnStatements(t *testing.T) {
	s := newSite(t)
	app := s.NewRole()
	opts := DefaultOptions(s.URLAs(s.observer, s.Server.Addr()))
	opts.Logins = []string{"postgres://" + app.Name + ":wrong@"}
	cluster := must(Open(opts))(t)
	defer cluster.Close()
	results := must(cluster.Database(s.Name).Do(t.Context(), vet.Select(vet.Client{User: app.Name}, "SELECT 1"), vet.Select(vet.Client{}, "SELECT 1")))(t)
	if failed, ok := errors.AsType[*LoginError](results[0].Err); !ok || failed.Role != app.Name || results[1].Err != nil {
		t.Errorf("got %+v", results)
	}
}

func TestEachHostKeepsItsOwnAttempts(t *testing.T) {
	parsed := must(ParseURL("host=a,b,a,a port=1,1,1,2 user=u sslmode=prefer"))(t)
	var got []string
	for _, config := range SplitHosts(&parsed.Config) {
		var tried []string
		for _, attempt := range conninfo.Attempts(config) {
			tried = append(tried, fmt.Sprintf("%s:%d %t", attempt.Host, attempt.Port, attempt.TLSConfig != nil))
		}
		got = append(got, strings.Join(tried, ", "))
	}
	want := []string{"a:1 true, a:1 false, a:1 true, a:1 false", "b:1 true, b:1 false", "a:2 true, a:2 false"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
