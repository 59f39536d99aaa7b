package safetext

import (
	"encoding/json"
	"strings"
	"testing"
)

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

func TestJSONEscapesWhatIsInvisibleAndKeepsItsMeaning(t *testing.T) {
	const name = "a\u202e\u009b\x7f\U000e0041é表"
	var out strings.Builder
	if err := json.NewEncoder(JSON(&out)).Encode(name); err != nil {
		t.Fatal(err)
	}
	if want := `"a\u202e\u009b\u007f\udb40\udc41é表"` + "\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
	var back string
	if err := json.Unmarshal([]byte(out.String()), &back); err != nil || back != name {
		t.Errorf("read back as %q, %v", back, err)
	}
}
