package web

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"html/template"
	"sync"

	"github.com/pgfeedback/pgfeedback/internal/chart"
	"github.com/pgfeedback/pgfeedback/internal/phrase"
	"github.com/pgfeedback/pgfeedback/internal/render"
	"github.com/pgfeedback/pgfeedback/internal/safetext"
)

var (
	//go:embed templates/*.html
	templateFiles embed.FS
	//go:embed static/report.css
	pageStyle string
	//go:embed static/report.js
	script string
	//go:embed static/icon.svg
	icon string

	style = chart.CSS + pageStyle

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
		"inlineStyle": func() template.CSS { return template.CSS(style) }, "inlineScript": func() template.JS { return template.JS(script) },
		"documentPolicy": documentPolicy,

		// html/template escapes markup; text also shows what is invisible.
		"text": safetext.Line, "sentence": func(s string) string { return safetext.Line(phrase.Sentence(s)) },
		"script": render.Script, "abridge": render.Abridge,
		"whole": phrase.Whole[float64], "count": phrase.Whole[uint64], "number": phrase.Whole[int],
		"ratio": phrase.Ratio, "millis": phrase.Millis, "moment": phrase.Moment, "percent": phrase.Percent,
		"cause": phrase.Cause, "headline": phrase.Headline, "actual": phrase.Actual, "off": phrase.Off, "cost": phrase.Cost,
		"latency": phrase.Latency, "evidence": phrase.Evidence, "values": phrase.Values, "proof": phrase.Proof, "gain": phrase.Gain,
		"verdict": phrase.Verdict, "accuracy": phrase.Accuracy, "coverage": phrase.Coverage, "reasons": phrase.Reasons, "fleet": phrase.Fleet,
	}).ParseFS(templateFiles, "templates/*.html"))
})
