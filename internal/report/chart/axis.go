package chart

import (
	"math"
	"strconv"
	"strings"
	"time"
)

// Scale is how an axis places numbers.
type Scale int

const (
	// Linear spaces equal differences equally.
	Linear Scale = iota
	// Log spaces equal ratios equally.
	Log
	// Time is linear in seconds since 1970 (see [Seconds]), labelled in UTC.
	Time
)

// Seconds is the coordinate of a moment on a Time axis.
func Seconds(t time.Time) float64 { return float64(t.Unix()) + float64(t.Nanosecond())/1e9 }

// Axis is one side of a chart. It reaches as far as the data.
type Axis struct {
	Label string
	Scale Scale
	// Include are further numbers to reach: zero, or the extremes of other charts.
	Include []float64
	// Whole keeps linear ticks to whole numbers, and time ticks to whole days.
	Whole bool
	// Categories, if set, label the positions 0, 1, 2 and so on in place of ticks.
	Categories []string
}

func (a Axis) shows(x float64) bool { return math.Abs(x) <= 1e150 && (a.Scale != Log || x >= 1e-150) }

type tick struct {
	at    float64
	label string
}

// ruler is an axis fitted to its data and to its pixels.
type ruler struct {
	Axis
	low, high float64
	from, to  float64 // pixels
	ticks     []tick
}

// newRuler spans values with about count ticks. If roundOut is set, a linear
// axis goes on to the next ticks.
func newRuler(a Axis, values []float64, count int, roundOut bool) ruler {
	r := ruler{Axis: a, low: math.Inf(1), high: math.Inf(-1)}
	for _, x := range append(values, a.Include...) {
		if a.shows(x) {
			r.low = min(r.low, x)
			r.high = max(r.high, x)
		}
	}
	r.widen()
	switch count = max(count, 2); {
	case len(a.Categories) > 0:
		r.Scale = Linear
		r.low = -0.5
		r.high = float64(len(a.Categories)) - 0.5
		for i, name := range a.Categories {
			r.ticks = append(r.ticks, tick{float64(i), name})
		}
	case a.Scale == Log:
		r.low, r.high = r.low/math.Pow(r.high/r.low, 0.02), r.high*math.Pow(r.high/r.low, 0.02)
		r.ticks = logTicks(r.low, r.high, count)
	case a.Scale == Time && max(-r.low, r.high) < latestSecond:
		r.ticks = timeTicks(r.low, r.high, count, a.Whole)
	default:
		step := niceStep((r.high-r.low)/float64(count), a.Whole)
		if roundOut {
			r.low = math.Floor(r.low/step) * step
			r.high = math.Ceil(r.high/step) * step
		}
		r.ticks = linearTicks(r.low, r.high, step)
	}
	return r
}

// widen gives an axis with no data, or with one value, something to span.
func (r *ruler) widen() {
	if r.low > r.high {
		r.low, r.high = 1, 1
	}
	size := max(math.Abs(r.low), math.Abs(r.high))
	switch {
	case r.high-r.low > max(size*1e-14, 1e-160):
	case r.Scale == Log:
		r.low /= 2
		r.high *= 2
	case r.Scale == Time && size < latestSecond:
		r.low -= day
		r.high += day
	case size == 0:
		r.high = 1
	default:
		r.low -= max(size/10, 1e-150)
		r.high += max(size/10, 1e-150)
	}
}

func (r *ruler) pixel(x float64) float64 {
	fraction := (x - r.low) / (r.high - r.low)
	if r.Scale == Log {
		fraction = math.Log(x/r.low) / (math.Log(r.high) - math.Log(r.low))
	}
	return r.from + min(max(fraction, 0), 1)*(r.to-r.from)
}

// niceStep is 1, 2 or 5 times a power of ten, near rough.
func niceStep(rough float64, whole bool) float64 {
	if whole && rough < 1 {
		return 1
	}
	power := math.Pow(10, math.Floor(math.Log10(rough)))
	for _, digit := range []float64{1, 2, 5} {
		if digit*power*1.25 >= rough {
			return digit * power
		}
	}
	return 10 * power
}

