// Package logfile reads executions from the files that a DBA already has: server logs
// with auto_explain's plans, saved EXPLAIN output, and SQL statements.
//
// It tells the format from the content, streams, and holds one batch at a time. What it
// yields is text that anybody may have written; it runs nothing and trusts nothing.
package logfile

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// maxEntryBytes bounds a plan with its statement. One over 2,000 partitions takes 2 MB.
	maxEntryBytes = 4 << 20
	// batchEntries and batchBytes keep a batch well within one request to the API.
	batchEntries = 500
	batchBytes   = 1 << 20
	// pauseAfter is how long a pipe must be silent for its last entry to count as whole.
	pauseAfter = time.Second
	// maxRepeats bounds the entries among which identical ones are told apart.
	maxRepeats = 1 << 16
)

// Entry is one execution, or one statement that was not run. Any field but ID may be empty.
type Entry struct {
	// ID is the same whenever this entry is read, also from a longer or compressed file.
	ID uint64
	// Time is when the execution ended.
	Time                        time.Time
	Database, User, Application string
	// Settings are those that EXPLAIN's option SETTINGS or the file's SET commands show.
	Settings map[string]string

	Query string
	// Parameters[n-1] is the text of $n, or nil for NULL. Types are as PREPARE declared them.
	Parameters []*string
	Types      []string

	Duration time.Duration
	// Plan is EXPLAIN's JSON, without the query and its parameters.
	Plan json.RawMessage
}

// Format is a kind of file.
type Format string

// The formats.
const (
	Stderr  Format = "stderr log"
	Syslog  Format = "syslog"
	CSVLog  Format = "csvlog"
	JSONLog Format = "jsonlog"
	Saved   Format = "saved plans"
	SQL     Format = "SQL statements"
)

// Reason says why an entry was skipped, and what would help.
type Reason string

// The reasons.
const (
	CutOff        Reason = "cut off or damaged"
	TooLarge      Reason = "over 4 MB"
	TooDeep       Reason = "nested too deeply"
	NotUTF8       Reason = "not UTF-8: convert the file with iconv"
	OtherFormat   Reason = "in YAML or XML: use the format text or json"
	NoEstimates   Reason = "without estimates: leave COSTS on"
	NoPlan        Reason = "logged without a plan: only auto_explain's entries are read"
	NothingToPlan Reason = "not a query"
	NotRun        Reason = "explained without ANALYZE"
)

// Skips counts the entries that were skipped for one reason.
type Skips struct {
	Count int
	// FirstLine is where the first of them starts, from 1.
	FirstLine int
}

// Summary says what a file held.
type Summary struct {
	Format Format
	// Entries were delivered; Estimated of them have a plan without actual rows.
	Entries, Estimated int
	Skipped            map[Reason]Skips
}

// Options adjust Read.
type Options struct {
	// Prefix is the server's log_line_prefix. Without it the usual ones are recognised.
	Prefix *Prefix
}

// A formatReader takes a file's text, in blocks of whole lines.
type formatReader interface {
	read(block string)
	// pause is called when a pipe falls silent at the end of a line; more may follow.
	pause()
	end()
}

// Read passes a file's entries to deliver, in batches, until it ends, ctx ends or deliver
// fails. The Summary covers what was read until then.
func Read(ctx context.Context, in io.Reader, opts Options, deliver func([]Entry) error) (Summary, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	out := &collector{deliver: deliver, repeats: map[uint64]uint32{}, summary: Summary{Skipped: map[Reason]Skips{}}}
	reader := &detector{out: out, opts: opts}
	blocks := readBlocks(ctx, in)
	ticker := time.NewTicker(pauseAfter)
	defer ticker.Stop()
	var silent, midLine bool
	for out.err == nil {
		select {
		case <-ctx.Done():
			return out.summary, ctx.Err()
		case <-ticker.C:
			if silent && !midLine && len(blocks) == 0 {
				reader.pause()
			}
			silent = true
			out.flush()
		case b := <-blocks:
			silent = false
			midLine = b.midLine
			reader.read(b.text)
			if b.err != nil {
				reader.end()
				out.flush()
				if errors.Is(b.err, io.EOF) || out.err != nil {
					return out.summary, out.err
				}
				return out.summary, b.err
			}
		}
	}
	return out.summary, out.err
}

// collector counts entries and gathers them into batches.
type collector struct {
	deliver func([]Entry) error
	summary Summary
	err     error

	batch []Entry
	bytes int
	// repeats counts the entries of each content.
	repeats map[uint64]uint32
}

func (c *collector) skip(line int, reason Reason) {
	skips := c.summary.Skipped[reason]
	if skips.Count == 0 {
		skips.FirstLine = line
	}
	skips.Count++
	c.summary.Skipped[reason] = skips
}

// draft is an entry on its way to the collector.
type draft struct {
	Entry
	line int
	// backend is what the log says of the process, to tell simultaneous entries apart.
	backend string
	plan    *plan.Plan
}

// finish adds a draft, or skips it if there is a reason to.
func (c *collector) finish(d draft, reason Reason) {
	if reason == "" && !utf8.ValidString(d.Query+d.Database+d.User) {
		reason = NotUTF8
	}
	if reason == "" && d.plan != nil {
		var err error
		if d.Plan, err = json.Marshal(d.plan); err != nil || len(d.Plan) > 2*maxEntryBytes {
			reason = TooLarge
		}
	}
	if reason != "" {
		c.skip(d.line, reason)
		return
	}
	if d.plan != nil && !d.plan.Analyzed() {
		c.summary.Estimated++
	}
	d.ID = c.identify(d)
	c.summary.Entries++
	size := len(d.Query) + len(d.Plan)
	for _, parameter := range d.Parameters {
		if parameter != nil {
			size += len(*parameter)
		}
	}
	if c.bytes+size > batchBytes || len(c.batch) == batchEntries {
		c.flush()
	}
	c.batch = append(c.batch, d.Entry)
	c.bytes += size
}

// identify leaves out the plan of an entry with a time, which a log that is still being
// written may hold only a part of.
func (c *collector) identify(d draft) uint64 {
	hash := sha256.New()
	fmt.Fprintf(hash, "%d %d %q %q %q\n", d.Time.UnixMilli(), d.Duration, d.backend, d.Database, d.Settings["search_path"])
	_, _ = io.WriteString(hash, d.Query)
	if d.Time.IsZero() {
		_, _ = hash.Write(d.Plan)
	}
	content := binary.BigEndian.Uint64(hash.Sum(nil))
	if len(c.repeats) == maxRepeats {
		clear(c.repeats)
	}
	c.repeats[content]++
	return content + uint64(c.repeats[content])
}

func (c *collector) flush() {
	if len(c.batch) > 0 && c.err == nil {
		c.err = c.deliver(c.batch)
	}
	c.batch = nil
	c.bytes = 0
}

// entryText gathers the lines of an entry, up to maxEntryBytes.
type entryText struct {
	text     []byte
	tooLarge bool
}

func (e *entryText) add(part string) {
	e.tooLarge = e.tooLarge || len(e.text)+len(part) > maxEntryBytes
	if !e.tooLarge {
		e.text = append(e.text, part...)
	}
}

func (e *entryText) reset() { *e = entryText{text: e.text[:0]} }

func withoutNewline(line string) string { return strings.TrimSuffix(line, "\n") }
