package vet

import "strings"

// Each lookup yields a JSON array of objects. $1 is their OIDs. For the classes that a
// statement can name, $2 and $3 are more objects by name and schema.

const (
	aggregated = `SELECT json_agg(o) FROM (`
	// searched are the schemas of $3.
	searched = `ARRAY(SELECT oid FROM pg_namespace WHERE nspname = ANY ($3::name[]))`
	// policiesOf needs c, a row of pg_class, and r, one of pg_roles. See check_enable_rls in the server's rls.c.
	policiesOf = `CASE WHEN NOT (r.rolsuper OR r.rolbypassrls OR (NOT c.relforcerowsecurity AND pg_has_role(r.oid, c.relowner, 'USAGE')))
		THEN ARRAY(SELECT p.oid::int8 FROM pg_policy p WHERE polrelid = c.oid
			AND EXISTS (SELECT FROM unnest(polroles) g WHERE CASE g WHEN 0 THEN true ELSE pg_has_role(r.oid, g, 'USAGE') END) ORDER BY 1) END`
	// statisticsTrees exist from PostgreSQL 14.
	statisticsTrees = `, (SELECT string_agg(stxexprs::text, ' ') FROM pg_statistic_ext WHERE stxrelid = c.oid)`
	// keysOf needs c, a row of pg_class.
	keysOf = `concat_ws(' ', (SELECT string_agg(indexprs::text, ' ') FROM pg_index WHERE indrelid = c.oid)` + statisticsTrees + `)`
	// bodyTree, that of BEGIN ATOMIC or RETURN, exists from PostgreSQL 14.
	bodyTree = `p.prosqlbody::text`
	// These need p, a row of pg_proc.
	extensionOf   = `(SELECT extname FROM pg_depend, pg_extension e WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e' AND e.oid = refobjid)`
	superuserOwns = `(SELECT rolsuper FROM pg_roles WHERE oid = p.proowner)`
	signatureOf   = `(coalesce(p.proallargtypes, p.proargtypes::oid[]) || p.prorettype)::int8[]`
)

// relationsSQL pairs $2 with $3, and takes the clients' roles as $4. A table's own row
// type matters only if it has casts. Plain defaults, triggers and stored generated
// columns never run while a table is read. A partition's constraint has its ancestors' keys.
// An index's predicate is no key: a bitmap scan may check it again for each row.
const relationsSQL = aggregated + `SELECT c.oid::int8 AS oid, c.relname AS name, c.relkind AS kind,
	CASE c.relnamespace WHEN pg_my_temp_schema() THEN 'pg_temp' ELSE (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace) END AS schema,
	has_table_privilege(c.oid, 'SELECT') AND (c.relnamespace = pg_my_temp_schema() OR has_schema_privilege(c.relnamespace, 'USAGE')) AS readable,
	c.relkind = 'v' AND EXISTS (SELECT FROM pg_options_to_table(c.reloptions)
		WHERE CASE option_name WHEN 'security_invoker' THEN option_value::bool END) AS invoker,
	a.columns, a.types || ARRAY(SELECT c.reltype::int8 FROM pg_type t, pg_cast WHERE t.oid = c.reltype AND castsource IN (t.oid, t.typarray)) AS types,
	` + keysOf + ` AS keys,
	concat_ws(' ', i.trees, k.partexprs::text,
		CASE WHEN c.relispartition THEN (SELECT string_agg((SELECT partexprs::text FROM pg_partitioned_table WHERE partrelid = relid), ' ')
			FROM pg_partition_ancestors(c.oid)) END,
		CASE WHEN c.relkind = 'v' THEN (SELECT string_agg(ev_action::text, ' ') FROM pg_rewrite WHERE ev_class = c.oid AND ev_type = '1') END,
		CASE WHEN c.relrowsecurity THEN (SELECT string_agg(polqual::text, ' ') FROM pg_policy WHERE polrelid = c.oid AND polcmd IN ('r', '*')) END,
		CASE WHEN a.virtual IS NOT NULL THEN (SELECT string_agg(adbin::text, ' ') FROM pg_attrdef WHERE adrelid = c.oid AND adnum = ANY (a.virtual)) END) AS trees,
	string_to_array(concat_ws(' ', i.opclasses, k.partclass::text), ' ')::int8[] AS opclasses,
	CASE WHEN c.relhassubclass THEN ARRAY(SELECT inhrelid::int8 FROM pg_inherits WHERE inhparent = c.oid) END AS relations,
	CASE WHEN c.relrowsecurity THEN (SELECT json_object_agg(rolname, ` + policiesOf + `) FROM pg_roles r WHERE rolname = ANY ($4::name[])) END AS policies,
	CASE WHEN c.relrowsecurity THEN (SELECT ` + policiesOf + ` FROM pg_roles r WHERE rolname = current_user) END AS own_policies
FROM (SELECT unnest($1::oid[]) UNION SELECT (SELECT oid FROM pg_class WHERE relname = w.name AND relnamespace =
			CASE w.schema WHEN 'pg_temp' THEN pg_my_temp_schema() ELSE (SELECT oid FROM pg_namespace WHERE nspname = w.schema) END)
		FROM unnest($2::name[], $3::name[]) w(name, schema)) wanted(oid),
	LATERAL (SELECT * FROM pg_class WHERE oid = wanted.oid OFFSET 0) c
	LEFT JOIN LATERAL (SELECT partexprs, partclass FROM pg_partitioned_table WHERE c.relkind = 'p' AND partrelid = c.oid OFFSET 0) k ON true,
	LATERAL (SELECT array_agg(attname) AS columns, array_agg(atttypid::int8) FILTER (WHERE atttypid >= 16384) AS types,
			array_agg(attnum) FILTER (WHERE attgenerated = 'v') AS virtual
		FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) a,
	LATERAL (SELECT string_agg(indpred::text, ' ') AS trees, string_agg(indclass::text, ' ') AS opclasses
		FROM pg_index WHERE indrelid = c.oid) i) o`

