package observe

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"math"
	"regexp"
	"slices"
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
func (r *resolver) admitEntry(ctx context.Context, entry Entry) (*candidate, skip.Reason) {
	p, err := planOf(entry)
	if err != nil {
		return nil, skip.Unparsed
	}
	e := r.executionOf(entry, p)
	text := r.read(e.session, e.sql)
	analyzed := p != nil && p.Analyzed()
	onlyPlan := analyzed && text.reason != ""
	if onlyPlan {
		if len(p.Tables()) == 0 {
			return nil, skip.Reason(parser.NoTable)
		}
		text = r.read(e.session, p.SelectFromTables())
	}
	c, reason := r.resolveEntry(ctx, e, text, p)
	if c == nil {
		return nil, reason
	}
	o := &c.observation
	o.Imported, o.Summed = true, entry.Calls > 0
	o.Longest, o.Chosen = entry.Longest, entry.Chosen
	o.Replay.Generic = text.Params > 0 && ((p != nil && isGeneric(p, text.Params)) || (p == nil && !entry.Ran && len(entry.Parameters) == 0))
	o.Unexplained = cmp.Or(skip.Reason(text.shape.Count.Why), skip.UnclearCount)
	if !analyzed {
		return c, o.Unexplained
	}
	p.Stopped = mayBeSelectInto(entry, p)
	switch {
	case onlyPlan:
		o.Query = describe(p)
		o.Shape = hashOf(o.Database, o.Query)
		o.Replay.Values = nil
	case c.statement != nil && text.shape.Count.Why == "" && len(entry.Parameters) >= text.Params && !o.Replay.Generic:
		o.Unexplained = r.countLogged(ctx, c, p)
	}
	// A plan that has its query numbers the parameters as the client did.
	p.Query = o.Query
	// Only the fields that were checked are passed on.
	o.Plan, _ = json.Marshal(p)
	return c, o.Unexplained
}

// resolveEntry returns an Uncounted candidate, or why there is none.
func (r *resolver) resolveEntry(ctx context.Context, e execution, text *parsedText, p *plan.Plan) (*candidate, skip.Reason) {
	switch {
	case text.reason != "":
		return nil, text.reason
	case takesData(text.shape):
		return nil, skip.Write
	case len(text.shape.Relations) == 0:
		return nil, skip.Reason(parser.NoTable)
	case r.cluster == nil:
		return r.withoutCatalog(ctx, e, text, p)
	}
	reason := skip.Reason(text.shape.Count.Why)
	statement, unresolved := r.resolve(ctx, text, reason == "")
	if unresolved != "" {
		return nil, cmp.Or(reason, unresolved)
	}
	return r.bind(ctx, e, text, statement), ""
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

// executionOf fills in what an entry leaves out.
func (r *resolver) executionOf(entry Entry, p *plan.Plan) execution {
	session := &capture.Session{
		Database: clipName(entry.Database), User: clipName(entry.User), Application: clipName(entry.Application), ClientEncoding: "UTF8",
	}
	if r.cluster != nil {
		session.Database = cmp.Or(session.Database, r.cluster.DefaultDatabase())
		session.User = cmp.Or(session.User, r.cluster.User())
		r.cluster.NoteClients(session.Database)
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
	if end.IsZero() || end.After(r.started) {
		end = r.started
	}
	e := execution{session: session, sql: entry.Query, duration: max(entry.Duration, 0), weight: uint32(min(entry.Calls, math.MaxUint32))}
	e.start = end.Add(-e.duration)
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
		e.params = append(e.params, param)
	}
	return e
}

func clipName(name string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(name[:min(len(name), maxNameBytes)], "\x00", ""), "")
}

// catalogName matches PostgreSQL's own tables and views. A user's may start with pg_ too.
var catalogName = regexp.MustCompile(`^pg_(` +
	`(auth|available|db_role|foreign|hba|ident|largeobject|prepared|publication|replication|shmem|stat|statio|statistic|stats|subscription|timezone|ts|user)(_.+)?|` +
	`aggregate|aios|am|amop|amproc|attrdef|attribute|authid|backend_memory_contexts|cast|class|collation|config|constraint|conversion|cursors|` +
	`database|default_acl|(sh)?(depend|description|seclabels?)|enum|event_trigger|extension|(file_)?settings|group|index(es)?|inherits|init_privs|` +
	`language|locks|(mat)?views|namespace|opclass|operator|opfamily|parameter_acl|partitioned_table|polic(y|ies)|proc|range|rewrite|roles|rules|` +
	`sequences?|shadow|tables|tablespace|transform|trigger|type|wait_events)$`)

// withoutCatalog takes the names of tables as they are written.
func (r *resolver) withoutCatalog(ctx context.Context, e execution, text *parsedText, p *plan.Plan) (*candidate, skip.Reason) {
	scanned := p.Tables()
	var tables []string
	for _, name := range text.shape.Relations {
		if at := slices.IndexFunc(scanned, func(other parser.Name) bool { return other.Name == name.Name }); at >= 0 && name.Schema == "" {
			name = scanned[at]
		}
		if name.Schema == "pg_catalog" || name.Schema == "information_schema" || (name.Schema == "" && catalogName.MatchString(name.Name)) {
			return nil, skip.SystemTable
		}
		if table := strings.TrimPrefix(name.Schema+"."+name.Name, "."); !slices.Contains(tables, table) {
			tables = append(tables, table)
		}
	}
	// Parameters in text need no catalog.
	o := e.observation(text, r.values(ctx, nil, e, text.Normalized))
	o.Tables, o.Shape = tables, hashOf(append([]string{o.Database, o.Query}, tables...)...)
	return &candidate{observation: o}, ""
}
