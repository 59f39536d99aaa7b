package catalog

import "context"

// standing is what a database says of itself, whatever name, pooler or tunnel led to it.
type standing struct {
	Database string `json:"database"`
	Marked   bool   `json:"marked"`
	// Started tells one running server from all others.
	Started string `json:"started"`
	Standby bool   `json:"standby"`
	// Streaming says that it receives WAL now, and Senders that it sends some.
	Streaming bool `json:"streaming"`
	Senders   bool `json:"senders"`
	// Subscribed are the slots of its enabled subscriptions; ActiveSlots are its own logical ones in use.
	Subscribed  []string `json:"subscribed"`
	ActiveSlots []string `json:"active_slots"`
	Slots       bool     `json:"slots"`
	Clients     bool     `json:"clients"`

	lineage
	pooled bool
}

// lineage is zero where the server hides it.
type lineage struct {
	// System is shared by a primary, its standbys and its snapshots.
	System string `json:"system"`
	// Position is how many bytes of WAL it has written or replayed.
	Position float64 `json:"position"`
}

// standingSQL takes our application names as $2. One idle session of our own role or of a
// superuser is no client, but the console of whoever made the clone.
const standingSQL = `SELECT json_build_object('database', datname, 'marked', position($1 IN shobj_description(d.oid, 'pg_database')) > 0,
	'started', extract(epoch FROM pg_postmaster_start_time())::text, 'standby', pg_is_in_recovery(),
	'senders', EXISTS (SELECT FROM pg_stat_replication),
	'subscribed', ARRAY(SELECT coalesce(subslotname, subname) FROM pg_subscription WHERE subdbid = d.oid AND subenabled),
	'active_slots', ARRAY(SELECT slot_name FROM pg_replication_slots WHERE datoid = d.oid AND active),
	'slots', EXISTS (SELECT FROM pg_replication_slots WHERE datoid = d.oid),
	'clients', (SELECT count(*) > 1 OR bool_or(state <> 'idle' OR NOT (rolsuper OR rolname = session_user))
		FROM pg_stat_activity a JOIN pg_roles r ON r.oid = usesysid WHERE datid = d.oid AND pid <> pg_backend_pid()
			AND application_name <> ALL ($2::text[]) AND coalesce(backend_type, 'client backend') = 'client backend'))
FROM pg_database d WHERE datname = current_database()`

// These are apart from the rest, since some managed services refuse them.
const (
	lineageSQL = `SELECT json_build_object('system', system_identifier::text,
	'position', CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_insert_lsn() END - '0/0') FROM pg_control_system()`
	streamingSQL = `SELECT to_json(status = 'streaming') FROM pg_stat_wal_receiver`
)

func (d *Database) standing(ctx context.Context, ourNames []string) (s standing, err error) {
	steps := []step{ownStep(standingSQL, sandboxMark, ourNames), ownStep(lineageSQL), ownStep(streamingSQL)}
	results, err := d.visit(ctx, visitOptions{requested: true}, func(ctx context.Context, l *link) ([]Result, error) {
		s.pooled = !l.direct
		return l.perform(ctx, steps, rollback)
	})
	if err != nil {
		return s, err
	}
	_ = results[1].decode(&s.lineage)
	_ = results[2].decode(&s.Streaming)
	err = results[0].decode(&s)
	return s, err
}

// kinship is how a sandbox's server is related to the upstream's.
type kinship uint8

const (
	apart kinship = iota
	maybePrimary
	primary
	same
)

func kinshipOf(upstream, sandbox standing) kinship {
	known := upstream.System != "" && sandbox.System != ""
	switch {
	case upstream.Started == sandbox.Started:
		return same
	case !upstream.Standby:
		return apart
	case known && (upstream.System != sandbox.System || upstream.Position > sandbox.Position):
		return apart
	case upstream.Streaming && !sandbox.Senders:
		return apart
	case known && upstream.Streaming:
		return primary
	}
	return maybePrimary
}

// dependents says what seems to rely on a database, or is empty. The standbys of the
// upstream's own server say nothing of its other databases.
func (s standing) dependents(to kinship) string {
	switch {
	case s.Slots:
		return "it has a slot for logical replication"
	case len(s.Subscribed) > 0:
		return "it subscribes to another database"
	case s.Senders && to == apart:
		return "its server is being replicated"
	case s.Clients:
		return "other sessions are connected to it"
	}
	return ""
}