// inReach are the schemas in which a body's names may be looked up: those of the clients'
// paths, $5, and those that it or its settings mention.
const inReach = `ARRAY(SELECT oid FROM pg_namespace WHERE nspname = ANY ($5::name[] || b.words) AND NOT pg_is_other_temp_schema(oid))`

// functionsSQL also finds the built-in functions that $4 names.
//
// An extension's function in SQL or a procedural language looks its names up when it runs,
// where a client may have added a closer match. So it leads to every object in reach that a
// word of its text could name, and to the operators that syntax such as IN or LIKE implies.
// Those in C are left out, since no client made them.
const functionsSQL = aggregated + `SELECT p.oid::int8 AS oid, proname AS name, prokind AS kind, provolatile AS volatility,
	(SELECT nspname FROM pg_namespace WHERE oid = pronamespace) AS schema,
	CASE prolang WHEN 12 THEN 'internal' WHEN 13 THEN 'c' WHEN 14 THEN 'sql' END AS language,
	pronargs >= 1 AND pronargs - pronargdefaults <= 1 AND proargtypes[0] <> 'internal'::regtype AS unary,
	'internal'::regtype = ANY (proargtypes) AS support, made.*
FROM (SELECT unnest($1::oid[]) UNION SELECT oid FROM pg_proc WHERE proname = ANY ($2::name[])
		AND (oid >= 16384 OR proname = ANY ($4::name[])) AND pronamespace = ANY (` + searched + `)) wanted(oid),
	LATERAL (SELECT * FROM pg_proc WHERE oid = wanted.oid OFFSET 0) p
	LEFT JOIN LATERAL (SELECT extension, superuser, b.body, concat_ws(' ', proargdefaults::text, CASE WHEN superuser THEN ` + bodyTree + ` END) AS trees,
		EXISTS (SELECT FROM pg_type WHERE oid = ANY (proargtypes::oid[]) AND (typcategory = 'S' OR typname ~ '^_?(reg|oid|text|cstring|any)')) AS takes_text,
		` + signatureOf + ` || ARRAY(SELECT oid::int8 FROM pg_type WHERE typname = ANY (b.words) AND typnamespace = ANY (reach)) AS types,
		(SELECT ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn, aggmtransfn, aggminvtransfn, aggmfinalfn]::oid[]::int8[]
			FROM pg_aggregate WHERE aggfnoid = p.oid)
			|| ARRAY(SELECT oid::int8 FROM pg_proc WHERE oid >= 16384 AND proname = ANY (b.words) AND pronamespace = ANY (reach) AND prolang <> 13) AS functions,
		ARRAY(SELECT aggsortop::int8 FROM pg_aggregate WHERE aggfnoid = p.oid)
			|| ARRAY(SELECT oid::int8 FROM pg_operator WHERE b.body <> '' AND oid >= 16384 AND oprnamespace = ANY (reach)
				AND (strpos(b.body, oprname) > 0 OR oprname = ANY ('{=,<>,<,<=,>,>=,~,!~,~~,!~~,~~*,!~~*}'))
				AND NOT (SELECT prolang = 13 AND proowner = oprowner FROM pg_proc WHERE oid = oprcode)) AS operators,
		ARRAY(SELECT oid::int8 FROM pg_class WHERE relname = ANY (b.words) AND relnamespace = ANY (reach) AND relkind <> 'c') AS relations
		FROM (SELECT ` + extensionOf + ` AS extension, ` + superuserOwns + ` AS superuser OFFSET 0) owned
		LEFT JOIN LATERAL (SELECT prosrc AS body, ARRAY(SELECT DISTINCT unnest(ARRAY[word, lower(word)])::name
				FROM regexp_split_to_table(concat(prosrc, ' ', proconfig), '[^[:alnum:]_$]+') word) AS words
			WHERE extension IS NOT NULL AND superuser AND prolang NOT IN (12, 13) OFFSET 0) b ON true
		LEFT JOIN LATERAL (SELECT ` + inReach + ` AS reach WHERE b.body <> '' OFFSET 0) schemas ON true
		WHERE p.oid >= 16384 OFFSET 0) made ON true) o`

