package config

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
)

// foreignVariable matches the variables under our prefix that are no settings.
var foreignVariable = regexp.MustCompile(`^PGFEEDBACK_(` + strings.Join([]string{
	// The demo's and the tests'.
	`POSTGRES_(BIN|DIR)`, `NODE_DIR`, `TEST_.*`,
	// What scripts and images call the program by.
	`BIN(ARY)?`, `VERSION`, `IMAGE`,
	// For a service named pgfeedback or pgfeedback-…, Kubernetes sets those of
	// https://kubernetes.io/docs/concepts/services-networking/service/#environment-variables,
	`(.+_)?SERVICE_(HOST|PORT(_.+)?)`, `(.+_)?PORT(_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?)?`,
	// and a link of Docker's these as well.
	`NAME`, `ENV_.*`,
}, "|") + `)$`)

// checkVariables reports every PGFEEDBACK_* variable that stands for none of the
// names. It repeats no value, which may be a password.
func checkVariables(names []string) (errs []error) {
	known := []string{Variable("config")}
	for _, name := range names {
		known = append(known, Variable(name))
	}
	for _, assignment := range os.Environ() {
		variable, value, _ := strings.Cut(assignment, "=")
		if value == "" || !strings.HasPrefix(variable, Variable("")) || slices.Contains(known, variable) || foreignVariable.MatchString(variable) {
			continue
		}
		errs = append(errs, fmt.Errorf("unknown variable %+q; did you mean %s? Correct or unset it", variable, nearest(strings.ToUpper(variable), known)))
	}
	return errs
}
