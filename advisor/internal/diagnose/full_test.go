//go:build full

package diagnose_test

import (
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
)

func TestAVirtualColumnIsItsExpression(t *testing.T) {
	b := start(t, 18, `CREATE TABLE cells (a int, v int GENERATED ALWAYS AS (a % 3) VIRTUAL);
		INSERT INTO cells SELECT i % 30 FROM generate_series(1, 15000) i; ANALYZE cells`)
	for _, query := range []string{"SELECT * FROM cells WHERE v = 1", "SELECT * FROM cells WHERE a = 1 AND v = 1"} {
		d := diagnosis(t, b.examiner(), b.assess(t, b.run(t, query), false))
		planted{cause: diagnose.Expression, fix: "a % 3"}.check(t, d)
		for _, c := range d.Candidates {
			for _, step := range c.Fix {
				if strings.Contains(step.Traits().Key, `"v"`) {
					t.Errorf("a virtual column can have no statistics: %+v", step)
				}
			}
		}
	}
}
