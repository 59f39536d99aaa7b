package phrase

import (
	"os"
	"regexp"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

func TestWording(t *testing.T) {
	for _, c := range [][2]string{
		{Whole(999), "999"}, {Whole(1234567.6), "1,234,568"}, {Whole(-1000), "-1,000"}, {Whole(-0.2), "0"},
		{Count(1.2, "row"), "1 row"}, {Count(0, "row"), "0 rows"},
		{Ratio(1), "1"}, {Ratio(1.256), "1.26"}, {Ratio(9.999), "10"}, {Ratio(40.54), "40.5"}, {Ratio(99.97), "100"}, {Ratio(10203), "10,203"},
		{Millis(0.412), "0.41 ms"}, {Millis(1500), "1.5 s"}, {Millis(180_000), "3 min"}, {Millis(36e6), "10 h"},
		{Percent(0, 0), "0%"}, {Percent(1, 1000), "<1%"}, {Percent(999, 1000), ">99%"}, {Percent(5, 5), "100%"},
		{Sentence("run it"), "Run it."}, {Sentence("Run it."), "Run it."}, {Sentence("public.orders is stale"), "public.orders is stale."}, {Sentence(""), ""},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func TestEveryReasonHasAMeaning(t *testing.T) {
	declaration := regexp.MustCompile(`(?:Reason|Why) += "(\w+)"`)
	found := map[skip.Reason]bool{}
	for _, path := range []string{"../../relay/skip/skip.go", "../../../parser/shape.go"} {
		source, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range declaration.FindAllSubmatch(source, -1) {
			found[skip.Reason(match[1])] = true
			if meanings[skip.Reason(match[1])] == "" {
				t.Errorf("%s has none", match[1])
			}
		}
	}
	if len(found) != len(meanings) {
		t.Errorf("%d reasons, %d meanings", len(found), len(meanings))
	}
}