// uncalledSQL yields what the planner runs of a function that it does not call: its default
// arguments and, if it may be inlined, its body. See inline_function in the server's clauses.c.
const uncalledSQL = aggregated + `SELECT p.oid::int8 AS oid, proname AS name, (SELECT nspname FROM pg_namespace WHERE oid = pronamespace) AS schema,
	` + signatureOf + ` AS types, concat_ws(' ', proargdefaults::text, CASE WHEN inlined THEN ` + bodyTree + ` END) AS trees,
	CASE WHEN inlined AND NOT trusted THEN prosrc END AS body, CASE WHEN inlined AND trusted THEN ARRAY[p.oid::int8] END AS functions
FROM pg_proc p, LATERAL (SELECT prolang = 14 AND NOT prosecdef AND proconfig IS NULL AS inlined,
	` + extensionOf + ` IS NOT NULL AND ` + superuserOwns + ` AS trusted) known WHERE p.oid = ANY ($1::oid[])) o`

const keysSQL = aggregated + `SELECT c.oid::int8 AS oid, relname AS name, ` + keysOf + ` AS trees,
	ARRAY(SELECT inhrelid::int8 FROM pg_inherits WHERE inhparent = c.oid) AS relations
FROM pg_class c WHERE c.oid = ANY ($1::oid[])) o`

// operatorsSQL follows commutators and negators, which the planner puts in an operator's place.
const operatorsSQL = aggregated + `SELECT p.oid::int8 AS oid, oprname AS name, (SELECT nspname FROM pg_namespace WHERE oid = oprnamespace) AS schema,
	ARRAY[oprcode::oid::int8] AS functions, ARRAY[oprcom, oprnegate]::int8[] AS operators, ARRAY[oprleft, oprright]::int8[] AS types
FROM (SELECT unnest($1::oid[]) UNION SELECT oid FROM pg_operator WHERE oid >= 16384 AND oprname = ANY ($2::name[])
		AND oprnamespace = ANY (` + searched + `)) wanted(oid),
	LATERAL (SELECT * FROM pg_operator WHERE oid = wanted.oid OFFSET 0) p) o`

// multirangeTypes exist from PostgreSQL 14.
const multirangeTypes = `|| ARRAY(SELECT unnest(ARRAY[rngtypid, rngmultitypid])::int8 FROM pg_range WHERE t.typtype IN ('r', 'm') AND t.oid IN (rngtypid, rngmultitypid))`

// typesSQL follows the casts from a type and from its array, which to_json finds by itself,
// and those to it from a built-in type. Only a superuser can make a base type, with its input function.
const typesSQL = aggregated + `SELECT t.oid::int8 AS oid, typname AS name, typtype AS kind,
	CASE typnamespace WHEN pg_my_temp_schema() THEN 'pg_temp' ELSE (SELECT nspname FROM pg_namespace WHERE oid = typnamespace) END AS schema,
	CASE typtype WHEN 'd' THEN (SELECT string_agg(conbin::text, ' ') FROM pg_constraint WHERE contypid = t.oid) END AS trees,
	ARRAY[typbasetype, typelem, r.rngsubtype]::int8[] ` + multirangeTypes + `
		|| ARRAY(SELECT atttypid::int8 FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0) AS types,
	ARRAY[r.rngcanonical, r.rngsubdiff]::oid[]::int8[] || ARRAY(SELECT castfunc::int8 FROM pg_cast WHERE t.oid >= 16384 AND oid >= 16384
		AND (castsource IN (t.oid, t.typarray) OR (castsource < 16384 AND casttarget IN (t.oid, t.typarray)))) AS functions,
	r.rngsubopc::int8 || ARRAY(SELECT oid::int8 FROM pg_opclass WHERE t.oid >= 16384 AND oid >= 16384 AND opcintype = t.oid) AS opclasses
FROM (SELECT unnest($1::oid[]) UNION SELECT oid FROM pg_type WHERE typname = ANY ($2::name[]) AND typnamespace = ANY (` + searched + `)) wanted(oid),
	LATERAL (SELECT * FROM pg_type WHERE oid = wanted.oid OFFSET 0) t
	LEFT JOIN LATERAL (SELECT * FROM pg_range WHERE rngtypid = t.oid OFFSET 0) r ON true) o`

