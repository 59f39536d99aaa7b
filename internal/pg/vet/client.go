package vet

import (
	"slices"
	"strings"
)

// Setting is a run-time parameter with its value.
type Setting struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// Client is the session whose statement is vetted. The zero value is pgfeedback itself,
// with only pg_catalog on the search path.
type Client struct {
	// User logged in, and Role is its current_user.
	User, Role string
	// Schemas are the search path, with pg_catalog in its place.
	Schemas []string
	// Settings apply in order. Those that Applies refuses are left out.
	Settings []Setting
}

// With returns the client with more settings, which override its own.
func (c Client) With(settings ...Setting) Client {
	c.Settings = slices.Concat(c.Settings, settings)
	return c
}

// Logins lists the roles as which its code could run with nothing to gain, the best first.
func (c Client) Logins() []string { return []string{c.User, c.Role} }

// schemas leaves out other sessions' temporary schemas, which a path can name by number.
func (c Client) schemas() []string {
	if len(c.Schemas) == 0 {
		return []string{systemSchema}
	}
	return slices.DeleteFunc(slices.Clone(c.Schemas), isOthersTemporary)
}

// isOthersTemporary takes the schema of an object, which is spelled pg_temp for our own.
func isOthersTemporary(schema string) bool { return strings.HasPrefix(schema, tempSchema+"_") }

// formatSettings decide what a literal means.
var formatSettings = words("datestyle intervalstyle timezone")

// planSettings are those of https://www.postgresql.org/docs/current/runtime-config-query.html
// and runtime-config-resource.html that shape a plan, and any role may set.
var planSettings = words(`
	constraint_exclusion cpu_index_tuple_cost cpu_operator_cost cpu_tuple_cost cursor_tuple_fraction default_statistics_target
	default_text_search_config effective_cache_size effective_io_concurrency from_collapse_limit geqo geqo_effort geqo_generations
	geqo_pool_size geqo_seed geqo_selection_bias geqo_threshold gin_fuzzy_search_limit hash_mem_multiplier jit jit_above_cost
	jit_expressions jit_inline_above_cost jit_optimize_above_cost jit_tuple_deforming join_collapse_limit maintenance_work_mem
	max_parallel_maintenance_workers max_parallel_workers max_parallel_workers_per_gather min_eager_agg_group_size
	min_parallel_index_scan_size min_parallel_table_scan_size parallel_leader_participation parallel_setup_cost parallel_tuple_cost
	random_page_cost recursive_worktable_factor seq_page_cost synchronize_seqscans transform_null_equals work_mem`)

// reservedPrefixes belong to modules that log, audit or run code, and shape no plan.
var reservedPrefixes = words("anon auto_explain pg_stat_kcache pg_stat_monitor pg_stat_statements pgaudit plperl plpgsql pltcl plv8")

// Applies reports whether a client's setting is applied when its statement is planned:
// those of the planner, those that give literals their meaning, and an application's own.
func Applies(name string) bool {
	name = strings.ToLower(name)
	if prefix, _, custom := strings.Cut(name, "."); custom {
		return !reservedPrefixes[prefix]
	}
	return planSettings[name] || formatSettings[name] || strings.HasPrefix(name, "enable_")
}
