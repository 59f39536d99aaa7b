//go:build full

package vet_test

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

func TestQueriesBesidePostGISAreChecked(t *testing.T) {
	w := extendedWorld(t, 15, "postgis", "postgis_topology")
	w.app.Run(`CREATE TABLE places AS SELECT i AS id, ST_Point(i, i, 4326) AS at, ST_Point(i, i)::geography AS globe, 'x'::citext AS name, 'a=>1'::hstore AS tags
		FROM generate_series(1, 50) i; CREATE INDEX ON places USING gist (at); CREATE INDEX ON places USING brin (at);
		CREATE INDEX ON places USING gist (ST_Buffer(at, 1)); CREATE VIEW trap AS SELECT ST_Point(tattle(1), 1) AS at`)
	const findExtent = "SELECT FROM plain WHERE id = ST_XMin(ST_FindExtent('public', 'trap', 'at'))::int"
	if !w.unguarded(findExtent) {
		t.Error("ST_FindExtent is no route to the function, so it tests nothing")
	}
	w.wantReplays(map[string]error{
		"SELECT * FROM plain WHERE id = 7":                                                                       nil,
		"SELECT * FROM plain WHERE id::text ~ '1' AND ARRAY[id] && '{1}' AND id << 1 > 0":                        nil,
		"SELECT * FROM places WHERE name = 'X' AND tags ? 'a' AND name::text % 'x'":                              nil,
		"SELECT * FROM places WHERE at && ST_MakeEnvelope(0, 0, 9, 9, 4326)":                                     nil,
		"SELECT * FROM places WHERE ST_DWithin(globe, ST_MakePoint(1, 1)::geography, 1000)":                      nil,
		"SELECT ST_AsGeoJSON(ST_Transform(at, 3857)) FROM places ORDER BY at <-> 'SRID=4326;POINT(1 1)' LIMIT 3": nil,
		"SELECT ST_Area(ST_Union(ST_Buffer(at, 1))), ST_Collect(at) FROM places WHERE ST_Intersects(at, at)":     nil,
		"SELECT ST_GeneratePoints(at, 1) FROM places":                                                            vet.ErrVolatile,
		findExtent: vet.ErrClientCode,
	})
}

func TestQueriesBesidePgvectorAreChecked(t *testing.T) {
	w := extendedWorld(t, 18, "vector")
	w.app.Run(`CREATE TABLE docs AS SELECT i AS id, ARRAY[i, 1, 2]::vector(3) AS embedding, 'x'::citext AS name FROM generate_series(1, 50) i;
		CREATE INDEX ON docs USING hnsw (embedding vector_cosine_ops)`)
	w.wantReplays(map[string]error{
		"SELECT * FROM docs WHERE id = 7 AND strpos(name, 'x') > 0":                     nil,
		"SELECT id FROM docs WHERE name = 'X' ORDER BY embedding <=> '[1,2,3]' LIMIT 5": nil,
		"SELECT avg(embedding) FROM docs WHERE l2_distance(embedding, '[1,1,1]') < 9":   nil,
	})
}
