package sqlscan

import "strings"

// ParseBool reads a setting or option as the server does, which allows any prefix that is unambiguous.
func ParseBool(text string) (truth, ok bool) {
	text = strings.ToLower(strings.TrimSpace(text))
	abbreviates := func(word string) bool { return text != "" && strings.HasPrefix(word, text) }
	if text == "1" || text == "on" || abbreviates("true") || abbreviates("yes") {
		return true, true
	}
	return false, text == "0" || text == "of" || text == "off" || abbreviates("false") || abbreviates("no")
}
