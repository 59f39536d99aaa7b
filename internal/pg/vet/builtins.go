package vet

import (
	_ "embed"
	"fmt"
	"strings"
)

// firstUserOID is FirstNormalObjectId: all below it was made by initdb.
const firstUserOID = 16384

//go:embed builtins.txt
var builtinsFile string

var safeBuiltins = words(builtinsFile)

// words reads names that are separated by white space. A line that starts with # is a comment.
func words(text string) map[string]bool {
	set := map[string]bool{}
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		for word := range strings.FieldsSeq(line) {
			set[word] = true
		}
	}
	return set
}

// These are what WriteStatistics and ValidateInput may call besides.
var (
	statisticsWriters = words("pg_restore_attribute_stats pg_restore_relation_stats pg_clear_attribute_stats")
	inputValidators   = words("pg_input_is_valid")
)

// refuseBuiltin gives the reason for a built-in function that is not listed.
func refuseBuiltin(name string) error {
	reason := ErrClientCode
	if aboutSession(name) {
		reason = ErrSessionState
	}
	return fmt.Errorf("%w: function %s", reason, name)
}

var sessionFunctions = words("currval getpgusername lastval nextval session_user set_config setseed setval system_user")

func aboutSession(function string) bool {
	for _, prefix := range []string{"current_", "has_", "inet_client_", "pg_", "txid_"} {
		if strings.HasPrefix(function, prefix) {
			return !strings.HasPrefix(function, "pg_input_")
		}
	}
	return sessionFunctions[function]
}

var randomFunctions = words("array_sample array_shuffle clock_timestamp gen_random_uuid random random_normal timeofday uuidv4 uuidv7")

// DrawsAtRandom reports a listed function whose result differs from call to call.
func DrawsAtRandom(function string) bool { return randomFunctions[function] }
