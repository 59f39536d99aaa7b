package tags

import (
	"maps"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

var examples = map[string]map[string]string{
	`SELECT 1 /*action='index',controller='orders',traceparent='00-5bd66ef5095369c7b0d1f8f4bd33716a-c532cb4098ac3dd2-01'*/;`: {
		"action": "index", "controller": "orders",
	},
	`/* route='%2Forders%2F17%2Flines', name='O\'Neil%%20%3Cb%3E' */ SELECT 1`: {"route": "/orders/:id/lines", "name": "O'Neil <b>"},
	"SELECT 1 /*application:Shop,job:Mail::Digest,pid:77,request_id:abc,line:/app/a.rb:12:in `b, c'*/": {
		"application": "Shop", "job": "Mail::Digest", "line": "/app/a.rb:12:in `b, c'",
	},
	`SELECT /*+ SeqScan(t) */ 1 /*team='pay',at='2026-01-31T12:00:00Z',user_id='u7'*/ /*job:Bill*/`: {"team": "pay", "job": "Bill"},
	`SELECT '/*controller:orders*/', "/*job='x'*/", $$/*job:x*/$$`:                                  {},
	`SELECT 1 /* todo: later */ /*https://example.com*/ /* action: ask first */ /*job='open`:        {},
}

func TestOf(t *testing.T) {
	for sql, want := range examples {
		if got := Of(sql, sqlscan.Options{}).Map(); !maps.Equal(got, want) {
			t.Errorf("%s: %q", sql, got)
		}
	}
	if got := Of(`SELECT 1 /*job='a',email='b',route='c'*/`, sqlscan.Options{}).Only(NamesCode); got != "job=a" {
		t.Errorf("what names code: %q", got)
	}
}

func FuzzOf(f *testing.F) {
	for sql := range examples {
		f.Add(sql)
	}
	f.Add("SELECT /*job='" + strings.Repeat("€", 200) + "'*/")
	f.Fuzz(func(t *testing.T, sql string) {
		set := Of(sql, sqlscan.Options{})
		if len(set.Map()) > maxTags || setOf(set.Map()) != set {
			t.Fatalf("%q", set)
		}
		for key, value := range set.Map() {
			if len(value) > maxValueBytes || !utf8.ValidString(key) || !utf8.ValidString(value) {
				t.Fatalf("%q: %q", key, value)
			}
		}
	})
}
