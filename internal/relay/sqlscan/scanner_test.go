package sqlscan

import (
	"flag"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	pg "github.com/pganalyze/pg_query_go/v6"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line may give another
	m.Run()
}

func tokens(text string, opts Options) (all []Token) {
	in := New(text, opts)
	for token := in.Next(); token.Kind != EOF; token = in.Next() {
		all = append(all, token)
	}
	return all
}

func TestValues(t *testing.T) {
	backslashes, sjis, big5 := Options{BackslashQuotes: true}, Options{Encoding: ShiftJIS}, Options{Encoding: DoubleByte}
	for _, c := range []struct {
		text string
		opts Options
		want []string
	}{
		{`Foo "Fo""o" 'it''s' 'a\' x`, Options{}, []string{"foo", `Fo"o`, "it's", `a\`, "x"}},
		{`'a\'b\n' x`, backslashes, []string{"a'b\n", "x"}},
		{`E'\x41\101\u00e9\U0001F600\uD83D\uDE00\q'`, Options{}, []string{"AAé😀😀q"}},
		{"E'a' -- it's\n '\\'b' 'c'", Options{}, []string{"a'b", "c"}},
		{`U&'\0041\+000042\\' U&"d!0061t" UESCAPE '!' x`, Options{}, []string{`AB\`, "dat", "x"}},
		{`$a$ $$ ' $b$ $a$ $$$$ $1 a$b$`, Options{}, []string{` $$ ' $b$ `, "", "$1", "a$b$"}},
		{`B'01' X'fF' /* /* ; */ ' */ 1..2 1e-3 .5 0x1F 1_000`, Options{}, []string{"b01", "xfF", "1", "..", "2", "1e-3", ".5", "0x1F", "1_000"}},
		{`a=-1 @-1 <--x`, Options{}, []string{"a", "=", "-", "1", "@-", "1", "<"}},
		{strings.Repeat("É", 40), Options{}, []string{strings.Repeat("É", 31)}},
		{"E'\x95\\' A\x95\x5cB\x83\x41 E'\xb1\\'' x", sjis, []string{"\x95\\", "a\x95\x5cb\x83\x41", "\xb1'", "x"}},
		{"E'\xb3\\' \xa4\x5b;", big5, []string{"\xb3\\", "\xa4\x5b", ";"}},
	} {
		in := New(c.text, c.opts)
		var got []string
		for _, token := range tokens(c.text, c.opts) {
			got = append(got, in.Value(token))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%q: got %q, want %q", c.text, got, c.want)
		}
	}
}

func TestUnterminated(t *testing.T) {
	for _, text := range []string{`'a`, `"a`, `E'a\'`, `$x$ a $y$`, `/* /* */`, "'a'\n'", `U&'`} {
		if all := tokens(text, Options{}); len(all) != 1 || all[0].Kind != Unterminated {
			t.Errorf("%q: got %v", text, all)
		}
	}
}

func TestScanningAllocatesNothing(t *testing.T) {
	allocations := testing.AllocsPerRun(10, func() {
		in := New(`SELECT "a", E'\'', $q$x$q$, U&'a', 1.5 /* c */ FROM t WHERE b >= $1`, Options{})
		for in.Next().Kind != EOF {
			in.Accept("from")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

// pg_query makes tokens of comments, and so does not continue a string past one as the server does.
var commentAfterQuote = regexp.MustCompile(`'[\s\v]*--`)

type failer interface{ Fatalf(string, ...any) }

// agreeWithServer compares with PostgreSQL's scanner on any text that it accepts.
func agreeWithServer(t failer, text string) {
	for _, opts := range []Options{{BackslashQuotes: true, Encoding: ShiftJIS}, {Encoding: DoubleByte}} {
		in := New(text, opts)
		for _, token := range tokens(text, opts) {
			in.Value(token)
		}
	}
	// The server joins UESCAPE to its token only after scanning.
	if strings.Contains(text, "\x00") || strings.Contains(strings.ToLower(text), "uescape") || !utf8.ValidString(text) {
		return
	}
	scanned, err := pg.Scan(text)
	if err != nil || commentAfterQuote.MatchString(text) {
		return
	}
	var want, got []int
	for _, token := range scanned.Tokens {
		if token.Token != pg.Token_SQL_COMMENT && token.Token != pg.Token_C_COMMENT {
			want = append(want, int(token.Start))
		}
	}
	in := New(text, Options{})
	for _, token := range tokens(text, Options{}) {
		if got = append(got, token.Start); token.Kind != String {
			continue
		}
		if tree, err := pg.Parse("SELECT " + token.Text); err == nil {
			value := tree.Stmts[0].Stmt.GetSelectStmt().TargetList[0].GetResTarget().Val.GetAConst().GetSval().GetSval()
			if in.Value(token) != value {
				t.Fatalf("%q: the value is %q, want %q", token.Text, in.Value(token), value)
			}
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%q: tokens start at %v, want %v", text, got, want)
	}
}

var fragments = []string{
	"'", "'", "''", `"`, `\`, "$", "$$", "$a$", "$1", "E'", "U&'", `U&"`, "b'", "x'", "n'", "/*", "*/", "--", "\n", " ", " ", ";",
	"a", "e", "é", "_", "0", "1", "0x", ".", "..", ":", "=", "+", "-", "<", "@", "*", "/", `\u0041`, `\0041`, `\x4`, "(", ")",
}

func TestAgreesWithServerOnRandomFragments(t *testing.T) {
	texts := rapid.SliceOfN(rapid.SliceOfN(rapid.SampledFrom(fragments), 1, 9), 50, 50)
	rapid.Check(t, func(t *rapid.T) {
		for _, parts := range texts.Draw(t, "texts") {
			agreeWithServer(t, strings.Join(parts, ""))
		}
	})
}

func FuzzScanner(f *testing.F) {
	f.Add("SELECT E'a\\n'\n'b', $x$ $x$, U&'\\0041', \"q\"\"\", 1.5e3, 0x1F, a<=-$1::int /* /* */ */ -- c")
	f.Add(strings.Join(fragments, ""))
	f.Fuzz(func(t *testing.T, text string) { agreeWithServer(t, text) })
}
