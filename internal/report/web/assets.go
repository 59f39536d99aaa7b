package web

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"html/template"
	"strings"
	"sync"

	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

var (
	//go:embed templates/*.html
	templateFiles embed.FS
	//go:embed static/report.css
	pageStyle string
	//go:embed static/sql.js
	sqlScript string
	//go:embed static/queries.js
	queriesScript string
	//go:embed static/run.js
	runScript string
	//go:embed static/icon.svg
	icon string

	style  = chart.CSS + pageStyle
	script = sqlScript + queriesScript + runScript

	staticFiles = map[string]struct{ contentType, content string }{
		"report.css": {"text/css; charset=utf-8", style},
		"report.js":  {"text/javascript; charset=utf-8", script},
		"icon.svg":   {"image/svg+xml", icon},
	}
)

// documentPolicy lets the one-file report use its own style and script, and nothing else.
func documentPolicy() string {
	hash := func(content string) string {
		sum := sha256.Sum256([]byte(content))
		return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
	}
	return "default-src 'none'; base-uri 'none'; form-action 'none'; style-src " + hash(style) + "; script-src " + hash(script)
}

// templates are parsed on first use, since the relay's process never draws a page.
var templates = sync.OnceValue(func() *template.Template {
	return template.Must(template.New("").Funcs(template.FuncMap{
		"inlineStyle":    func() template.CSS { return template.CSS(style) },
		"inlineScript":   func() template.JS { return template.JS(script) },
		"documentPolicy": documentPolicy,

		// html/template escapes markup; text also shows what is invisible.
		"text":     safetext.Line,
		"sentence": func(s string) string { return safetext.Line(phrase.Sentence(s)) },
		"abridge":  phrase.Abridge,

		"script":   render.Script,
		"fragment": render.Fragment, "statement": render.Statement,
		"lines":    func(lines []string) string { return strings.Join(lines, "\n") },
		"split":    render.Split,
		"setLocal": func(settings map[string]string) string { return strings.Join(render.SetLocal(settings), "\n") },

		"bar": newBar, "timeShares": timeShares,
		"whole": phrase.Whole[float64], "count": phrase.Whole[uint64], "number": phrase.Whole[int], "calls": phrase.Count[uint64],
		"ratio": phrase.Ratio, "millis": phrase.Millis, "moment": phrase.Moment, "percent": phrase.Percent[float64],

		"title": phrase.Title, "checked": phrase.Checked, "needLogin": phrase.NeedLogin, "closed": phrase.Closed, "threshold": phrase.Threshold, "noTraffic": phrase.NoTraffic,
		"status": phrase.Status, "queryReason": phrase.QueryReason, "client": phrase.Client, "sources": phrase.Sources, "chosen": phrase.ChosenValues,
		"accuracy": phrase.Accuracy, "coverage": phrase.Coverage, "reasons": phrase.Reasons, "withoutRowCount": phrase.WithoutRowCount, "fleet": phrase.Fleet,

		"cause": phrase.Cause, "state": phrase.State, "actual": phrase.Actual, "off": phrase.Off, "traffic": phrase.TrafficOf,
		"values": phrase.Values, "nodeRows": phrase.NodeRows, "nodeTime": phrase.NodeTime,

		"verification": phrase.Verification, "gain": phrase.Gain, "change": phrase.Change, "faster": phrase.Faster, "projection": phrase.Projection,
		"method": phrase.Method, "rejected": phrase.Rejected, "indexes": phrase.Indexes, "withheld": phrase.Withheld,
		"saving": phrase.Saving, "samePlan": phrase.SamePlan, "firstSentence": phrase.FirstSentence, "account": phrase.Account,
		"regressionSpan": phrase.RegressionSpan, "wayBack": phrase.WayBack, "recent": phrase.Recent,
		"settingsIntro": func() string { return phrase.SettingsIntro },
		"rewriteIntro":  func() string { return phrase.RewriteIntro },
	}).ParseFS(templateFiles, "templates/*.html"))
})
