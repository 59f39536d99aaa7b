package capture

import (
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/proxy"
)

func sampleBatch(statements int) *Batch {
	session := &Session{Database: "shop", User: "app", TimeZone: "UTC", DateStyle: "ISO, MDY", ClientEncoding: "UTF8"}
	batch := &Batch{Relay: "a/b", Sequence: 1, Skips: skip.Counts{skip.Sampled: 9}}
	for i := range statements {
		start := time.Unix(1.8e9, int64(i)*20_000)
		batch.Events = append(batch.Events, Event{Statement: &Statement{
			Session: session, SQL: fmt.Sprintf("SELECT * FROM orders%d WHERE customer = $1", i%20), Rows: int64(i), Weight: 1,
			Params:       []Param{{Param: proxy.Param{OID: 23, Value: fmt.Append(nil, i*7919)}}},
			SourceTables: []uint32{16384}, Start: start, TransactionStart: start, Duration: 80 * time.Microsecond, Prepared: 1 << 63, Run: i,
		}})
	}
	batch.Events = append(batch.Events, Event{Change: &Change{Session: session, Kind: Updated, Table: "t", Rows: 2, Statements: 1}})
	return batch
}

// Relays and learners of different releases must agree on these bytes.
func TestFormatsDoNotChange(t *testing.T) {
	const one = "01000000000000000103612f6200010773616d706c656409020c00000473686f7003617070000000035554430849534f2c20" +
		"4d445900045554463800002953454c454354202a2046524f4d206f72646572733020574845524520637573746f6d6572203d" +
		"2024318080a0bbd29df1fa310080e2090080808080808080808001000101001701300000018080010100010001740402"
	const two = "02000000000000000103612f6200010773616d706c656409023c00000473686f7003617070000000035554430849534f2c20" +
		"4d4459000455544638000377656201036a6974036f6666002953454c454354202a2046524f4d206f72646572733020574845" +
		"524520637573746f6d6572203d2024318080a0bbd29df1fa310080e209008080808080808080800100010100170130000001" +
		"8080010100010001740402"
	batch := sampleBatch(1)
	message, _ := hex.DecodeString(one)
	if got, err := Decode(message); err != nil || !reflect.DeepEqual(got, batch) {
		t.Errorf("format 1 gives %+v, %v", got, err)
	}
	s := batch.Events[0].Statement
	s.Skipped, s.Cancelled = true, true
	s.Session.Application, s.Session.Settings = "web", []proxy.Setting{{Name: "jit", Value: "off"}}
	if got := hex.EncodeToString(Encode(batch)); got != two {
		t.Errorf("got %s", got)
	}
}

// Values are drawn by reflection, so a field that the format lacks fails the test.
func TestBatchesSurviveEncoding(t *testing.T) {
	times := rapid.Custom(func(t *rapid.T) time.Time {
		if rapid.Bool().Draw(t, "zero") {
			return time.Time{}
		}
		return time.Unix(0, rapid.Int64().Draw(t, "nanoseconds"))
	})
	config := rapid.MakeConfig{Types: map[reflect.Type]*rapid.Generator[any]{reflect.TypeFor[time.Time](): times.AsAny()}}
	rapid.Check(t, func(t *rapid.T) {
		batch := &Batch{
			Relay: rapid.String().Draw(t, "relay"), Sequence: rapid.Uint64().Draw(t, "sequence"), Awaited: rapid.Bool().Draw(t, "awaited"),
			Skips: skip.Counts{skip.Write: rapid.Uint64().Draw(t, "writes")},
		}
		sessions := rapid.SliceOfN(rapid.Make[Session](), 2, 2).Draw(t, "sessions")
		for i := range sessions {
			sessions[i].TempTables = nilIfEmpty(sessions[i].TempTables)
			sessions[i].Settings = nilIfEmpty(sessions[i].Settings)
		}
		for i, s := range rapid.SliceOfN(rapid.MakeCustom[Statement](config), 0, 4).Draw(t, "statements") {
			s.Session, s.Params, s.FirstRow, s.SourceTables = &sessions[i%2], nilIfEmpty(s.Params), nilIfEmpty(s.FirstRow), nilIfEmpty(s.SourceTables)
			for i := range s.Params {
				settle(&s.Params[i].Param)
			}
			for i := range s.FirstRow {
				settle(&s.FirstRow[i])
			}
			change := rapid.Make[Change]().Draw(t, "change")
			change.Session, change.Kind = s.Session, change.Kind%(Redefined+1)
			batch.Events = append(batch.Events, Event{Statement: &s}, Event{Change: &change})
		}
		if got, err := Decode(Encode(batch)); err != nil || !reflect.DeepEqual(got, batch) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func nilIfEmpty[T any](items []T) []T {
	if len(items) == 0 {
		return nil
	}
	return items
}

func settle(p *proxy.Param) {
	if p.Value = append([]byte{}, p.Value...); p.Null {
		p.Value = nil
	}
}

func TestCutMessagesAreDamaged(t *testing.T) {
	message := Encode(sampleBatch(3))
	for n := range message {
		if _, err := Decode(message[:n]); !errors.Is(err, errDamaged) {
			t.Fatalf("the first %d bytes give %v", n, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(Encode(sampleBatch(2)))
	f.Fuzz(func(t *testing.T, message []byte) {
		batch, err := Decode(message)
		if err != nil {
			return
		}
		if again, err := Decode(Encode(batch)); err != nil || !reflect.DeepEqual(again, batch) {
			t.Fatalf("encoded again it gives %+v, %v", again, err)
		}
	})
}

func BenchmarkCodec(b *testing.B) {
	const statements = 1000
	batch := sampleBatch(statements)
	for b.Loop() {
		message := Encode(batch)
		if _, err := Decode(message); err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(len(message))/statements, "bytes/execution")
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*statements), "ns/execution")
}
