package config

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// scalar is a flag's value that is checked as it is set, so that an error can
// name the line or the variable that it came from.
type scalar[T any] struct {
	target *T
	kind   string
	parse  func(string) (T, error)
	format func(T) string
}

func (v scalar[T]) Type() string   { return v.kind }
func (v scalar[T]) String() string { return v.format(*v.target) }

func (v scalar[T]) Set(text string) error {
	parsed, err := v.parse(text)
	if err == nil {
		*v.target = parsed
	}
	return err
}

func checked(target *string, kind string, check func(string) error) pflag.Value {
	return scalar[string]{target, kind, func(text string) (string, error) {
		if check == nil {
			return text, nil
		}
		return text, check(text)
	}, func(text string) string { return text }}
}

// Choice is a value that must be one of a few words.
func Choice[T ~string](target *T, choices ...T) pflag.Value {
	return namedChoice(target, strings.Join(words(choices), "|"), choices...)
}

func namedChoice[T ~string](target *T, kind string, choices ...T) pflag.Value {
	return scalar[T]{target, kind, func(text string) (T, error) {
		choice := T(strings.ToLower(strings.TrimSpace(text)))
		if !slices.Contains(choices, choice) {
			return "", fmt.Errorf("use one of %s", strings.Join(words(choices), ", "))
		}
		return choice, nil
	}, func(choice T) string { return string(choice) }}
}

func words[T ~string](choices []T) []string {
	var all []string
	for _, choice := range choices {
		if choice != "" {
			all = append(all, string(choice))
		}
	}
	return all
}

type number interface{ ~int | ~int64 | ~float64 }

func formatNumber[T number](n T) string { return strconv.FormatFloat(float64(n), 'f', -1, 64) }

// Number is a value between two bounds.
func Number[T number](target *T, low, high float64) pflag.Value {
	return scalar[T]{target, "N", func(text string) (T, error) {
		n, err := strconv.ParseFloat(strings.ReplaceAll(strings.TrimSpace(text), "_", ""), 64)
		switch {
		case err != nil || math.IsNaN(n) || n < low || n > high:
			return 0, fmt.Errorf("use a number from %s to %s, with a point for decimals and no thousands separator", formatNumber(low), formatNumber(high))
		case float64(T(n)) != n:
			return 0, errors.New("use a whole number")
		}
		return T(n), nil
	}, formatNumber[T]}
}

func duration(target *time.Duration, low, high time.Duration) pflag.Value {
	return scalar[time.Duration]{target, "DURATION", func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
		if err != nil || d < low || d > high {
			return 0, fmt.Errorf("use a duration with its unit (500ms, 30s, 5m, 2h) from %s to %s", formatDuration(low), formatDuration(high))
		}
		return d, nil
	}, formatDuration}
}

func formatDuration(d time.Duration) string {
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

var sizeUnits = []string{"B", "kB", "MB", "GB", "TB"}

// size reads units as postgresql.conf does: each is 1024 times the one before.
func size[T ~int | ~int64](target *T, low, high int64) pflag.Value {
	return scalar[T]{target, "SIZE", func(text string) (T, error) {
		text = strings.ToLower(text)
		digits := strings.TrimRight(text, "bikmgt ")
		unit := strings.Replace(strings.TrimSpace(text[len(digits):]), "ib", "b", 1)
		power := slices.IndexFunc(sizeUnits, func(u string) bool { return strings.EqualFold(u, unit) || unit == "" })
		n, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
		if n = math.Ldexp(n, 10*power); err != nil || power < 0 || math.IsNaN(n) || n < float64(low) || n > float64(high) {
			return 0, fmt.Errorf("use a size with its unit (kB, MB, GB) from %s to %s", formatSize(low), formatSize(high))
		}
		return T(n), nil
	}, func(n T) string { return formatSize(int64(n)) }}
}

func formatSize(bytes int64) string {
	power := 0
	for ; bytes != 0 && bytes%1024 == 0 && power < len(sizeUnits)-1; power++ {
		bytes /= 1024
	}
	return strconv.FormatInt(bytes, 10) + sizeUnits[power]
}

// listValue is a flag that may be repeated or hold several items. Its first use
// replaces the default.
type listValue struct {
	items []string
	store func([]string)
	split func(string) []string
	kind  string
	check func(string) error
	used  bool
}

// List is a value of several items, with commas, each of which passes check if there is one.
func List(target *[]string, kind string, check func(string) error) pflag.Value {
	return &listValue{items: *target, store: func(items []string) { *target = items }, split: splitAtCommas, kind: kind, check: check}
}

// joinedList is a List that is kept as one text.
func joinedList(target *string, kind string, check func(string) error) pflag.Value {
	store := func(items []string) { *target = strings.Join(items, ",") }
	return &listValue{items: splitAtCommas(*target), store: store, split: splitAtCommas, kind: kind, check: check}
}

func splitAtCommas(text string) []string {
	return strings.FieldsFunc(text, func(c rune) bool { return c == ',' })
}

func (v *listValue) Type() string   { return v.kind }
func (v *listValue) String() string { return strings.Join(v.items, ",") }

func (v *listValue) Set(text string) error {
	if !v.used {
		v.items = nil
		v.used = true
	}
	for _, item := range v.split(text) {
		item = strings.TrimSpace(item)
		if item == "" {
			continue
		}
		if v.check != nil {
			if err := v.check(item); err != nil {
				return err
			}
		}
		v.items = append(v.items, item)
	}
	v.store(v.items)
	return nil
}

func checkBalancer(network string) error { return proxy.Options{ProxyProtocolFrom: network}.Validate() }

func notEmpty(text string) error {
	if text == "" {
		return errors.New("it cannot be empty")
	}
	return nil
}

func checkUpstream(url string) error {
	if url == "" {
		return nil
	}
	_, err := catalog.ParseURL(url)
	return err
}

func checkAddress(addr string) error {
	_, port, err := net.SplitHostPort(addr)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return errors.New("use host:port, such as 127.0.0.1:6432")
	}
	return nil
}

// checkHTTP lets the commands that ask a server be given its URL.
func checkHTTP(addr string) error {
	if strings.HasPrefix(addr, "http://") || strings.HasPrefix(addr, "https://") {
		return nil
	}
	return checkAddress(addr)
}

func checkListen(addr string) error {
	if strings.Contains(addr, "/") && !strings.Contains(addr, "://") {
		return nil
	}
	return checkAddress(addr)
}

// IsLoopback reports whether only this machine can reach a host, a host:port or a socket.
func IsLoopback(addr string) bool {
	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		host = strings.Trim(addr, "[]")
	}
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback() || (strings.Contains(addr, "/") && !strings.Contains(addr, "://"))
}
