package history

import (
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"
)

var noon = time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC)

func TestAMonthOfTrafficStaysBoundedAndLosesNoCall(t *testing.T) {
	for brief, mostBytes := range map[bool]int{false: 50 << 10, true: 8 << 10} {
		random := rand.New(rand.NewPCG(1, 2))
		h := History{Brief: brief}
		const minutes, step = 40 * day, 7
		var end time.Time
		for minute := range minutes {
			// Every minute of the last two days, and some of those before.
			if minute%step == 0 || minute >= minutes-2*day {
				end = noon.Add(time.Duration(minute) * time.Minute)
				for range 5 {
					h.Add(end, time.Duration(1000+random.IntN(3000))*time.Microsecond, 2)
				}
			}
		}
		periods := h.Periods()
		if age := end.Sub(periods[0].Start); age < 31*24*time.Hour || age > 32*24*time.Hour || h.Bytes() > mostBytes {
			t.Errorf("brief %t: it goes back %s in %d bytes", brief, age, h.Bytes())
		}
		inMinutes := len(slices.DeleteFunc(periods, func(s Summary) bool { return s.End.Sub(s.Start) > time.Minute }))
		if want := map[bool]int{false: day, true: hour}[brief]; inMinutes < want || inMinutes > want+hour {
			t.Errorf("brief %t: it has %d minutes", brief, inMinutes)
		}
		if got := h.Between(end.Add(-12*time.Hour+time.Minute), time.Time{}).Calls; got != 12*hour*10 {
			t.Errorf("brief %t: the last 12 hours have %d calls", brief, got)
		}
	}
}

func TestTheOrderOfExecutionsAndARestartChangeNothing(t *testing.T) {
	type execution struct {
		at       time.Time
		duration time.Duration
	}
	random := rand.New(rand.NewPCG(3, 4))
	var executions []execution
	for range 2000 {
		at := noon.Add(time.Duration(random.ExpFloat64() * float64(20*time.Hour) * -1))
		executions = append(executions, execution{at, time.Duration(math.Exp(random.NormFloat64()) * float64(time.Millisecond))})
	}
	var shuffled, sorted, restarted History
	for _, e := range executions {
		shuffled.Add(e.at, e.duration, 1)
	}
	slices.SortFunc(executions, func(a, b execution) int { return a.at.Compare(b.at) })
	for _, e := range executions {
		sorted.Add(e.at, e.duration, 1)
	}
	stored, _ := sorted.MarshalText()
	if err := restarted.UnmarshalText(stored); err != nil {
		t.Fatal(err)
	}
	for _, h := range []*History{&shuffled, &restarted} {
		if !reflect.DeepEqual(h.Periods(), sorted.Periods()) || h.Recent() != sorted.Recent() {
			t.Errorf("got %+v, want %+v", h.Recent(), sorted.Recent())
		}
	}
	slices.SortFunc(executions, func(a, b execution) int { return int(a.duration - b.duration) })
	all := sorted.Between(time.Time{}, time.Time{})
	for rank, got := range map[int]float64{999: all.P50MS, 1899: all.P95MS, 1979: all.P99MS} {
		if want := executions[rank].duration.Seconds() * 1000; math.Abs(got/want-1) > 0.1 {
			t.Errorf("rank %d of %d: got %g ms, want %g", rank, all.Calls, got, want)
		}
	}
}

func FuzzStoredHistory(f *testing.F) {
	var h History
	h.Add(noon, time.Millisecond, 1)
	h.Add(noon.Add(72*time.Hour), time.Second, 9)
	f.Add(encode(h.periods()))
	f.Fuzz(func(t *testing.T, packed []byte) {
		periods, err := decode(packed)
		if err != nil || len(periods) == 0 {
			return
		}
		h := History{newest: periods[len(periods)-1].end() - 1}
		h.pack(periods)
		h.Add(noon, time.Millisecond, 1)
		summaries := h.Periods()
		for i, s := range summaries {
			if s.Calls == 0 || (i > 0 && s.Start.Before(summaries[i-1].End)) {
				t.Fatalf("period %d of %+v", i, summaries)
			}
		}
	})
}
