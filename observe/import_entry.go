package observe

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/parser"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const (
	// unknownDatabase is where an entry ran if neither it nor an upstream says.
	unknownDatabase = "an unnamed database"
	// maxNameBytes is PostgreSQL's NAMEDATALEN - 1.
	maxNameBytes = 63
	// The bounds on an entry's settings.
	maxEntrySettings = 64
	maxSettingBytes  = 1024
)

// admitEntry is admit for an entry, whose plan stands in for its result.
func (d *delivery) admitEntry(ctx context.Context, entry Entry) (*candidate, skip.Reason) {
	p, err := planOf(entry)
	if err != nil {
		return nil, skip.Unparsed
	}
	source := d.sourceOf(entry, p)
	text := d.read(source)
	analyzed := p != nil && p.Analyzed()
	onlyPlan := analyzed && text.reason != "" && len(p.Tables()) > 0
	var top *plan.Node
	switch {
	case onlyPlan:
		source.SQL = p.SelectFromTables()
	case analyzed && text.reason == "" && len(entry.Parameters) >= text.Params && !isGeneric(p, text.Params):
		top = setCount(source, text.shape, p.Root)
	}
	var c *candidate
	var reason skip.Reason
	if d.cluster == nil {
		c, reason = d.admitUnresolved(ctx, source, p)
	} else {
		c, reason = d.admit(ctx, source)
	}
	if c == nil {
		return nil, cmp.Or(reason, skip.Write)
	}
	o := &c.observation
	switch {
	case onlyPlan:
		o.Query = describe(p)
		o.Shape = hashOf(o.Database, o.Query)
		o.Replay.Values = nil
	case o.Measure != Uncounted:
		o.PlannerRows = top.Rows
		o.Unexplained = ""
	case text.Params > 0:
		o.Replay.Generic = (p != nil && isGeneric(p, text.Params)) || (p == nil && len(entry.Parameters) == 0)
	}
	if analyzed {
		// A plan that has its query numbers the parameters as the client did.
		p.Query = o.Query
		// Only the fields that were checked are passed on.
		o.Plan, _ = json.Marshal(p)
	}
	return c, reason
}

// planOf returns nil for an entry without a plan.
func planOf(entry Entry) (*plan.Plan, error) {
	if len(entry.Plan) == 0 {
		return nil, nil
	}
	p, err := plan.ParseJSON(entry.Plan)
	if err != nil {
		return nil, err
	}
	p.Query = ""
	p.Parameters = ""
	return p, p.Validate()
}

// sourceOf gives an entry the form of a relayed execution whose count is unknown.
func (d *delivery) sourceOf(entry Entry, p *plan.Plan) *capture.Statement {
	session := &capture.Session{
		Database: clipName(entry.Database), User: clipName(entry.User), Application: clipName(entry.Application), ClientEncoding: "UTF8",
	}
	if d.cluster != nil {
		session.Database = cmp.Or(session.Database, d.cluster.DefaultDatabase())
		session.User = cmp.Or(session.User, d.cluster.User())
	}
	session.Database = cmp.Or(session.Database, unknownDatabase)
	session.SearchPath = cmp.Or(entry.Settings["search_path"], searchPathOf(p))
	session.SearchPathSet = session.SearchPath != ""
	for _, name := range slices.Sorted(maps.Keys(entry.Settings)) {
		setting := proxy.Setting{Name: name, Value: entry.Settings[name]}
		if capture.IsPlannerParameter(name) && len(setting.Value) <= maxSettingBytes && len(session.Settings) < maxEntrySettings {
			session.Settings = append(session.Settings, setting)
		}
	}
	end := entry.Time
	if end.IsZero() || end.After(d.started) {
		end = d.started
	}
	source := &capture.Statement{Session: session, SQL: entry.Query, Rows: -1, Duration: max(entry.Duration, 0), Weight: 1}
	source.Start = end.Add(-source.Duration)
	for i, text := range entry.Parameters {
		var param capture.Param
		if text == nil {
			param.Null = true
		} else {
			param.Value = []byte(*text)
		}
		if i < len(entry.Types) {
			param.Type = entry.Types[i]
		}
		source.Params = append(source.Params, param)
	}
	return source
}

func clipName(name string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(name[:min(len(name), maxNameBytes)], "\x00", ""), "")
}

// maxLoggedRows keeps a count within what a float64 holds exactly.
const maxLoggedRows = 1 << 53

// setCount gives an execution the count that its client saw, where one node plainly
// has both that count and the planner's estimate for it. It returns that node.
func setCount(source *capture.Statement, shape *parser.Shape, root *plan.Node) *plan.Node {
	if shape.Command != parser.Select || shape.Limit != nil || shape.Offset != nil {
		return nil
	}
	node := root
	if shape.Count.Meaning == parser.CountStar {
		if root.Type != "Aggregate" || root.Strategy != "Plain" || root.PartialMode != "Simple" || root.Filter != "" {
			return nil
		}
		node = root.Children[slices.IndexFunc(root.Children, func(child *plan.Node) bool { return child.SubplanName == "" })]
	}
	if *node.Loops != 1 || node.ActualRows > maxLoggedRows {
		return nil
	}
	source.Rows = int64(node.ActualRows)
	if node != root {
		source.FirstRow = make([]proxy.Param, shape.Count.Column+1)
		source.FirstRow[shape.Count.Column].Value = strconv.AppendInt(nil, source.Rows, 10)
		source.Rows = 1
	}
	return node
}

// admitUnresolved is admit with no database to ask.
func (d *delivery) admitUnresolved(ctx context.Context, source *capture.Statement, p *plan.Plan) (*candidate, skip.Reason) {
	text := d.read(source)
	switch {
	case text.reason != "":
		return nil, text.reason
	case len(text.shape.Relations) == 0:
		return nil, skip.Reason(parser.NoTable)
	case takesData(text.shape):
		return nil, skip.Write
	}
	scanned := p.Tables()
	var tables []string
	for _, name := range text.shape.Relations {
		if at := slices.IndexFunc(scanned, func(other parser.Name) bool { return other.Name == name.Name }); at >= 0 && name.Schema == "" {
			name = scanned[at]
		}
		if name.Schema == "pg_catalog" || name.Schema == "information_schema" || (name.Schema == "" && strings.HasPrefix(name.Name, "pg_")) {
			return nil, skip.SystemTable
		}
		if table := strings.TrimPrefix(name.Schema+"."+name.Name, "."); !slices.Contains(tables, table) {
			tables = append(tables, table)
		}
	}
	session := text.session
	reason := cmp.Or(skip.Reason(text.shape.Count.Why), skip.UnclearCount)
	return &candidate{source: source, observation: Observation{
		Time: source.Start.UTC(), Database: session.Database, Query: text.shape.Text, Tables: tables,
		Shape:   hashOf(append([]string{session.Database, text.shape.Text}, tables...)...),
		Measure: Uncounted, Unexplained: reason, Duration: source.Duration, Weight: 1, Application: session.Application,
		// Parameters in text need no catalog.
		Replay: Replay{Session: sessionOf(session), Values: d.values(ctx, nil, source, text.Normalized), Params: text.Params},
	}}, reason
}
