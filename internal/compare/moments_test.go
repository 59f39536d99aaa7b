package compare

import (
	"testing"
	"time"
)

func TestDatesWithMonthNames(t *testing.T) {
	parse := momentParser(dayFirst)
	for want, spellings := range map[string][]string{
		"2000-01-01 00:00:00": {
			"Jan 1 2000", "Jan  1 2000", "jan 01, 2000", "January 1 2000", "Jan. 1, 2000", "Jan-01-2000", "January 1st, 2000",
			"1 Jan 2000", "01-JAN-2000", "1/Jan/2000", "1st of January 2000", "1 January, 2000", "1. Jan. 2000", "01JAN2000",
			"2000-Jan-01", "Saturday, January 1, 2000", "Sat 1 Jan 2000",
		},
		"2021-09-22 15:04:00": {
			"Sept 22 2021 3:04PM", "Sep 22, 2021, 3:04 PM", "Wed Sep 22 15:04:00 2021", "Wed Sep 22 15:04:00 UTC 2021",
			"Wed, 22 Sep 2021 17:04:00 +0200", "Wed 22 Sep 15:04:00 2021 UTC", "22-Sep-2021 15:04", "2021-09-22T15:04:00Z",
		},
	} {
		for _, text := range spellings {
			micros, ok := parse(text)
			if got := time.UnixMicro(micros).UTC().Format(time.DateTime); !ok || got != want {
				t.Errorf("%q is %s (read: %t), want %s", text, got, ok, want)
			}
		}
	}
	for _, text := range []string{"Feb 30 2000", "Jan 1 00", "Janvier 1 2000", "Mayor 1 2000"} {
		if _, ok := parse(text); ok {
			t.Errorf("%q was taken for a date", text)
		}
	}
}
