package safetext

import "testing"

func TestTextStaysText(t *testing.T) {
	for _, c := range []struct{ got, want string }{
		{Line("naïve 表 \"a\""), "naïve 表 \"a\""},
		{Line("a\x1b[2J\nb\u202e\u009b"), `a\x1b[2J\nb\u202e\u009b`},
		{Line("\xff"), `\ufffd`},
		{Lines("a\r\nb"), "a\\r\nb"},
		{Cell("=cmd()"), "'=cmd()"},
		{Cell(" @x"), "' @x"},
		{Cell("a=b"), "a=b"},
	} {
		if c.got != c.want {
			t.Errorf("got %q, want %q", c.got, c.want)
		}
	}
}
