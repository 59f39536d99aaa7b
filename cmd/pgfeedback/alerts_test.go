//go:build full

package main

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

// repository is the top of the checkout, also for a test that changes directory.
var repository = must(filepath.Abs("../.."))

// checkAlertRules holds the example rules to the metrics that the servers have.
func checkAlertRules(t *testing.T, servers ...string) {
	t.Helper()
	var metrics string
	for _, web := range servers {
		reply := must(api.NewClient(web, "demo").Open(t.Context(), http.MethodGet, "/metrics", nil, nil))
		metrics += string(must(io.ReadAll(reply)))
		_ = reply.Close()
	}
	rules := string(must(os.ReadFile(filepath.Join(repository, "deploy/alerts.yml"))))
	for _, name := range regexp.MustCompile(`pgfeedback_\w+`).FindAllString(rules, -1) {
		if !strings.Contains(metrics, "# TYPE "+name+" ") {
			t.Errorf("an alert rule uses %s, which no server has", name)
		}
	}
}
