package capture

import (
	"context"
	"strings"
	"unsafe"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// defaultTemplate is what CREATE DATABASE copies unless it is told otherwise.
const defaultTemplate = "template1"

// Leaver is a Sink whose own connections could be in a client's way.
type Leaver interface {
	// Leave returns once none of them is connected to the database.
	Leave(ctx context.Context, database string) error
}

// Pauser is a Sink whose own locks and snapshots could be in a client's way.
type Pauser interface {
	// Pause returns once it holds none in the database.
	Pause(ctx context.Context, database string) error
}

// crowdWatcher is a Leaver that knows which databases are near a connection limit.
type crowdWatcher interface {
	Leaver
	Crowded(database string) bool
}

// HoldStartup frees a connection for a client of a database that is near its limit.
func (c *Capture) HoldStartup(startup proxy.Startup) func(context.Context) {
	watcher, ok := c.sink.(crowdWatcher)
	if !ok || !watcher.Crowded(startup.Database) {
		return nil
	}
	return func(ctx context.Context) { c.noteHold(startup.Database, watcher.Leave(ctx, startup.Database)) }
}

// Hold makes a Capture a proxy.Holder. It holds a command that the observer
// could spoil until the Sink is out of its way.
func (c *Capture) Hold(database string, sql []byte) func(context.Context) {
	need := needsOf(unsafe.String(unsafe.SliceData(sql), len(sql)))
	if len(need.alone) == 0 && !need.quiet {
		return nil
	}
	leaver, leaves := c.sink.(Leaver)
	pauser, pauses := c.sink.(Pauser)
	switch {
	case len(need.alone) > 0 && leaves:
		return func(ctx context.Context) {
			for _, other := range need.alone {
				c.noteHold(other, leaver.Leave(ctx, other))
			}
		}
	case need.quiet && pauses:
		return func(ctx context.Context) { c.noteHold(database, pauser.Pause(ctx, database)) }
	}
	return nil
}

func (c *Capture) noteHold(database string, err error) {
	if err != nil {
		c.opts.Logger.Debug("the observer may still be in a client's way", "database", database, "error", err)
	}
}

// needs are what a text's statements need of other sessions.
type needs struct {
	// alone are databases that must have none, for the callers of
	// CountOtherDBBackends in PostgreSQL's commands/dbcommands.c.
	alone []string
	// quiet says that none may hold a lock (LOCK … NOWAIT) or a snapshot (VACUUM)
	// in the session's own database.
	quiet bool
}

// needsOf returns names that do not share the text's memory. Of most texts it
// reads one token.
func needsOf(sql string) (need needs) {
	scanner := sqlscan.New(sql, sqlscan.Options{})
	// Only a rename and a LOCK may share their text with other statements.
	several := strings.Contains(strings.TrimRight(sql, "; \t\r\n"), ";") && (mentions(sql, "database") || mentions(sql, "nowait"))
	for {
		command := scanner.Next()
		var keyword sqlscan.KeywordBuffer
		switch string(command.Keyword(&keyword)) {
		case "drop", "create", "alter":
			if name := neededAlone(command, scanner); name != "" {
				need.alone = append(need.alone, strings.Clone(name))
			}
		case "vacuum":
			need.quiet = true
		case "lock":
			need.quiet = need.quiet || endsInNowait(scanner)
		}
		if command.IsMark(";") {
			continue
		}
		if !several || !skipStatement(&scanner) {
			return need
		}
	}
}

// mentions looks for a word of lower-case letters, in any case.
func mentions(sql, word string) bool {
	for i := 0; i+len(word) <= len(sql); i++ {
		if sql[i]|0x20 == word[0] && strings.EqualFold(sql[i:i+len(word)], word) {
			return true
		}
	}
	return false
}

func endsInNowait(scanner sqlscan.Scanner) bool {
	var last sqlscan.Token
	for token := scanner.Next(); token.Kind != sqlscan.EOF && !token.IsMark(";"); token = scanner.Next() {
		last = token
	}
	return last.Is("nowait")
}

// skipStatement moves past the next semicolon, if there is one.
func skipStatement(scanner *sqlscan.Scanner) bool {
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		if token.IsMark(";") {
			return true
		}
	}
	return false
}

// neededAlone returns the database that a DROP, CREATE or ALTER needs to itself, if any.
func neededAlone(command sqlscan.Token, scanner sqlscan.Scanner) string {
	if !scanner.Accept("database") {
		return ""
	}
	if command.Is("drop") {
		scanner.Accept("if", "exists")
	}
	name := scanner.Next()
	switch {
	case !name.IsName():
		return ""
	case command.Is("create"):
		return templateOf(scanner)
	case command.Is("drop") || movesOrRenames(scanner):
		return scanner.Value(name)
	}
	return ""
}

func movesOrRenames(scanner sqlscan.Scanner) bool {
	// The grammar also takes [WITH] TABLESPACE, as an option.
	scanner.Accept("with")
	return scanner.Accept("rename") || scanner.Accept("set", "tablespace") || scanner.Accept("tablespace")
}

// templateOf reads the options of CREATE DATABASE, each a name, perhaps =, and a value.
func templateOf(scanner sqlscan.Scanner) string {
	scanner.Accept("with")
	for option := scanner.Next(); option.IsName(); option = scanner.Next() {
		scanner.Accept("limit") // CONNECTION LIMIT
		// The lexer ends an operator before a sign, so =-1 is two.
		scanner.AcceptMark("=")
		value := scanner.Next()
		if value.Kind == sqlscan.Operator {
			value = scanner.Next()
		}
		isName := value.IsName() || value.Kind == sqlscan.String
		if scanner.Value(option) == "template" && isName && !value.Is("default") {
			return scanner.Value(value)
		}
	}
	return defaultTemplate
}
