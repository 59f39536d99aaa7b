package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const (
	joinTables = 100
	joinRows   = 2000
	// maxRange is the most values that a range spans.
	maxRange = 40
)

// joinQueries, on each of the tables, make 1,000 normalized queries. None is a key
// lookup, so each needs the planner and the model. They are short, so that the
// proxy's part shows.
var joinQueries = []string{
	"SELECT id, kind FROM {t} WHERE amount BETWEEN :low AND :high",
	"SELECT count(*) FROM {t} WHERE amount >= :low AND amount < :high AND kind = :kind",
	"SELECT id FROM {t} WHERE id BETWEEN :low AND :high AND amount > :low",
	"SELECT kind, count(*) FROM {t} WHERE amount BETWEEN :low AND :high GROUP BY kind",
	"SELECT id, amount FROM {t} WHERE amount > :low ORDER BY amount LIMIT 10",
	"SELECT id FROM {t} WHERE parent BETWEEN :low AND :high AND kind IN (:kind, 1, 2)",
	"SELECT t.id, u.kind FROM {t} t JOIN {u} u ON u.id = t.parent WHERE t.amount BETWEEN :low AND :high",
	"SELECT count(*) FROM {t} t JOIN {u} u ON u.id = t.parent WHERE u.id BETWEEN :low AND :high AND t.kind = :kind",
	"SELECT t.id FROM {t} t WHERE t.id BETWEEN :low AND :high AND EXISTS (SELECT FROM {u} u WHERE u.id = t.parent AND u.kind > :kind)",
	"SELECT t.id, v.amount FROM {t} t JOIN {u} u ON u.id = t.parent JOIN {v} v ON v.id = u.parent WHERE t.id BETWEEN :low AND :high AND t.kind = :kind",
}

func joinTable(n int) string { return fmt.Sprint("item", n%joinTables) }

// joinQuery still has pgbench's variables.
func joinQuery(table, query int) string {
	return strings.NewReplacer("{t}", joinTable(table), "{u}", joinTable(table+1), "{v}", joinTable(table+2)).Replace(joinQueries[query])
}

// joinsLine has a script for each table, since pgbench takes 128 at most.
func joinsLine() line {
	var args []string
	for table := range joinTables {
		args = append(args, "-f", joinTable(table)+".sql")
	}
	return line{name: "joins", clients: 16, queries: 1, pgbench: args, learns: true}
}

func joinScript(table int) string {
	var script strings.Builder
	fmt.Fprintf(&script, "\\set low random(1, %d)\n\\set high :low + random(1, %d)\n\\set kind random(0, 9)\n\\set query random(0, %d)\n",
		joinRows, maxRange, len(joinQueries)-1)
	branch := "if"
	for query := range joinQueries {
		fmt.Fprintf(&script, "\\%s :query = %d\n%s;\n", branch, query, joinQuery(table, query))
		branch = "elif"
	}
	return script.String() + "\\endif\n"
}

func (b *bench) loadJoins(ctx context.Context) error {
	var statements []string
	for table := range joinTables {
		name := joinTable(table)
		if err := os.WriteFile(filepath.Join(b.dir, name+".sql"), []byte(joinScript(table)), 0o600); err != nil {
			return err
		}
		statements = append(statements, fmt.Sprintf(`CREATE TABLE %[1]s AS
			SELECT i AS id, i * 7 %% %[2]d + 1 AS parent, i %% 10 AS kind, i * 13 %% %[2]d AS amount FROM generate_series(1, %[2]d) i;
			ALTER TABLE %[1]s ADD PRIMARY KEY (id); CREATE INDEX ON %[1]s (parent); CREATE INDEX ON %[1]s (amount)`, name, joinRows),
			"VACUUM ANALYZE "+name)
	}
	return b.exec(ctx, statements...)
}
