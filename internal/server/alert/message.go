package alert

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

// Slack takes 50 blocks of 3,000 characters each, and escaping makes five of one.
const (
	mostLines   = 20
	longestLine = 590
)

// message is what Slack's incoming webhooks take: https://docs.slack.dev/reference/block-kit/composition-objects/text-object.
// Slack shows the Blocks, whose plain text it does not parse. Receivers that know no blocks show the Text.
type message struct {
	Text        string  `json:"text"`
	Blocks      []block `json:"blocks"`
	Markdown    bool    `json:"mrkdwn"`
	UnfurlLinks bool    `json:"unfurl_links"`
	UnfurlMedia bool    `json:"unfurl_media"`
	// Event and ID are for programs.
	Event string `json:"event"`
	ID    string `json:"id"`
}

type block struct {
	Type string    `json:"type"`
	Text plainText `json:"text"`
}

type plainText struct {
	Type  string `json:"type"`
	Text  string `json:"text"`
	Emoji bool   `json:"emoji"`
}

func messageOf(e Event) []byte {
	title := e.Title
	if e.Database != "" {
		title += " (database " + e.Database + ")"
	}
	lines := slices.DeleteFunc(slices.Concat([]string{title, e.Query}, e.Details), func(line string) bool { return line == "" })
	lines = lines[:min(len(lines), mostLines)]
	m := message{Event: e.Kind, ID: e.ID}
	for i, line := range lines {
		lines[i] = inert(line)
		m.Blocks = append(m.Blocks, block{Type: "section", Text: plainText{Type: "plain_text", Text: lines[i]}})
	}
	m.Text = strings.Join(lines, "\n")
	body, _ := json.Marshal(m) // it has only strings and booleans
	return body
}

const zeroWidthSpace = "\u200b"

var (
	// Slack's explicit links and mentions all stand between < and >.
	slackControls = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")
	// linkStart matches the start of what a chat would link or take for a mention.
	linkStart = regexp.MustCompile(`(?i)[@#\]]|:/|\bwww\b`)
)

// inert makes a line that can neither mention nor link.
func inert(line string) string {
	runes := []rune(safetext.Line(line))
	if len(runes) > longestLine {
		runes = append(runes[:longestLine], '…')
	}
	return slackControls.Replace(linkStart.ReplaceAllString(string(runes), "${0}"+zeroWidthSpace))
}
