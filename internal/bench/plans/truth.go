package main

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
)

// This file shares no code with the product's reading of plans, so that it can show that reading's mistakes.

// A node is misestimated if it is off by both, in one loop.
const (
	leastFactor = 10
	leastRows   = 100
)

// The columns of a csvlog.
const (
	userColumn    = 1
	messageColumn = 13
)

type node struct {
	Type     string  `json:"Node Type"`
	Role     string  `json:"Parent Relationship"`
	Subplan  string  `json:"Subplan Name"`
	Strategy string  `json:"Strategy"`
	Mode     string  `json:"Partial Mode"`
	Join     string  `json:"Join Type"`
	Unique   bool    `json:"Inner Unique"`
	Planned  float64 `json:"Plan Rows"`
	Actual   float64 `json:"Actual Rows"`
	Loops    float64 `json:"Actual Loops"`
	Children []node  `json:"Plans"`
}

// misestimated looks at the node and all below it. One that may have been stopped early can only have too many rows.
func (n node) misestimated(finished bool) bool {
	if n.Loops == 0 {
		return false
	}
	planned, actual := max(n.Planned, 1), max(n.Actual, 1)
	far := math.Abs(n.Planned-n.Actual) >= leastRows && (actual >= leastFactor*planned || (finished && planned >= leastFactor*actual))
	// Bitmaps count dead rows or none, and a write counts only what it returns.
	meaningful := !strings.HasPrefix(n.Type, "Bitmap") || n.Type == "Bitmap Heap Scan"
	if far && meaningful && n.Type != "ModifyTable" && n.Mode != "Partial" {
		return true
	}
	return slices.ContainsFunc(n.Children, func(child node) bool { return child.misestimated(n.finishes(child, finished)) })
}

func (n node) finishes(child node, finished bool) bool {
	switch {
	case child.Subplan != "":
		return false
	case n.Type == "Sort", n.Type == "Hash", n.Type == "ModifyTable", n.Type == "Aggregate" && n.Strategy != "Sorted":
		return true
	case n.Type == "Limit":
		return finished && n.Actual < n.Planned
	case n.Type == "Merge Join":
		return false
	case n.Type == "Hash Join" && child.Role == "Outer":
		return finished && !slices.ContainsFunc(n.Children, func(c node) bool { return c.Type == "Hash" && c.Actual == 0 })
	case n.Type == "Nested Loop" && child.Role == "Inner":
		return finished && !n.Unique && n.Join != "Semi" && n.Join != "Anti"
	default:
		return finished
	}
}

// spent is the time of a normalized query's executions, and of those with a misestimated node.
type spent struct {
	totalMS, wrongMS float64
	wrong            bool
}

// truth is by normalized query.
type truth map[string]spent

func (t truth) total() (all spent) {
	for _, s := range t {
		all.totalMS += s.totalMS
		all.wrongMS += s.wrongMS
	}
	return all
}

func readTruth(logged []byte) (truth, error) {
	t := truth{}
	records := csv.NewReader(bytes.NewReader(logged))
	for {
		record, err := records.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, fmt.Errorf("read the server's log: %w", err)
		}
		if len(record) <= messageColumn || record[userColumn] != harness.Owner {
			continue
		}
		if err := t.add(record[messageColumn]); err != nil {
			return nil, fmt.Errorf("read a logged plan: %w", err)
		}
	}
	if len(t) == 0 {
		return nil, errors.New("the application ran no query")
	}
	return t, nil
}

func (t truth) add(message string) error {
	heading, text, isPlan := strings.Cut(message, "  plan:\n")
	if !isPlan {
		return nil
	}
	var ms float64
	if _, err := fmt.Sscanf(heading, "duration: %f ms", &ms); err != nil {
		return err
	}
	var entry struct {
		Query string `json:"Query Text"`
		Plan  node
	}
	if err := json.Unmarshal([]byte(text), &entry); err != nil {
		return err
	}
	// A driver's look-ups in the catalog are not the application's queries.
	if strings.Contains(text, `"Relation Name": "pg_`) {
		return nil
	}
	normalized, err := harness.Normalize(entry.Query)
	if err != nil {
		return err
	}
	s := t[normalized]
	s.totalMS += ms
	if entry.Plan.misestimated(true) {
		s.wrongMS += ms
		s.wrong = true
	}
	t[normalized] = s
	return nil
}
