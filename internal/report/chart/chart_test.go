package chart

import (
	"encoding/xml"
	"errors"
	"io"
	"math"
	"regexp"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// textOf parses markup strictly and returns its text.
func textOf(markup string) (string, error) {
	var text strings.Builder
	for decoder := xml.NewDecoder(strings.NewReader(markup)); ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return text.String(), nil
		} else if err != nil {
			return "", err
		}
		if data, ok := token.(xml.CharData); ok {
			text.Write(data)
		}
	}
}

func TestTextStaysText(t *testing.T) {
	const name = `<b a="1">&'`
	c := Chart{
		Title: name + "\x00\xff", Subtitle: name, Description: name, X: Axis{Label: name, Categories: []string{name}}, Y: Axis{Label: name},
		Series: []Series{{Name: name, Mark: Bars, Points: []Point{{0, 1}}}},
	}
	if text, err := textOf(c.SVG()); err != nil || strings.Count(text, name) != 8 {
		t.Errorf("%v in %s", err, c.SVG())
	}
	if _, err := textOf(string(Document(name, 2, c, c, c))); err != nil {
		t.Error(err)
	}
	if found := regexp.MustCompile(`style|fill=|stroke=| id=`).FindString(c.SVG()); found != "" {
		t.Errorf("inline markup has %q", found)
	}
}

func TestTicks(t *testing.T) {
	at := func(text string) float64 {
		moment, _ := time.Parse(time.DateTime, text)
		return Seconds(moment)
	}
	for want, axis := range map[string]Axis{
		"0|20|40|60|80":                       {Include: []float64{0, 97}},
		"-0.1|0|0.1|0.2|0.3":                  {Include: []float64{-0.15, 0.35}},
		"0|1|2":                               {Include: []float64{0, 2}, Whole: true},
		"0|500k|1M|1.5M|2M":                   {Include: []float64{0, 2.2e6}},
		"2020|2021|2022|2023|2024":            {Include: []float64{2020, 2024}},
		"1|10|100|1k|10k":                     {Scale: Log, Include: []float64{1, 30_000}},
		"1|2|5|10|20":                         {Scale: Log, Include: []float64{1, 30}},
		"2011|2012|2013|2014":                 {Scale: Time, Include: []float64{at("2010-07-19 00:00:00"), at("2014-09-14 00:00:00")}},
		"Apr 2024|Jul 2024|Oct 2024|Jan 2025": {Scale: Time, Include: []float64{at("2024-01-10 00:00:00"), at("2025-03-01 00:00:00")}},
		"23:00|2 Mar|01:00|02:00":             {Scale: Time, Include: []float64{at("2024-03-01 22:10:00"), at("2024-03-02 02:30:00")}},
		"1 Mar 2024|2 Mar":                    {Scale: Time, Whole: true, Include: []float64{at("2024-03-01 00:00:00"), at("2024-03-02 00:00:00")}},
	} {
		var labels []string
		for _, tick := range newRuler(axis, nil, 5, false).ticks {
			labels = append(labels, tick.label)
		}
		if got := strings.Join(labels, "|"); got != want {
			t.Errorf("%s, want %s", got, want)
		}
	}
}

func TestMarks(t *testing.T) {
	f := frame{ruler{high: 10, to: 100}, ruler{high: 10, from: 100}}
	for want, s := range map[string]Series{
		"M0 100h0L20 80M40 60h0":  {Points: []Point{{0, 0}, {1, 1}, {2, 2}, {3, math.NaN()}, {4, 4}}},
		"M0 100h0L50 100L50 50\"": {Mark: Steps, Points: []Point{{0, 0}, {5, 5}}},
		"M0 100h0L0 10L0 50":      {Points: []Point{{0, 0}, {0, 9}, {0, 5}}},
	} {
		var out canvas
		if f.drawLine(&out, s, ""); !strings.Contains(out.String(), want) {
			t.Errorf("%s lacks %s", out.String(), want)
		}
	}
	var out canvas
	f.drawBars(&out, Series{Points: []Point{{5, 3}}}, "", 1, 1, 2)
	if want := `x="50" y="70" width="4" height="30"`; !strings.Contains(out.String(), want) {
		t.Errorf("%s lacks %s", out.String(), want)
	}
}

func TestAnyNumbersDraw(t *testing.T) {
	number := rapid.OneOf(rapid.Float64(), rapid.SampledFrom([]float64{0, 1, 1.7e9, 1.7e9 + 1e-3, math.NaN(), math.Inf(1)}))
	rapid.Check(t, func(t *rapid.T) {
		s := Series{Mark: Mark(rapid.IntRange(0, 4).Draw(t, "mark"))}
		for range rapid.IntRange(0, 5).Draw(t, "points") {
			s.Points = append(s.Points, Point{number.Draw(t, "x"), number.Draw(t, "y")})
		}
		scale := rapid.SampledFrom([]Scale{Linear, Log, Time})
		svg := Chart{X: Axis{Scale: scale.Draw(t, "across")}, Y: Axis{Scale: scale.Draw(t, "up")}, Series: []Series{s}}.SVG()
		if _, err := textOf(svg); err != nil || len(svg) > 10_000 || regexp.MustCompile(`NaN|Inf|(width|height)="-`).MatchString(svg) {
			t.Fatalf("%v in %.2000s", err, svg)
		}
	})
}
