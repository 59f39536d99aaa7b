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

// treeNode is a node whose end has not been read yet.
type treeNode struct {
	kind string
	// function is what it calls, if anything.
	function uint32
	null     bool
	// varies says that an argument is sure to depend on the row, and unsure that one may fold into NULL.
	varies, unsure bool
}

// dependsOnRow reports a node that no simplification can make a constant. Most kinds are
// not: coalesce(1, x) folds, and so does a strict function of x and NULL.
func (n treeNode) dependsOnRow() bool {
	switch n.kind {
	case "VAR":
		return true
	case "RELABELTYPE", "COERCEVIAIO", "COLLATE", "COLLATEEXPR", "FUNCEXPR", "OPEXPR":
		return n.varies && !n.unsure && n.function < firstUserOID
	}
	return false
}

// readTrees adds to an object all that some pg_node_tree values refer to. pg_depend would
// not do: it has no rows for built-in functions. A user's function with an argument that
// depends on the row is of the class ofRow: the planner calls only those whose arguments
// are all constant (evaluate_function in the server's clauses.c).
func (o *object) readTrees(trees string, ofRow class) {
	open := []treeNode{{}}
	var field string
	for token := range treeTokens(trees) {
		node := &open[len(open)-1]
		n, err := strconv.ParseUint(token, 10, 32)
		switch {
		case token[0] == '{':
			open, field = append(open, treeNode{kind: token[1:]}), ""
			if !treeNodes[token[1:]] {
				o.refuse(fmt.Errorf("%w: the definition of %s has a %s, which is not known to be safe", ErrClientCode, o.Name, token[1:]))
			}
		case token == "}" && len(open) > 1:
			open = open[:len(open)-1]
			o.endNode(*node, &open[len(open)-1], ofRow)
		case token[0] == ':':
			field = token[1:]
		case field == "constisnull":
			node.null = token == "true"
		case err != nil || n == 0:
		case (node.kind == "FUNCEXPR" && field == "funcid") || (node.kind == "OPEXPR" && field == "opfuncid"):
			node.function = uint32(n)
		default:
			o.readField(node.kind, field, uint32(n))
		}
	}
}

func (o *object) endNode(node treeNode, parent *treeNode, ofRow class) {
	if node.varies && node.function >= firstUserOID {
		o.refer(ofRow, node.function)
	} else {
		o.refer(functionClass, node.function)
	}
	varies := node.dependsOnRow()
	parent.varies = parent.varies || varies
	parent.unsure = parent.unsure || (!varies && (node.kind != "CONST" || node.null))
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
// drops round brackets. A backslash protects the next character of a name.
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
				if i < len(tree) && tree[i] == '}' && !yield("}") {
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
