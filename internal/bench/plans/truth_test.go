package main

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

func TestOnlyAFinishedNodeCanHaveTooFewRows(t *testing.T) {
	few := node{Type: "Seq Scan", Planned: 5000, Actual: 10, Loops: 1}
	many := node{Type: "Seq Scan", Planned: 5, Actual: 500, Loops: 1}
	filled := func(child node) node {
		return node{Type: "Limit", Planned: 10, Actual: 10, Loops: 1, Children: []node{child}}
	}
	for name, c := range map[string]struct {
		plan node
		want bool
	}{
		"too few":           {few, true},
		"stopped early":     {filled(few), false},
		"too many":          {filled(many), true},
		"read by a sort":    {filled(node{Type: "Sort", Planned: 5000, Actual: 10, Loops: 1, Children: []node{few}}), true},
		"never executed":    {node{Type: "Seq Scan", Planned: 5000}, false},
		"off by too little": {node{Type: "Seq Scan", Planned: 1, Actual: 90, Loops: 1}, false},
	} {
		if got := c.plan.misestimated(true); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestAReportIsScoredByTime(t *testing.T) {
	known := truth{"a": {wrong: true, wrongMS: 30}, "b": {wrong: true, wrongMS: 10}, "c": {totalMS: 50}}
	s := scoreOf("", known, &advisor.Report{
		Findings: []advisor.Finding{{Query: "a", Cause: advisor.Unknown}, {Query: "c", Cause: advisor.JoinSkew}},
		Queries:  []advisor.Query{{Query: "b", Status: advisor.StatusOK}},
	})
	if s.foundMS != 30 || s.calledOKMS != 10 || s.wrong != 1 || s.unknown != 1 {
		t.Errorf("got %+v", s)
	}
}
