package vet

import (
	"fmt"
	"iter"
	"strconv"
	"strings"
)

// treeNodes lists the nodes that a stored expression or query may have, as the server's
// outfuncs.c names them. Any other could run code in a way that is not followed here.
var treeNodes = words(`
	AGGREF ALIAS ARRAY ARRAYCOERCEEXPR ARRAYEXPR BOOLEANTEST BOOLEXPR CASE CASEEXPR CASETESTEXPR CASEWHEN COALESCE COALESCEEXPR
	COERCETODOMAIN COERCETODOMAINVALUE COERCEVIAIO COLLATE COLLATEEXPR COMMONTABLEEXPR CONST CONVERTROWTYPEEXPR CTECYCLECLAUSE
	CTESEARCHCLAUSE DISTINCTEXPR FIELDSELECT FROMEXPR FUNCEXPR GROUPINGFUNC GROUPINGSET JOINEXPR JSONBEHAVIOR JSONCONSTRUCTOREXPR
	JSONEXPR JSONFORMAT JSONISPREDICATE JSONRETURNING JSONTABLEPATH JSONTABLEPATHSCAN JSONTABLESIBLINGJOIN JSONVALUEEXPR MINMAX
	MINMAXEXPR NAMEDARGEXPR NULLIFEXPR NULLTEST OPEXPR PARAM QUERY RANGETBLENTRY RANGETBLFUNCTION RANGETBLREF RELABELTYPE ROW
	ROWCOMPARE ROWCOMPAREEXPR ROWEXPR RTE RTEPERMISSIONINFO SCALARARRAYOPEXPR SETOPERATIONSTMT SORTGROUPCLAUSE SQLVALUEFUNCTION
	SUBLINK SUBSCRIPTINGREF TABLEFUNC TABLESAMPLECLAUSE TARGETENTRY VAR WHEN WINDOWCLAUSE WINDOWFUNC XMLEXPR`)

var (
	functionFields = words("aggfnoid endInRangeFunc funcid opfuncid startInRangeFunc tsmhandler winfnoid")
	operatorFields = words("cycle_mark_neop eqop opno opnos sortop")
)

// readTrees adds to an object all that some pg_node_tree values refer to. pg_depend would
// not do: it has no rows for built-in functions.
func (o *object) readTrees(trees string) {
	var node, field string
	for token := range treeTokens(trees) {
		switch token[0] {
		case '{':
			node, field = token[1:], ""
			if !treeNodes[node] {
				o.refuse(fmt.Errorf("%w: the definition of %s has a %s, which is not known to be safe", ErrClientCode, o.Name, node))
			}
		case ':':
			field = token[1:]
		default:
			if n, err := strconv.ParseUint(token, 10, 32); err == nil && n > 0 {
				o.readField(node, field, uint32(n))
			}
		}
	}
}

func (o *object) readField(node, field string, n uint32) {
	switch {
	case node == "SQLVALUEFUNCTION" && field == "op":
		o.identity = o.identity || asksIdentity(int(n))
	case functionFields[field]:
		o.refer(functionClass, n)
	case operatorFields[field]:
		o.refer(operatorClass, n)
	case field == "relid":
		o.refer(relationClass, n)
	case isTypeField(field):
		o.refer(typeClass, n)
	}
}

// isTypeField also matches enumerations, such as jointype, whose values are no user's OIDs.
func isTypeField(field string) bool {
	field = strings.ToLower(field)
	return strings.Contains(field, "typ") && !strings.Contains(field, "typmod")
}

// treeTokens splits a tree as pg_strtok does, but leaves "{" on the name of its node and
// drops the other brackets. A backslash protects the next character of a name.
func treeTokens(tree string) iter.Seq[string] {
	return func(yield func(string) bool) {
		start := 0
		for i := 0; i <= len(tree); i++ {
			switch {
			case i+1 < len(tree) && tree[i] == '\\':
				i++
			case i == len(tree) || strings.IndexByte(" \n\t(){}", tree[i]) >= 0:
				if i > start && !yield(tree[start:i]) {
					return
				}
				start = i + 1
				if i < len(tree) && tree[i] == '{' {
					start = i
				}
			}
		}
	}
}
