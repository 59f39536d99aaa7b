package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/draw"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// valueSets is as many as the advisor keeps of a query whose executions all take the same time.
	valueSets = 3
	// Values are drawn for mostDrawn statements, and from rows until rowsTimeout has passed.
	mostDrawn   = 1000
	rowsTimeout = 2 * time.Minute
	// statementsTimeout allows for a file of query texts of hundreds of megabytes.
	statementsTimeout = time.Minute
	statementsBatch   = 100
)

// chooser gives values to the statements that have only placeholders.
type chooser struct {
	cluster *catalog.Cluster
	// readRows says that table data may be read.
	readRows bool
	started  time.Time
	drawn    int
	// offline has the databases that could not be reached.
	offline map[string]bool
}

func newChooser(opts observe.Options, readRows bool) (*chooser, error) {
	cluster, err := catalog.Open(catalog.Options{
		URL: opts.Upstream, Logins: catalog.SplitLogins(opts.Logins), Connections: opts.Connections, Budget: opts.Budget,
		Timeout: max(opts.Timeout, statementsTimeout),
	})
	return &chooser{cluster: cluster, readRows: readRows, started: time.Now(), offline: map[string]bool{}}, err
}

// fill returns a copy of the entry for each set of values, or the entry itself if there is none.
func (c *chooser) fill(ctx context.Context, entry observe.Entry, request draw.Request) (filled []observe.Entry) {
	database := cmp.Or(entry.Database, c.cluster.DefaultDatabase())
	request.Query, request.Since = entry.Query, c.started
	request.ReadRows = c.readRows && time.Since(c.started) < rowsTimeout
	request.Scope.User = cmp.Or(entry.User, c.cluster.User())
	request.Scope.SearchPath, request.Scope.SearchPathSet = entry.Settings["search_path"]
	entry.Query = draw.Preparable(entry.Query)
	if c.drawn >= mostDrawn || c.offline[database] {
		return []observe.Entry{entry}
	}
	choice, err := draw.Choose(ctx, c.cluster.Database(database), request)
	if err != nil {
		// The import gives the reason.
		_, c.offline[database] = errors.AsType[*catalog.ConnectError](err)
		return []observe.Entry{entry}
	}
	c.drawn++
	for _, set := range choice.Sets {
		one := entry
		one.Query, one.Types = choice.Query, nil
		if choice.Query == entry.Query {
			one.Types = slices.Clone(entry.Types)
		}
		for i, v := range set.Values {
			one.Parameters = append(one.Parameters, &v.Text)
			if v.Null {
				one.Parameters[i] = nil
			}
			if i >= len(one.Types) {
				one.Types = append(one.Types, v.Type)
			}
		}
		if set.Basis != draw.Seen {
			one.Chosen = &observe.ChosenValues{From: string(set.Basis), Guessed: set.Guessed}
		}
		filled = append(filled, one)
	}
	return filled
}

// filling gives values to the statements of a file that have parameters, and were never run.
func (c *chooser) filling(send sendFunc) sendFunc {
	return func(ctx context.Context, entries []observe.Entry) (observe.Imported, error) {
		for i, entry := range entries {
			if !entry.Ran && entry.Plan == nil && entry.Parameters == nil && draw.LastParam(entry.Query) > 0 {
				entries[i] = c.fill(ctx, entry, draw.Request{Sets: 1, MeanRows: -1})[0]
			}
		}
		return send(ctx, entries)
	}
}

// statementCounts says what became of the rows of pg_stat_statements.
type statementCounts struct {
	read, used, hidden, lost, seen, unfilled int
	refused                                  skip.Counts
}