// opclassesSQL leaves out the functions in C: only a superuser can make an operator class,
// and the server alone calls its support functions. It also leaves out those of extensions,
// which the server calls with just the types that their author meant.
const opclassesSQL = aggregated + `SELECT c.oid::int8 AS oid, opcname AS name,
	ARRAY(SELECT f::int8 FROM (SELECT amproc::oid FROM pg_amproc WHERE amprocfamily = opcfamily
		UNION SELECT (SELECT oprcode::oid FROM pg_operator WHERE oid = amopopr) FROM pg_amop WHERE amopfamily = opcfamily) used(f)
		WHERE f >= 16384 AND (SELECT prolang NOT IN (12, 13) AND NOT (` + extensionOf + ` IS NOT NULL AND ` + superuserOwns + `) FROM pg_proc p WHERE oid = f)) AS functions
FROM pg_opclass c WHERE c.oid = ANY ($1::oid[])) o`

const constraintsSQL = aggregated + `SELECT c.oid::int8 AS oid, relname AS name,
	(SELECT string_agg(conbin::text, ' ') FROM pg_constraint WHERE conrelid = c.oid) AS trees
FROM pg_class c WHERE c.oid = ANY ($1::oid[])) o`

// writesSQL follows a write to partitions, to what a view or a rule names, and along
// foreign keys that cascade.
const writesSQL = aggregated + `SELECT c.oid::int8 AS oid, relname AS name,
	concat_ws(' ', (SELECT string_agg(adbin::text, ' ') FROM pg_attrdef WHERE adrelid = c.oid),
		(SELECT string_agg(typdefaultbin::text, ' ') FROM pg_attribute, pg_type t WHERE attrelid = c.oid AND t.oid = atttypid),
		(SELECT string_agg(concat(ev_qual::text, ' ', ev_action::text), ' ') FROM pg_rewrite WHERE ev_class = c.oid),
		(SELECT string_agg(concat(polqual::text, ' ', polwithcheck::text), ' ') FROM pg_policy WHERE polrelid = c.oid)) AS trees,
	ARRAY(SELECT tgfoid::int8 FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal AND tgenabled <> 'D') AS functions,
	ARRAY(SELECT inhrelid::int8 FROM pg_inherits WHERE inhparent = c.oid
		UNION SELECT conrelid::int8 FROM pg_constraint WHERE confrelid = c.oid AND ARRAY[confdeltype, confupdtype] && '{c,n,d}'
		UNION SELECT refobjid::int8 FROM pg_rewrite w, pg_depend WHERE ev_class = c.oid
			AND classid = 'pg_rewrite'::regclass AND objid = w.oid AND refclassid = 'pg_class'::regclass) AS relations
FROM pg_class c WHERE c.oid = ANY ($1::oid[])) o`

// castsSQL trusts a superuser's function, since only a superuser can make such a cast and
// any statement may use it. Another owner could replace the function.
const castsSQL = aggregated + `SELECT oid::int8 AS oid, ARRAY(SELECT castfunc::int8 FROM pg_cast c
	WHERE c.oid >= 16384 AND castsource < 16384 AND casttarget < 16384
		AND NOT (SELECT (SELECT rolsuper FROM pg_roles WHERE oid = proowner) FROM pg_proc WHERE oid = castfunc)) AS functions
FROM unnest($1::oid[]) wanted(oid)) o`

var (
	lookups = [classes]string{
		relationClass: relationsSQL, functionClass: functionsSQL, operatorClass: operatorsSQL, typeClass: typesSQL,
		opclassClass: opclassesSQL, constraintsClass: constraintsSQL, writeClass: writesSQL, castsClass: castsSQL,
		uncalledClass: uncalledSQL, keysClass: keysSQL,
	}
	before14 = strings.NewReplacer(statisticsTrees, "", multirangeTypes, "", bodyTree, "NULL")
)

func lookupSQL(c class, major int) string {
	if major < 14 {
		return before14.Replace(lookups[c])
	}
	return lookups[c]
}