func linearTicks(low, high, step float64) []tick {
	var ticks []tick
	first := math.Ceil(low/step - 1e-9)
	last := math.Floor(high/step + 1e-9)
	for i := range int(last-first) + 1 {
		at := (first + float64(i)) * step
		ticks = append(ticks, tick{at, tickLabel(at, step)})
	}
	return ticks
}

// logTicks marks powers of ten, and 2 and 5 times them if there is room.
func logTicks(low, high float64, count int) []tick {
	decades := math.Log10(high) - math.Log10(low)
	if decades < 0.8 {
		return linearTicks(low, high, niceStep((high-low)/float64(count), false))
	}
	digits := []float64{1}
	stride := math.Ceil(decades / float64(count+1))
	if 3*decades <= float64(count+2) || decades < 2 {
		digits = []float64{1, 2, 5}
		stride = 1
	}
	var ticks []tick
	for exponent := math.Floor(math.Log10(low)/stride) * stride; exponent <= math.Log10(high); exponent += stride {
		for _, digit := range digits {
			if at := digit * math.Pow(10, exponent); at >= low && at <= high {
				ticks = append(ticks, tick{at, tickLabel(at, at)})
			}
		}
	}
	return ticks
}

// tickLabel writes x with just the digits that tell it from a tick one step away.
func tickLabel(x, step float64) string {
	size := math.Abs(x)
	places := func(unit float64) int { return max(int(math.Ceil(-math.Log10(step/unit)-1e-9)), 0) }
	switch {
	case size < step/2:
		return "0"
	case size >= 1e15 || size < 1e-4:
		return strconv.FormatFloat(x, 'e', places(math.Pow(10, math.Floor(math.Log10(size)+1e-9))), 64)
	}
	for i, unit := range []float64{1e12, 1e9, 1e6, 1e3} {
		if size >= unit && step >= unit/10 {
			return strings.TrimSuffix(strconv.FormatFloat(x/unit, 'f', places(unit), 64), ".0") + "TGMk"[i:i+1]
		}
	}
	return strconv.FormatFloat(x, 'f', places(1), 64)
}

const (
	minute       = 60
	hour         = 60 * minute
	day          = 24 * hour
	month        = 30.44 * day
	latestSecond = 1e15
)

// timeTicks falls on round clock times, days, months or years.
func timeTicks(low, high float64, count int, wholeDays bool) []tick {
	rough := (high - low) / float64(count) / 1.25
	if wholeDays {
		rough = max(rough, day)
	}
	if rough > 14*day {
		return monthTicks(low, high, rough/month)
	}
	step := niceStep(rough, false)
	for _, s := range []float64{14 * day, 7 * day, 2 * day, day, 12 * hour, 6 * hour, 3 * hour, hour, 30 * minute, 15 * minute, 5 * minute, 2 * minute, minute, 30, 15, 5} {
		if s >= rough && rough > 2 {
			step = s
		}
	}
	ticks := linearTicks(low, high, step)
	for i, t := range ticks {
		seconds := math.Floor(t.at)
		moment := time.Unix(int64(seconds), int64((t.at-seconds)*1e9)).UTC().Round(time.Microsecond)
		switch {
		case step >= day && i == 0:
			ticks[i].label = moment.Format("2 Jan 2006")
		case step >= day || (step >= minute && math.Mod(t.at, day) == 0):
			ticks[i].label = moment.Format("2 Jan")
		case step >= minute:
			ticks[i].label = moment.Format("15:04")
		default:
			ticks[i].label = moment.Format("15:04:05.999999")
		}
	}
	return ticks
}

func monthTicks(low, high, rough float64) []tick {
	step := 12 * int(niceStep(rough/12*1.25, true))
	layout := "2006"
	for _, months := range []int{6, 3, 2, 1} {
		if float64(months) >= rough {
			step = months
			layout = "Jan 2006"
		}
	}
	var ticks []tick
	for months := (time.Unix(int64(low), 0).UTC().Year()*12/step - 1) * step; ; months += step {
		moment := time.Date(0, time.Month(months+1), 1, 0, 0, 0, 0, time.UTC)
		if at := Seconds(moment); at > high {
			return ticks
		} else if at >= low {
			ticks = append(ticks, tick{at, moment.Format(layout)})
		}
	}
}
