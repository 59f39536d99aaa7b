package config

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// Origin is where a flag's value came from; a higher one wins.
type Origin int

// The origins.
const (
	FromDefault Origin = iota
	FromFile
	FromVariable
	FromFlag
)

const originNote = "pgfeedback-origin"

// OriginOf tells where a flag's value came from, after Apply.
func OriginOf(flag *pflag.Flag) Origin {
	switch note := flag.Annotations[originNote]; {
	case slices.Contains(note, "variable"):
		return FromVariable
	case slices.Contains(note, "file"):
		return FromFile
	case flag.Changed:
		return FromFlag
	default:
		return FromDefault
	}
}

// Variable returns the environment variable for a flag's name.
func Variable(name string) string {
	return "PGFEEDBACK_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
}

// Command is a command's flags under its name, such as "synopsis-compare".
type Command struct {
	Name  string
	Flags *pflag.FlagSet
}

// names lists what a flag is called, the most specific first: report-format is
// for one command, format for all that have it. A name that is another flag's own,
// such as teach-upstream, means only that flag.
func (c Command) names(flag *pflag.Flag) []string {
	if c.Flags.Lookup(c.Name+"-"+flag.Name) != nil {
		return []string{flag.Name}
	}
	return []string{c.Name + "-" + flag.Name, flag.Name}
}

// Apply sets the flags that were not given, from the variables and then the file.
func (f *File) Apply(command Command) error {
	var errs []error
	command.Flags.VisitAll(func(flag *pflag.Flag) {
		if !flag.Changed && flag.Name != "help" {
			errs = append(errs, f.fill(command, flag))
		}
	})
	return errors.Join(errs...)
}

func (f *File) fill(command Command, flag *pflag.Flag) error {
	for _, name := range command.names(flag) {
		if text := os.Getenv(Variable(name)); text != "" {
			if err := set(command.Flags, flag, "variable", text); err != nil {
				return fmt.Errorf("%s: %w", Variable(name), err)
			}
			return nil
		}
	}
	for _, name := range command.names(flag) {
		if e, ok := f.find(name); ok {
			if err := set(command.Flags, flag, "file", e.values...); err != nil {
				return f.errorAt(e.line, "%s: %w", e.key, err)
			}
			return nil
		}
	}
	return nil
}

// set goes past FlagSet.Set, whose error repeats a value that may hold a password.
func set(flags *pflag.FlagSet, flag *pflag.Flag, origin string, values ...string) error {
	_, isList := flag.Value.(*listValue)
	if _, isSlice := flag.Value.(pflag.SliceValue); len(values) > 1 && isSlice {
		values = values[1:]
	} else if len(values) > 1 && !isList {
		return errors.New("it takes one value, not a list")
	}
	for _, text := range values {
		if flag.Value.Type() == "bool" {
			switch strings.ToLower(text) {
			case "true", "yes", "on", "1":
				text = "true"
			case "false", "no", "off", "0":
				text = "false"
			default:
				return errors.New("use true or false")
			}
		}
		if err := flag.Value.Set(text); err != nil {
			return fmt.Errorf("bad value: %w", err)
		}
	}
	flag.Changed = true
	return flags.SetAnnotation(flag.Name, originNote, []string{origin})
}

// CheckKeys reports every key, and every PGFEEDBACK_* variable, that no command has a flag for.
func (f *File) CheckKeys(commands []Command) error {
	var known []string
	for _, command := range commands {
		command.Flags.VisitAll(func(flag *pflag.Flag) { known = append(known, command.names(flag)...) })
	}
	errs := checkVariables(known)
	for _, e := range f.entries {
		isSection := slices.ContainsFunc(known, func(name string) bool { return strings.HasPrefix(name, e.name+"-") })
		switch {
		case slices.Contains(known, e.name) || (isSection && e.empty):
		case isSection:
			errs = append(errs, f.errorAt(e.line, "%s is a section: put its keys, indented, on the lines below it", e.key))
		default:
			errs = append(errs, f.errorAt(e.line, "unknown key %+q; %s", e.key, suggest(e, known)))
		}
	}
	return errors.Join(errs...)
}

func suggest(e entry, known []string) string {
	name := nearest(e.name, known)
	if EditDistance(e.name, name) > 2 {
		return "config.yaml and `pgfeedback serve --help` list them all"
	}
	key := strings.ReplaceAll(name, "-", "_")
	if strings.Contains(e.key, ".") {
		key = strings.Replace(key, "_", ".", 1)
	}
	return "did you mean " + key + "?"
}

func nearest(name string, known []string) string {
	return slices.MinFunc(known, func(a, b string) int { return EditDistance(name, a) - EditDistance(name, b) })
}

// EditDistance is the number of bytes to insert, delete or replace to make one text the other.
func EditDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
