package logfile

import (
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// maxOpenMessages bounds the backends whose messages are being put together at once.
const maxOpenMessages = 64

// syslogReader reads a log in which each line of a message is a record of its own,
// "postgres[PID]: [MESSAGE-PART] text", so that those of several backends mix. See
// write_syslog in https://github.com/postgres/postgres/blob/master/src/backend/utils/error/elog.c.
type syslogReader struct {
	out    *collector
	prefix *Prefix
	line   int
	// open holds the latest message of each process, if it is auto_explain's.
	open map[string]*syslogEntry
}

type syslogEntry struct {
	draft
	number  string
	message entryText
}

// cutSyslog returns a record's process, the number of its message, and its text.
func cutSyslog(line string) (pid, number, text string, found bool) {
	head, rest, found := strings.Cut(line[:min(len(line), maxPrefixBytes)], "]: [")
	position, _, closed := strings.Cut(rest, "] ")
	number, part, _ := strings.Cut(position, "-")
	name, pid, _ := strings.Cut(head[strings.LastIndexByte(head, ' ')+1:], "[")
	if !found || !closed || name == "" || !isDigits(pid) || !isDigits(number) || !isDigits(cmp.Or(part, "1")) {
		return "", "", "", false
	}
	return pid, number, withoutNewline(line[len(head)+len("]: [")+len(position)+len("] "):]), true
}

func isDigits(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }

// controlEscapes are how rsyslog writes a tab and a CR.
var controlEscapes = strings.NewReplacer("#011", "\t", "#015", "")

var syslogTime = regexp.MustCompile(`^` + timePattern)

func (r *syslogReader) read(block string) {
	for line := range strings.Lines(block) {
		r.line++
		pid, number, text, found := cutSyslog(line)
		if !found {
			continue
		}
		text = controlEscapes.Replace(text)
		entry := r.open[pid]
		prefix, message, isMessage := cutSeverity(text)
		switch further, isLine := strings.CutPrefix(text, "\t"); {
		case entry != nil && entry.number == number && isLine:
			entry.message.add("\n" + further)
		case entry != nil && entry.number == number && !isMessage:
			// The server breaks lines of over 900 bytes.
			entry.message.add(text)
		case !isLine:
			r.finish(pid)
			if d, isPlan := r.out.begin(r.line, r.prefix, prefix, message); isPlan {
				d.backend = strings.Clone(pid)
				if d.Time.IsZero() {
					d.Time = parseTime(syslogTime.FindString(line))
				}
				r.start(&syslogEntry{draft: d, number: strings.Clone(number)}, message)
			}
		}
	}
}

func (r *syslogReader) start(entry *syslogEntry, header string) {
	if len(r.open) == maxOpenMessages {
		r.finish(r.byAge()[0].backend)
	}
	entry.message.add(header)
	r.open[entry.backend] = entry
}

func (r *syslogReader) byAge() []*syslogEntry {
	return slices.SortedFunc(maps.Values(r.open), func(a, b *syslogEntry) int { return a.line - b.line })
}

func (r *syslogReader) finish(pid string) {
	if entry := r.open[pid]; entry != nil {
		entry.message.add("\n")
		r.out.finishMessage(entry.draft, &entry.message)
		delete(r.open, pid)
	}
}

func (r *syslogReader) pause() {
	for _, entry := range r.byAge() {
		if isWhole(&entry.message) {
			r.finish(entry.backend)
		}
	}
}

func (r *syslogReader) end() {
	for _, entry := range r.byAge() {
		r.finish(entry.backend)
	}
}
