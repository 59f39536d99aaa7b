package compare

import (
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestReadTable(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor),
		`CREATE DOMAIN price AS numeric; CREATE SCHEMA "Shop";
		CREATE TABLE "Shop"."Order ""Items""" ("Unit Price" price, day date, at timestamptz, note text);
		INSERT INTO "Shop"."Order ""Items""" VALUES (1.234, '1970-01-03', '1970-01-01 02:00:01+02'), (1.234, 'infinity', NULL), ('NaN', NULL, NULL);
		CREATE TABLE big (n int) PARTITION BY RANGE (n); CREATE TABLE part PARTITION OF big DEFAULT;
		INSERT INTO big SELECT generate_series(1, 100000);
		CREATE VIEW v AS SELECT 1 AS n`)
	db.Conn.Run("ALTER DATABASE " + db.Name + " SET DateStyle = 'SQL, MDY'")
	source := func(table, column string) Source {
		return Source{URL: db.URL(), Table: table, Column: column, Sample: 500, Timeout: 20 * time.Second}
	}
	const items = `Shop.Order "Items"`
	denied := source("big", "n")
	denied.URL = db.URLAs(db.NewRole(), db.Server.Addr())
	owner := db.NewRole()
	db.Conn.Run(`CREATE FUNCTION own(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';
		CREATE TABLE coded AS SELECT 7 AS n; CREATE INDEX ON coded ((n + own(1))); ALTER TABLE coded OWNER TO ` + owner.Name)
	asOwner := source("coded", "n")
	asOwner.URL = db.URLAs(owner, db.Server.Addr())
	for want, s := range map[string]Source{
		"decimal 1.234×2":      source(items, "unit price"),
		"date 2×1":             source(`"Shop"."Order ""Items"""`, "day"),
		"timestamp 1000000×1":  source(items, "at"),
		`has type "text"`:      source(items, "note"),
		`choose from ["n"]`:    source("BIG", "m"),
		`no table "big; oops"`: source("big; oops", "n"),
		"cannot be sampled":    source("v", "n"),
		"as the table's owner": source("coded", "n"),
		" 7×1":                 asOwner,
		"SELECT on the table":  denied,
	} {
		if got := describe(ReadTable(t.Context(), s)); !strings.Contains(got, want) {
			t.Errorf("%s, want %s", got, want)
		}
	}

	sample, err := ReadTable(t.Context(), source("big", "n"))
	if err != nil {
		t.Fatal(err)
	}
	if median := sample.Data.Points()[250].Value; sample.Data.Rows() != 500 || len(sample.Notes) != 1 || median < 25_000 || median > 75_000 {
		t.Errorf("%g rows with median %g, notes %q", sample.Data.Rows(), median, sample.Notes)
	}
	if describe(ReadTable(t.Context(), source("big", "n"))) != describe(sample, nil) {
		t.Error("the same seed gave another sample")
	}

	db.Conn.Run("BEGIN; LOCK big")
	if got := describe(ReadTable(t.Context(), source("big", "n"))); !strings.Contains(got, "locked by another session") {
		t.Errorf("a locked table: %s", got)
	}
	hasty := source("big", "n")
	hasty.Timeout = time.Millisecond
	if got := describe(ReadTable(t.Context(), hasty)); !strings.Contains(got, "within 1ms") {
		t.Errorf("a short timeout: %s", got)
	}
}
