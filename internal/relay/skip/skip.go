// Package skip names the reasons for which an execution is not observed. They
// are a closed set, so they can label metrics.
package skip

// Reason is why an execution, or the planner's estimate for it, is missing.
type Reason string

// Reasons that arise beside the relay.
const (
	Utility        Reason = "utility"
	Write          Reason = "write"
	Failed         Reason = "failed"
	Sampled        Reason = "sampled"
	QueueFull      Reason = "queue_full"
	TooLarge       Reason = "too_large"
	UnknownText    Reason = "unknown_text"
	UnknownSession Reason = "unknown_session"
	MovedCursor    Reason = "moved_cursor"
	Uncommitted    Reason = "uncommitted"
	Undelivered    Reason = "undelivered"
	Unreadable     Reason = "unreadable_batch"
)

// Reasons that arise in the learner, besides those of parser.Why.
const (
	TooDeep         Reason = "too_deep"
	Unparsed        Reason = "unparsed"
	Encoding        Reason = "encoding"
	UnknownTable    Reason = "unknown_table"
	SystemTable     Reason = "system_table"
	TemporaryTable  Reason = "temporary_table"
	RowSecurity     Reason = "row_security"
	NameChanged     Reason = "name_changed"
	Rewritten       Reason = "rewritten"
	UnclearCount    Reason = "unclear_count"
	EmptyOffset     Reason = "empty_after_offset"
	ObserverOffline Reason = "observer_offline"
	CatalogFailed   Reason = "catalog_failed"
	LearnerPanic    Reason = "learner_panic"
)

// Reasons for which an observation is stored without the planner's estimate.
const (
	OverBudget    Reason = "over_budget"
	UniqueLookup  Reason = "unique_lookup"
	ClientCode    Reason = "client_code"
	NoPrivilege   Reason = "no_privilege"
	Undecodable   Reason = "undecodable_value"
	SessionState  Reason = "session_state"
	TableChanged  Reason = "table_changed"
	ExplainFailed Reason = "explain_failed"
)

// Counts are executions by reason.
type Counts map[Reason]uint64

// Merge adds other to c.
func (c Counts) Merge(other Counts) {
	for reason, n := range other {
		c[reason] += n
	}
}

// Total sums over the reasons.
func (c Counts) Total() (total uint64) {
	for _, n := range c {
		total += n
	}
	return total
}
