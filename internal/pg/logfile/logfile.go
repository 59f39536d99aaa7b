// Package logfile reads executions from the files that a DBA already has: server logs
// with slow statements or auto_explain's plans, saved EXPLAIN output, and SQL statements.
//
// It tells the format from the content, after undoing what programs on the way have wrapped
// it in. It streams, and holds one batch at a time. What it yields is text that anybody may
// have written; it runs nothing and trusts nothing.
package logfile

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strconv"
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

	// Ran says that a log shows the execution, though perhaps with neither Duration nor Plan.
	// Nested says that a function or a DO block ran it.
	Ran, Nested bool
	Duration    time.Duration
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
	TooManyNodes  Reason = "with over 25,000 nodes"
	LongJSON      Reason = "in a line of JSON of over 4 MB: pipe the file through jq"
	IndentLost    Reason = "with its indentation lost, which alone shows the tree: copy it anew, or use the format json"
	BrokenLines   Reason = "with a line broken in two, or another program's within it: copy the file, not the screen"
	JoinedLines   Reason = "with its lines run together: export the log with its line breaks"
	StrayNode     Reason = "with other text around its nodes, or without its top: save it anew, as with psql -XAt -o plan.txt"
	InComment     Reason = "in a comment among other queries: put the plan and its query in a file of their own"
	Translated    Reason = "logged in another language: set lc_messages = 'C'"
	Several       Reason = "with one duration for several queries, which were sent together"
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
	// Wrappings were undone, from the outermost on. Each completes "a log …".
	Wrappings []string
	// Entries were delivered. Of them, Estimated have a plan without actual rows, Unplanned ran
	// but have no plan, and LostValues had a value cut off.
	Entries, Estimated, Unplanned, LostValues int
	Skipped                                   map[Reason]Skips
}

// Options adjust Read.
type Options struct {
	// Prefix is the server's log_line_prefix. Without it the usual ones are recognised.
	Prefix *Prefix
}

// Read passes a file's entries to deliver, in batches, until it ends, ctx ends or deliver
// fails. The Summary covers what was read until then.
func Read(ctx context.Context, in io.Reader, opts Options, deliver func([]Entry) error) (Summary, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	out := &collector{deliver: deliver, repeats: map[uint64]uint32{}, summary: Summary{Skipped: map[Reason]Skips{}}}
	out.prefixes = prefixReader{setting: opts.Prefix, known: map[string]prefixFields{}}
	out.backends = backends{out: out, byProcess: map[string]*backend{}}
	reader := &detector{out: out}
	number := 0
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
				out.backends.pause()
			}
			silent = true
			out.flush()
		case b := <-blocks:
			silent = false
			midLine = b.midLine
			for rest := withoutColours(b.text); rest != ""; {
				text, after, ended := strings.Cut(rest, "\n")
				number++
				reader.take(line{text: text, number: number, unended: !ended})
				rest = after
			}
			if b.err != nil {
				reader.end()
				out.backends.end()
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

	prefixes prefixReader
	backends backends
	// wrappings counts those that are being undone.
	wrappings int

	batch []Entry
	bytes int
	// repeats counts the entries of each content.
	repeats map[uint64]uint32
}

func (c *collector) fail(err error) {
	if c.err == nil {
		c.err = err
	}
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
	// sent is the text that came with the plan, before it was narrowed to the query.
	sent       string
	lostValues bool
	// content is the fingerprint, if it was taken before other messages added to the draft.
	content uint64
}

func (d *draft) size() int {
	size := len(d.Query) + len(d.Plan)
	for _, parameter := range d.Parameters {
		if parameter != nil {
			size += len(*parameter)
		}
	}
	return size
}

func (d *draft) isUTF8() bool {
	return utf8.ValidString(d.Query) && utf8.ValidString(d.Database) && utf8.ValidString(d.User) &&
		!slices.ContainsFunc(d.Parameters, func(value *string) bool { return value != nil && !utf8.ValidString(*value) })
}

// finish adds a draft, or skips it if there is a reason to.
func (c *collector) finish(d draft, reason Reason) {
	if reason == "" && !d.isUTF8() {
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
	if d.Ran && d.plan == nil {
		c.summary.Unplanned++
	}
	if d.lostValues {
		c.summary.LostValues++
	}
	d.ID = c.identify(d)
	c.summary.Entries++
	size := d.size()
	if c.bytes+size > batchBytes || len(c.batch) == batchEntries {
		c.flush()
	}
	c.batch = append(c.batch, d.Entry)
	c.bytes += size
}

// fingerprint leaves out the plan of an entry with a time, which a log that is still being
// written may hold only a part of.
func (d *draft) fingerprint() uint64 {
	text := make([]byte, 0, 512)
	text = append(strconv.AppendInt(text, d.Time.UnixMilli(), 10), ' ')
	text = strconv.AppendInt(text, int64(d.Duration), 10)
	for _, name := range []string{d.backend, d.Database, d.Settings["search_path"]} {
		text = strconv.AppendQuote(append(text, ' '), name)
	}
	text = append(append(text, '\n'), d.Query...)
	if d.Time.IsZero() && d.plan != nil {
		encoded, _ := json.Marshal(d.plan)
		text = append(text, encoded...)
	}
	sum := sha256.Sum256(text)
	return binary.BigEndian.Uint64(sum[:])
}

func (c *collector) identify(d draft) uint64 {
	content := d.content
	if content == 0 {
		content = d.fingerprint()
	}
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