// feedStatements sends the rows of pg_stat_statements, each as a few entries that share its calls.
func (c *chooser) feedStatements(ctx context.Context, out io.Writer, files *fileReader, send sendFunc) error {
	statements, err := c.cluster.Statements(ctx, files.unnamedDatabase)
	if err != nil {
		return err
	}
	// Without these the values are drawn.
	activity, _ := c.cluster.Activity(ctx)
	seen := map[catalog.Activity][]string{}
	for _, a := range activity {
		key := catalog.Activity{Database: a.Database, Query: draw.Skeleton(a.Query)}
		seen[key] = append(seen[key], a.Query)
	}
	counts := statementCounts{read: len(statements), refused: skip.Counts{}}
	var id uint64
	for batch := range slices.Chunk(statements, statementsBatch) {
		// The first entry of each statement goes apart, so that it is statements that are counted.
		var first, further []observe.Entry
		for _, s := range batch {
			if !counts.hasText(s) {
				continue
			}
			entries := shareCalls(s.Calls, c.fill(ctx, files.completed(entryOf(s)), draw.Request{
				Sets: int(min(s.Calls, valueSets)), MeanRows: s.Rows / float64(s.Calls),
				Seen: seen[catalog.Activity{Database: s.Database, Query: draw.Skeleton(s.Query)}],
			}))
			for i := range entries {
				id++
				entries[i].ID = id
			}
			counts.noteValues(entries[0], c.drawn >= mostDrawn)
			first, further = append(first, entries[0]), append(further, entries[1:]...)
		}
		imported, err := send(ctx, first)
		if err == nil && len(further) > 0 {
			_, err = send(ctx, further)
		}
		if err != nil {
			return err
		}
		counts.used += int(imported.Stored)
		for reason, count := range imported.Skipped {
			counts.refused[skip.Reason(reason)] += count
		}
	}
	return counts.print(out, c)
}

func entryOf(s catalog.Statement) observe.Entry {
	const millisecond = float64(time.Millisecond)
	return observe.Entry{
		Database: s.Database, User: s.User, Query: s.Query, Ran: true,
		Duration: time.Duration(s.TotalMS / float64(s.Calls) * millisecond), Longest: time.Duration(s.MaxMS * millisecond),
	}
}

// shareCalls shares them evenly, among more entries if one could not hold so many.
func shareCalls(calls uint64, entries []observe.Entry) (shared []observe.Entry) {
	for left := max(uint64(len(entries)), calls/math.MaxUint32+1); left > 0; left-- {
		entry := entries[len(shared)%len(entries)]
		entry.Calls = calls / left
		calls -= entry.Calls
		shared = append(shared, entry)
	}
	return shared
}

func (c *statementCounts) hasText(s catalog.Statement) bool {
	if s.Hidden {
		c.hidden++
	} else if s.Query == "" {
		c.lost++
	}
	return s.Query != ""
}

func (c *statementCounts) noteValues(entry observe.Entry, beyondBound bool) {
	if entry.Parameters != nil && entry.Chosen == nil {
		c.seen++
	} else if entry.Parameters == nil && beyondBound {
		c.unfilled++
	}
}

// print fails if no statement could be used.
func (c *statementCounts) print(out io.Writer, from *chooser) error {
	fmt.Fprintf(out, "pg_stat_statements: %s read, %s used, %s skipped\n", phrase.Count(c.read, "statement"), phrase.Whole(c.used), phrase.Whole(c.read-c.used))
	line := func(count int, text string) {
		if count > 0 {
			fmt.Fprintln(out, " ", phrase.Whole(count), safetext.Line(text))
		}
	}
	grant := "GRANT pg_read_all_stats TO " + parser.QuoteIdentifier(from.cluster.User())
	line(c.hidden, "of other roles, whose texts are hidden: "+grant)
	line(c.lost, "whose texts the server has lost")
	for _, reason := range phrase.Reasons(c.refused) {
		line(int(reason.Count), string(reason.Name)+": "+reason.Meaning)
	}
	line(c.seen, "with values from pg_stat_activity")
	line(c.unfilled, "of the cheapest without values: the time counts, and --database narrows the choice")
	switch {
	case c.used > 0:
		return nil
	case c.hidden > 0:
		return errors.New("pg_stat_statements hides the statements of other roles: " + grant)
	case c.refused[skip.UnknownTable] > 0:
		return errors.New("no statement could be used: if the application sets its own search_path, give --search-path")
	}
	return errors.New("pg_stat_statements has no query of a table: let the application run, and see that pg_stat_statements.track is not none")
}
