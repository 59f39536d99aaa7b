//go:build full

package main

import (
	"strings"
	"testing"
)

// TestTheBaselinesRun keeps both applications and the search over costs running. It asserts no time.
func TestTheBaselinesRun(t *testing.T) {
	for _, c := range []struct {
		app, advice string
		scale       float64
		want        []string
	}{
		{"shop", "hypopg", 0.01, []string{"| poll_queue | 10 |", "| review_search | 1 |"}},
		{"ledger", "expert", 0.001, []string{"| next_held | 1 |", "New indexes: 12,"}},
	} {
		var out strings.Builder
		if err := run(t.Context(), settings{app: c.app, advice: c.advice, scale: c.scale, rounds: 1, major: 15, python: defaultPython()}, &out); err != nil {
			t.Fatal(err)
		}
		for _, want := range c.want {
			if !strings.Contains(out.String(), want) || strings.Contains(out.String(), "New indexes: 0,") {
				t.Errorf("want %q and some index in\n%s", want, &out)
			}
		}
	}
}
