package capture

import (
	"slices"
	"testing"
)

func TestCommandsThatNeedOthersOutOfTheWay(t *testing.T) {
	for sql, want := range map[string]needs{
		"DROP DATABASE Shop": {alone: []string{"shop"}},
		`/* x */ drop database if exists "Sh""op" (force);`: {alone: []string{`Sh"op`}},
		";DROP DATABASE if":                     {alone: []string{"if"}},
		"CREATE DATABASE template":              {alone: []string{"template1"}},
		"CREATE DATABASE a TEMPLATE DEFAULT":    {alone: []string{"template1"}},
		"CREATE DATABASE a WITH TEMPLATE = 'B'": {alone: []string{"B"}},
		`CREATE DATABASE a OWNER template CONNECTION LIMIT=-1 TEMPLATE "b" OID 7`: {alone: []string{"b"}},
		"ALTER DATABASE a SET TABLESPACE t":                                       {alone: []string{"a"}},
		"ALTER DATABASE a WITH TABLESPACE = t":                                    {alone: []string{"a"}},
		"BEGIN; ALTER DATABASE a RENAME TO b;; alter database c rename to a; END": {alone: []string{"a", "c"}},
		"VACUUM (FREEZE) t":                           {quiet: true},
		"BEGIN; LOCK t IN EXCLUSIVE MODE NOWAIT; END": {quiet: true},
		"LOCK t; SELECT 1 FROM t FOR UPDATE NOWAIT":   {},
		"ALTER DATABASE a SET work_mem = '1MB'":       {},
		"SELECT '; DROP DATABASE a' -- ; VACUUM":      {},
		"DROP TABLE database":                         {},
		`DROP DATABASE "a`:                            {},
		"":                                            {},
	} {
		if got := needsOf(sql); !slices.Equal(got.alone, want.alone) || got.quiet != want.quiet {
			t.Errorf("%s: got %+v, want %+v", sql, got, want)
		}
	}
}

func TestOrdinaryStatementsPassWithoutAnAllocation(t *testing.T) {
	c := New(DefaultOptions(), &memorySink{})
	sql := []byte("BEGIN; SELECT * FROM databases WHERE id = 7; COMMIT")
	if n := testing.AllocsPerRun(100, func() { c.Hold("shop", sql) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzNeeds(f *testing.F) {
	f.Add(`;CREATE DATABASE a CONNECTION LIMIT = -1 TEMPLATE U&"\0061"; LOCK t NOWAIT`)
	f.Fuzz(func(t *testing.T, sql string) {
		if need := needsOf(sql); len(need.alone) > 0 && !mentions(sql, "database") {
			t.Errorf("got %+v", need)
		}
	})
}
