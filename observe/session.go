package observe

import (
	"cmp"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/parser"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// decodeSession returns the session with the texts that its client set in UTF-8.
func decodeSession(s *capture.Session) (*capture.Session, error) {
	if s.ClientEncoding == "UTF8" {
		return s, nil
	}
	decode := value.DecoderFor(s.ClientEncoding)
	var failure error
	decodeName := func(name string) string {
		name, err := decode(name)
		failure = cmp.Or(failure, err)
		return name
	}
	decoded := *s
	decoded.Role = decodeName(s.Role)
	decoded.SearchPath = decodeName(s.SearchPath)
	decoded.TempTables, decoded.Settings = nil, nil
	for _, name := range s.TempTables {
		decoded.TempTables = append(decoded.TempTables, decodeName(name))
	}
	for _, setting := range s.Settings {
		if text, err := decode(setting.Value); err == nil {
			decoded.Settings = append(decoded.Settings, proxy.Setting{Name: setting.Name, Value: text})
		}
	}
	return &decoded, failure
}

func sessionOf(s *capture.Session) probe.Session {
	return probe.Session{
		Scope:    catalog.Scope{User: s.User, Role: s.Role, SearchPath: s.SearchPath, SearchPathSet: s.SearchPathSet},
		TimeZone: s.TimeZone, DateStyle: s.DateStyle, IntervalStyle: s.IntervalStyle,
	}
}

// settingsFor returns the parameters that bear on a statement. An application's own often say
// who its user is, so they are kept only where something could read them.
func settingsFor(statement *probe.Statement, session *capture.Session) (settings []Setting) {
	if len(session.Settings) == 0 {
		return nil
	}
	readsSession := statement.Shape.OriginalUses.Session ||
		slices.ContainsFunc(statement.Tables, func(t *catalog.Table) bool { return t.RowSecurity || t.ReadsSession })
	for _, setting := range session.Settings {
		if readsSession || capture.IsPlannerParameter(setting.Name) {
			settings = append(settings, Setting(setting))
		}
	}
	return settings
}

func probeSettings(settings []Setting) (converted []probe.Setting) {
	for _, setting := range settings {
		converted = append(converted, probe.Setting(setting))
	}
	return converted
}

func isTemporary(name parser.Name, session *capture.Session) bool {
	return name.Schema == "pg_temp" || (name.Schema == "" && slices.Contains(session.TempTables, name.Name))
}
