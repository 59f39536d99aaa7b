package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/pg/logfile"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/observe"
)

const standardInput = "-"

// fileReader is the part of check and import that reads files.
type fileReader struct {
	options logfile.Options
	prefix  string
	// database and user replace what the entries say; unnamedDatabase and searchPath fill a gap.
	database, user  string
	unnamedDatabase string
	searchPath      string
}

type sendFunc func(context.Context, []observe.Entry) (observe.Imported, error)

func fileFlags(cmd *cobra.Command) *fileReader {
	f := &fileReader{}
	flags := cmd.Flags()
	flags.StringVar(&f.prefix, "log-line-prefix", "", "the server's `SETTING`, if the database or the user is not recognised")
	flags.StringVar(&f.database, "as-database", "", "take every entry to be of this `DB`, such as a copy of the one that was logged")
	flags.StringVar(&f.user, "as-user", "", "take every entry to be of this `ROLE`")
	flags.StringVar(&f.searchPath, "search-path", "", "resolve names on this `PATH`, unless an entry shows its own")
	return f
}

func needFiles(_ *cobra.Command, names []string) error {
	if len(names) == 0 {
		return errors.New("name a log, a saved plan or a file of SQL; - is standard input")
	}
	return nil
}

// open finds a wrong name or flag before any work is done.
func (f *fileReader) open(names []string) (err error) {
	if f.prefix != "" {
		if f.options.Prefix, err = logfile.ParsePrefix(f.prefix); err != nil {
			return usageError{fmt.Errorf("--log-line-prefix: %w", err)}
		}
	}
	for _, name := range names {
		if name == standardInput {
			continue
		}
		info, err := os.Stat(name)
		if err != nil {
			return err
		}
		if info.IsDir() {
			return usageError{fmt.Errorf("%s is a directory: name the files in it, as in %s/*", name, name)}
		}
	}
	return nil
}

// fileCounts says what became of the entries of one file, or of all.
type fileCounts struct {
	logfile.Summary
	stored, repeated uint64
	refused          skip.Counts
	// withoutRole are the logged entries that name none.
	withoutRole int
}

// feed sends the files' entries and says what became of them. One bad file does not keep the
// others from being read. It is an error if no entry of any is usable.
func (f *fileReader) feed(cmd *cobra.Command, out io.Writer, names []string, send sendFunc) ([]fileCounts, error) {
	var all []fileCounts
	var failures []error
	var usable uint64
	for _, name := range names {
		var sendErr error
		counts := fileCounts{refused: skip.Counts{}}
		summary, err := f.read(cmd, name, func(entries []logfile.Entry) error {
			var imported observe.Imported
			completed := f.complete(entries)
			imported, sendErr = send(cmd.Context(), completed)
			counts.add(completed, imported)
			return sendErr
		})
		counts.Summary = summary
		if name == standardInput {
			name = "standard input"
		}
		if err == nil || summary.Format != "" {
			counts.print(out, name)
		}
		if sendErr != nil || cmd.Context().Err() != nil {
			return nil, cmp.Or(sendErr, cmd.Context().Err())
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", name, err))
		}
		usable += counts.stored + counts.repeated
		all = append(all, counts)
	}
	if usable == 0 {
		return nil, cmp.Or(errors.Join(failures...), whyNothing(all))
	}
	return all, errors.Join(failures...)
}

func whyNothing(all []fileCounts) error {
	if slices.ContainsFunc(all, func(c fileCounts) bool { return c.refused[skip.ObserverOffline]+c.refused[skip.UnknownTable] > 0 }) {
		return errors.New("no entry could be used: see that the upstream has their database and tables, or give --as-database or --search-path")
	}
	for _, c := range all {
		if reason, found := c.mainReason(); found {
			return fmt.Errorf("no entry could be used: %s", reason)
		}
	}
	return errors.New("no entry could be used: a log needs the statements of log_min_duration_statement, " +
		"or auto_explain's plans with auto_explain.log_analyze = on; a saved plan needs EXPLAIN ANALYZE")
}

// mainReason says why the most entries were skipped, if any was.
func (c *fileCounts) mainReason() (reason string, found bool) {
	var most uint64
	for _, cause := range slices.Sorted(maps.Keys(c.Skipped)) {
		if count := uint64(c.Skipped[cause].Count); count > most {
			most, reason = count, phrase.Whole(count)+" "+string(cause)
		}
	}
	for _, cause := range phrase.Reasons(c.refused) {
		if cause.Count > most {
			most, reason = cause.Count, cause.Meaning
		}
	}
	return reason, most > 0
}

