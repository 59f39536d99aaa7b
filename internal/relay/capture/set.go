package capture

import (
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// readSetting reads what SET or RESET names, in any of its spellings.
func readSetting(in *sqlscan.Scanner) (setting, bool) {
	switch {
	case in.Accept("time", "zone"):
		return timeZone, true
	case in.Accept("session", "authorization"):
		return authorization, true
	case in.Accept("schema"):
		return searchPath, !in.AcceptMark(".")
	case in.Accept("names"):
		return clientEncoding, !in.AcceptMark(".")
	}
	which, ok := settingNamed(in.Value(in.Next()))
	return which, ok && !in.AcceptMark(".")
}

// readScope reads LOCAL or SESSION.
func readScope(in *sqlscan.Scanner) (local bool) {
	if ahead := *in; !ahead.Accept("session", "authorization") && in.Accept("session") {
		return false
	}
	return in.Accept("local")
}

func (t *tap) set(in *sqlscan.Scanner) {
	local := readScope(in)
	named := *in
	which, ok := readSetting(in)
	if !ok {
		t.setParameter(&named, local)
		return
	}
	if in.Accept("from", "current") {
		t.assign(which, t.now.values[which], local)
		return
	}
	_ = in.Accept("to") || in.AcceptMark("=")
	if next := in.Peek(); next.Is("default") || next.Kind == sqlscan.EOF || (which == timeZone && next.Is("local")) {
		t.change(which, t.defaults[which], local)
		return
	}
	t.change(which, t.interpret(which, readValue(in, which)), local)
}

// readValue joins a list as the server does; the items of a search path are names.
func readValue(in *sqlscan.Scanner, which setting) value {
	var list []string
	for more := true; more; more = in.AcceptMark(",") {
		token := in.Next()
		if !token.IsName() && token.Kind != sqlscan.String && token.Kind != sqlscan.Number {
			return unknownValue
		}
		item := in.Value(token)
		if which == searchPath {
			item = sqlscan.QuoteName(item)
		}
		list = append(list, item)
	}
	if in.Peek().Kind != sqlscan.EOF {
		return unknownValue
	}
	return valueOf(strings.Join(list, ", "))
}

func (t *tap) change(which setting, v value, local bool) {
	t.assign(which, v, local)
	if which == authorization {
		t.assign(role, value{}, local)
	}
}

// interpret spells a value as the server will report it. Where that takes the
// server's own tables, the value is unknown until it does.
func (t *tap) interpret(which setting, v value) value {
	current := t.now.values[which]
	switch {
	case v.unknown || which <= authorization:
		return v
	case current.set && strings.EqualFold(current.text, v.text):
		return current
	}
	switch which {
	case timeZone:
		if v.text == "" || strings.ContainsRune("+-.0123456789", rune(v.text[0])) {
			return unknownValue
		}
		return v
	case dateStyle:
		return mergeDateStyle(current, v.text)
	case conformingStrings:
		if on, ok := sqlscan.ParseBool(v.text); ok && on {
			return valueOf("on")
		}
		return valueOf("off")
	case clientEncoding:
		if name := strings.ToUpper(strings.ReplaceAll(v.text, "-", "")); name == "UTF8" || name == "UNICODE" {
			return valueOf("UTF8")
		}
		return unknownValue
	}
	return valueOf(strings.ToLower(v.text))
}

// mergeDateStyle applies a DateStyle, which may give just the style or just the order.
func mergeDateStyle(current value, text string) value {
	style, order, _ := strings.Cut(current.text, ", ")
	ordered := false
	for item := range strings.SplitSeq(strings.ToUpper(text), ",") {
		switch item = strings.TrimSpace(item); item {
		case "ISO", "SQL":
			style = item
		case "POSTGRES":
			style = "Postgres"
		case "GERMAN":
			if style = "German"; !ordered {
				order = "DMY"
			}
		case "YMD", "DMY", "MDY":
			order, ordered = item, true
		default:
			return unknownValue
		}
	}
	if style == "" || order == "" {
		return unknownValue
	}
	return valueOf(style + ", " + order)
}

func (t *tap) reset(in *sqlscan.Scanner) {
	if in.Accept("all") {
		t.resetAll()
		return
	}
	named := *in
	if which, ok := readSetting(in); ok {
		t.change(which, t.defaults[which], false)
	} else if name := readName(&named); name != "" {
		t.parameters.add(name, "", resets, false)
	}
}

// resetAll spares the role and the session's user, as RESET ALL does.
func (t *tap) resetAll() {
	t.parameters.add("", "", resets, false)
	for which := range tempTables {
		if which != role && which != authorization {
			t.assign(which, t.defaults[which], false)
		}
	}
}

func (t *tap) discard(tag string) {
	switch tag {
	case "DISCARD ALL":
		t.closeCursors(everyCursor)
		t.prepared.clear()
		t.assign(authorization, t.defaults[authorization], false)
		t.assign(role, t.defaults[role], false)
		t.resetAll()
		t.assign(tempTables, value{}, false)
		t.lexingChanged, t.hasQueried = false, false
		t.end(true) // at once, even in a pipeline
	case "DISCARD TEMP":
		t.assign(tempTables, value{}, false)
	}
}
