package logfile

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// The columns of csvlog that are read:
// https://www.postgresql.org/docs/current/runtime-config-logging.html#RUNTIME-CONFIG-LOGGING-CSVLOG.
const (
	csvTime        = 0
	csvUser        = 1
	csvDatabase    = 2
	csvPID         = 3
	csvMessage     = 13
	csvApplication = 22
)

// csvReader decodes only the records whose first line shows a plan.
type csvReader struct {
	out  *collector
	line int

	// record is the one being gathered, since the line start; 0 if there is none.
	record entryText
	start  int
	quotes int
}

// startsCSVRecord looks for a time with its zone, and then a user: quoted, or none.
// Within a quoted field that quote would be doubled.
func startsCSVRecord(line string) bool {
	rest, found := cutCSVTime(line)
	return found && (strings.HasPrefix(rest, ",,") || (rest[0] == '"' && rest[1] != '"'))
}

// startsResavedRecord is for a file that a spreadsheet or a script has written again, with quotes only where needed.
func startsResavedRecord(line string) bool {
	rest, found := cutCSVTime(line)
	return found && strings.Contains(rest, csvMessageStart) && !strings.Contains(rest, csvMessageStart+`"`)
}

func cutCSVTime(line string) (rest string, found bool) {
	const longestTime = len("2006-01-02 15:04:05.000 +00:00")
	if len(line) < 2*longestTime || line[4] != '-' || line[10] != ' ' || line[13] != ':' || line[19] != '.' {
		return "", false
	}
	zone, _, found := strings.Cut(line[len(time.DateTime+".000 "):longestTime+1], ",")
	return line[len(time.DateTime+".000 ")+len(zone)+1:], found && !strings.Contains(zone, " ")
}

// csvMessageStart follows the severity of a message that is no error.
const csvMessageStart = `,00000,"`

func (r *csvReader) read(block string) {
	for line := range strings.Lines(block) {
		r.line++
		if startsCSVRecord(line) || startsResavedRecord(line) {
			r.end()
			_, message, _ := strings.Cut(line, csvMessageStart)
			if _, isPlan := planHeader(message); isPlan {
				r.start = r.line
			} else if isBareStatement(message) {
				r.out.skip(r.line, NoPlan)
			}
		}
		if r.start == 0 {
			continue
		}
		r.record.add(line)
		r.quotes += strings.Count(line, `"`)
		if r.quotes%2 == 0 {
			r.end()
		}
	}
}

func (r *csvReader) pause() {}

func (r *csvReader) end() {
	if r.start == 0 {
		return
	}
	d := draft{line: r.start}
	fields, err := csv.NewReader(bytes.NewReader(r.record.text)).Read()
	var reason Reason
	switch {
	case r.record.tooLarge:
		reason = TooLarge
	case err != nil || len(fields) <= csvApplication:
		reason = CutOff
	default:
		d.Entry = Entry{Time: parseTime(fields[csvTime]), User: fields[csvUser], Database: fields[csvDatabase], Application: fields[csvApplication]}
		d.backend = fields[csvPID]
		reason = d.readMessage(fields[csvMessage])
	}
	r.out.finish(d, reason)
	r.record.reset()
	r.start = 0
	r.quotes = 0
}

// jsonReader decodes only the lines whose message is a plan.
type jsonReader struct {
	out  *collector
	line int
}

// jsonRecord has the keys of jsonlog that are read:
// https://www.postgresql.org/docs/current/runtime-config-logging.html#RUNTIME-CONFIG-LOGGING-JSONLOG.
type jsonRecord struct {
	Time        string `json:"timestamp"`
	User        string `json:"user"`
	Database    string `json:"dbname"`
	PID         int    `json:"pid"`
	Message     string `json:"message"`
	Application string `json:"application_name"`
}

func (r *jsonReader) read(block string) {
	for line := range strings.Lines(block) {
		r.line++
		_, message, _ := strings.Cut(line, `"message":`)
		// A log shipper may have written the line anew.
		message = strings.TrimLeft(message, ` "`)
		header, _, _ := strings.Cut(message, `\n`)
		if _, isPlan := planHeader(header); isPlan {
			d := draft{line: r.line}
			reason := d.readRecord(line)
			r.out.finish(d, reason)
		} else if isBareStatement(message) {
			r.out.skip(r.line, NoPlan)
		}
	}
}

func (d *draft) readRecord(line string) Reason {
	var record jsonRecord
	switch {
	case len(line) > maxEntryBytes:
		return TooLarge
	case !utf8.ValidString(line):
		return NotUTF8
	}
	if json.Unmarshal([]byte(line), &record) != nil {
		return CutOff
	}
	d.Entry = Entry{Time: parseTime(record.Time), User: record.User, Database: record.Database, Application: record.Application}
	d.backend = strconv.Itoa(record.PID)
	return d.readMessage(record.Message)
}

func (r *jsonReader) pause() {}
func (r *jsonReader) end()   {}