func (f *fileReader) read(cmd *cobra.Command, name string, deliver func([]logfile.Entry) error) (logfile.Summary, error) {
	in := cmd.InOrStdin()
	if name != standardInput {
		file, err := os.Open(name)
		if err != nil {
			return logfile.Summary{}, errors.Unwrap(err)
		}
		defer file.Close()
		in = file
	}
	return logfile.Read(cmd.Context(), in, f.options, deliver)
}

func (f *fileReader) complete(entries []logfile.Entry) []observe.Entry {
	completed := make([]observe.Entry, len(entries))
	for i, entry := range entries {
		completed[i] = f.completed(observe.Entry{
			ID: entry.ID, Time: entry.Time, Database: entry.Database, User: entry.User, Application: entry.Application,
			Settings: entry.Settings, Query: entry.Query, Parameters: entry.Parameters, Types: entry.Types,
			Ran: entry.Ran, Nested: entry.Nested, Duration: entry.Duration, Plan: entry.Plan,
		})
	}
	return completed
}

// completed applies the flags to an entry.
func (f *fileReader) completed(entry observe.Entry) observe.Entry {
	entry.Database = cmp.Or(f.database, entry.Database, f.unnamedDatabase)
	entry.User = cmp.Or(f.user, entry.User)
	if f.searchPath != "" {
		settings := map[string]string{"search_path": f.searchPath}
		maps.Copy(settings, entry.Settings)
		entry.Settings = settings
	}
	if entry.Time.IsZero() {
		// The same file of statements may be given for several databases.
		entry.ID ^= uint64(crc32.ChecksumIEEE([]byte(f.database + f.unnamedDatabase + f.searchPath)))
	}
	return entry
}

func (c *fileCounts) add(entries []observe.Entry, imported observe.Imported) {
	for _, entry := range entries {
		if entry.User == "" && !entry.Time.IsZero() {
			c.withoutRole++
		}
	}
	c.stored += imported.Stored
	c.repeated += imported.Repeated
	for reason, count := range imported.Skipped {
		c.refused[skip.Reason(reason)] += count
	}
}

func (c *fileCounts) print(out io.Writer, name string) {
	var reasons []string
	skipped := c.repeated + c.refused.Total()
	if c.repeated > 0 {
		reasons = append(reasons, fmt.Sprintf("%s counted before", phrase.Whole(c.repeated)))
	}
	for _, reason := range slices.Sorted(maps.Keys(c.Skipped)) {
		skips := c.Skipped[reason]
		skipped += uint64(skips.Count)
		reasons = append(reasons, fmt.Sprintf("%s %s (first at line %d)", phrase.Whole(skips.Count), reason, skips.FirstLine))
	}
	for _, reason := range phrase.Reasons(c.refused) {
		reasons = append(reasons, fmt.Sprintf("%s %s: %s", phrase.Whole(reason.Count), reason.Name, reason.Meaning))
	}
	noun := "entries"
	if c.stored+skipped == 1 {
		noun = "entry"
	}
	kind := strings.Join(append([]string{string(cmp.Or(c.Format, "empty"))}, c.Wrappings...), ", ")
	fmt.Fprintf(out, "%s (%s): %s %s read, %s used, %s skipped\n", safetext.Line(name), kind,
		phrase.Whole(c.stored+skipped), noun, phrase.Whole(c.stored), phrase.Whole(skipped))
	for _, reason := range reasons {
		fmt.Fprintln(out, " ", safetext.Line(reason))
	}
	if c.withoutRole > 0 {
		fmt.Fprintf(out, "  %s without a role, for which the observer stands in: see --log-line-prefix and --as-user\n", phrase.Whole(c.withoutRole))
	}
	if c.LostValues > 0 {
		fmt.Fprintf(out, "  %s with a value cut off, which cannot be replayed: set log_parameter_max_length = -1\n", phrase.Whole(c.LostValues))
	}
	if c.Unplanned > 0 {
		fmt.Fprintf(out, "  %s without a plan: the time counts, and --replay finds the plan\n", phrase.Count(c.Unplanned, "statement"))
	}
	if c.Estimated > 0 {
		fmt.Fprintf(out, "  %s without actual rows: use ANALYZE, auto_explain.log_analyze = on, or --replay\n", phrase.Count(c.Estimated, "plan"))
	}
}
