//go:build full

package logfile

import (
	"strconv"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestAgainstEachMajor(t *testing.T) {
	for _, major := range pgtest.Majors {
		t.Run(strconv.Itoa(major), func(t *testing.T) { testServer(t, major) })
	}
}
