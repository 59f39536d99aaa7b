package logfile

import (
	"encoding/json"
	"io"
	"runtime"
	"strings"
	"testing"
)

func csvRecord(message string) string {
	return `2026-03-01 12:00:00.250 UTC,"app","shop",77,"10.0.0.7:5123",65e1c3a0.4d,3,"SELECT",2026-03-01 11:00:00 UTC,3/7,0,LOG,00000,"` +
		strings.ReplaceAll(message, `"`, `""`) + `",,,,,,,,,"psql","client backend",,0` + "\n"
}

func jsonLine(message string) string {
	line, _ := json.Marshal(message)
	return `{"timestamp":"2026-03-01 12:00:00.250 UTC","user":"app","dbname":"shop","pid":77,"error_severity":"LOG","message":` + string(line) + "}\n"
}

// repeater yields a text again and again, and notes the largest heap on the way.
type repeater struct {
	text     string
	offset   int
	reads    int
	peakHeap uint64
}

func (r *repeater) Read(p []byte) (int, error) {
	const readsPerLook = 100
	if r.reads%readsPerLook == 0 {
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		r.peakHeap = max(r.peakHeap, stats.HeapInuse)
	}
	r.reads++
	n := copy(p, r.text[r.offset:])
	r.offset = (r.offset + n) % len(r.text)
	return n, nil
}

// BenchmarkRead gives the speed and the peak heap, which must not grow with the log.
func BenchmarkRead(b *testing.B) {
	const other = "connection authorized: user=app database=shop application_name=psql SSL enabled"
	const slow = "duration: 0.132 ms  statement: SELECT id, total FROM orders WHERE customer = 42"
	const planned = "duration: 12.345 ms  plan:\n" + sampleBody
	stderr := strings.Repeat(debianPrefix+"LOG:  "+other+"\n", 1000)
	for _, c := range []struct {
		name  string
		text  string
		bytes int64
	}{
		{"stderr/no_plans/1GB", stderr, 1e9},
		{"csvlog/no_plans/1GB", strings.Repeat(csvRecord(other), 1000), 1e9},
		{"jsonlog/no_plans/1GB", strings.Repeat(jsonLine(other), 1000), 1e9},
		{"stderr/slow_statements/100MB", strings.Repeat(debianPrefix+"LOG:  "+slow+"\n", 1000), 1e8},
		{"stderr/behind_a_prefix/100MB", prefixed("db-1  | ", stderr+logged(debianPrefix, sampleBody)), 1e8},
		{"stderr/in_JSON/100MB", dockerJSON(stderr + logged(debianPrefix, sampleBody)), 1e8},
		{"stderr/a_plan_in_1000/100MB", stderr + logged(debianPrefix, sampleBody), 1e8},
		{"stderr/a_plan_in_1000/1GB", stderr + logged(debianPrefix, sampleBody), 1e9},
		{"stderr/only_plans/100MB", strings.Repeat(logged(debianPrefix, sampleBody), 200), 1e8},
		{"csvlog/only_plans/100MB", strings.Repeat(csvRecord(planned), 200), 1e8},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.SetBytes(c.bytes)
			in := &repeater{text: c.text}
			for b.Loop() {
				in.offset = 0
				summary, err := Read(b.Context(), io.LimitReader(in, c.bytes), Options{}, func([]Entry) error { return nil })
				check(b, err)
				if want := strings.Count(c.text, durationLabel) * (int(c.bytes) / len(c.text)); summary.Entries < want || summary.Format == "" {
					b.Fatalf("too little was read: %+v", summary)
				}
			}
			b.ReportMetric(float64(in.peakHeap)/1e6, "peak-heap-MB")
		})
	}
}
