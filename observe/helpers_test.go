package observe_test

import (
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/observe"
)

// storedText is every key and value of the observer's buckets, decompressed.
func storedText(t *testing.T, o *observe.Observer) string {
	t.Helper()
	var all strings.Builder
	for _, bucket := range []store.Bucket{store.Meta, store.Observations, store.Models} {
		err := o.Store().Scan(bucket, "", "", func(entry store.Entry) error {
			value, err := entry.Value()
			all.WriteString(entry.Key() + string(value))
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return all.String()
}

func problemKinds(o *observe.Observer) string {
	var kinds []string
	for _, problem := range o.Status().Problems {
		kinds = append(kinds, problem.Kind)
	}
	return strings.Join(kinds, ",")
}
