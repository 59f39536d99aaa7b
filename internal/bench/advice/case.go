package main

import (
	"embed"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
)

//go:embed cases/*.sql
var builtinCases embed.FS

// slowCase is a slow query with the tables that make it so. Its file has a statement a line,
// under the headings "-- setup", "-- query" and "-- remedy". The first query is the slow one;
// any others are more traffic. The remedy is a known cure, mostly the report's: statements, or a
// line "-- rewrite: " with another query. "-- modelled on: " credits the report.
type slowCase struct {
	name, report           string
	setup, queries, remedy []string
	rewrite                string
}

var (
	setStatement       = regexp.MustCompile(`^SET (\w+) = ([\w.]+);$`)
	functionDefinition = regexp.MustCompile(`(?i)\bCREATE (OR REPLACE )?FUNCTION\b`)
)

// remedySettings are what the remedy sets for its session.
func (c *slowCase) remedySettings() map[string]string {
	settings := map[string]string{}
	for _, line := range c.remedy {
		if match := setStatement.FindStringSubmatch(line); match != nil {
			settings[match[1]] = match[2]
		}
	}
	return settings
}

// callsOwnFunction reports whether the case defines a function, which only a login of the client's role may run.
func (c *slowCase) callsOwnFunction() bool {
	return slices.ContainsFunc(c.setup, functionDefinition.MatchString)
}

func parseCase(name, text string) (*slowCase, error) {
	c := &slowCase{name: strings.TrimSuffix(name, ".sql")}
	sections := map[string]*[]string{"-- setup": &c.setup, "-- query": &c.queries, "-- remedy": &c.remedy}
	var section *[]string
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		if report, found := strings.CutPrefix(line, "-- modelled on: "); found {
			c.report = report
		}
		if rewrite, found := strings.CutPrefix(line, "-- rewrite: "); found {
			c.rewrite = rewrite
		}
		switch {
		case sections[line] != nil:
			section = sections[line]
		case line == "" || strings.HasPrefix(line, "--"):
		case section == nil:
			return nil, fmt.Errorf(`%s:%d: a statement comes before "-- setup"`, name, i+1)
		default:
			*section = append(*section, line)
		}
	}
	if len(c.queries) == 0 {
		return nil, fmt.Errorf(`%s has no statement under "-- query"`, name)
	}
	return c, nil
}

// loadCases reads the built-in cases and those of a directory, if their names contain only.
func loadCases(s settings) (cases []*slowCase, err error) {
	var sources []fs.FS
	if s.builtin {
		builtin, _ := fs.Sub(builtinCases, "cases")
		sources = append(sources, builtin)
	}
	if s.cases != "" {
		sources = append(sources, os.DirFS(s.cases))
	}
	for _, source := range sources {
		names, _ := fs.Glob(source, "*.sql")
		if len(names) == 0 {
			return nil, fmt.Errorf("%s has no .sql file", s.cases)
		}
		for _, name := range names {
			if !strings.Contains(name, s.only) {
				continue
			}
			text, err := fs.ReadFile(source, name)
			if err != nil {
				return nil, err
			}
			c, err := parseCase(name, string(text))
			if err != nil {
				return nil, err
			}
			cases = append(cases, c)
		}
	}
	if len(cases) == 0 {
		return nil, fmt.Errorf("there is no case with %q in its name", s.only)
	}
	return cases, nil
}
