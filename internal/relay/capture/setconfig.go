package capture

import (
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// setConfig follows the calls of set_config in a query. Their effect is certain
// only in a bare SELECT that returned its one row; elsewhere a call may have run
// any number of times.
func (t *tap) setConfig(q *query, oneRow bool) {
	ahead := t.scan(q.text)
	certain := oneRow && ahead.Next().Is("select") &&
		skipTo(&ahead, "from", "where", "case", "and", "or", "union", "intersect", "except").Kind == sqlscan.EOF
	params, selected := t.paramsOf(q), t.selectedSetting(q.text)
	in, depth := t.scan(q.text), 0
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		switch {
		case token.IsMark("("):
			depth++
		case token.IsMark(")"):
			depth--
		case isSetConfig(token) && in.Peek().IsMark("("):
			if depth > maxCallDepth {
				t.forget(false)
				return
			}
			call := in
			arguments := items(&call)
			if len(arguments) > 0 && arguments[0] == "name" {
				arguments[0] = selected
			}
			t.applyCall(arguments, params, certain && depth == 0)
		}
	}
}

// selectedSetting returns the x of "… pg_settings … WHERE name = x", the way in
// which pg_dump and others set a parameter only if the server has it.
func (t *tap) selectedSetting(text string) (expression string) {
	in := t.scan(text)
	if skipTo(&in, "pg_settings").Kind == sqlscan.EOF || skipTo(&in, "where").Kind == sqlscan.EOF || !in.Accept("name") || !in.AcceptMark("=") {
		return ""
	}
	return in.Rest()
}

// maxCallDepth keeps nested calls from being read over and over.
const maxCallDepth = 16

func isSetConfig(token sqlscan.Token) bool {
	return token.Is("set_config") || token.Text == `"set_config"`
}

func (t *tap) applyCall(arguments []string, params []Param, certain bool) {
	if len(arguments) != 3 {
		return
	}
	name, isLocal := t.constant(arguments[0], params), t.constant(arguments[2], params)
	local, _ := sqlscan.ParseBool(isLocal.text)
	local = local || isLocal.text == "\x01" // in binary
	if name.unknown {
		t.forget(local)
		return
	}
	which, ok := settingNamed(name.text)
	certain = certain && !isLocal.unknown
	switch v := t.constant(arguments[1], params); {
	case name.text == "":
	case !ok && (!certain || v.unknown):
		t.parameters.add(name.text, "", obscures, local)
	case !ok && !v.set:
		t.parameters.add(name.text, "", resets, local)
	case !ok:
		t.parameters.add(name.text, v.text, assigns, local)
	case !certain:
		t.assign(which, unknownValue, local)
	case v == value{}:
		t.change(which, t.defaults[which], local)
	default:
		t.change(which, t.interpret(which, v), local)
	}
}

// constant evaluates a literal or a parameter, perhaps cast. NULL is the zero value.
func (t *tap) constant(expression string, params []Param) value {
	in := t.scan(expression)
	token := in.Next()
	if (in.AcceptMark("::") && !in.Next().IsAny("text", "varchar", "bool", "boolean")) || in.Next().Kind != sqlscan.EOF {
		return unknownValue
	}
	switch {
	case token.Is("null"):
		return value{}
	case token.Kind == sqlscan.String || token.IsAny("true", "false"):
		return valueOf(in.Value(token))
	case token.Kind != sqlscan.Param || token.ParamNumber() < 1 || token.ParamNumber() > len(params):
		return unknownValue
	}
	switch param := params[token.ParamNumber()-1]; {
	case param.Null:
		return value{}
	case param.Expression:
		return t.constant(view(param.Value), nil)
	default:
		return valueOf(view(param.Value))
	}
}

// followBlock looks through the body of a DO for what could outlast it. Whether
// those lines ran is not known.
func (t *tap) followBlock(body string) {
	in := t.scan(body)
	var first sqlscan.Token
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if first.Kind == sqlscan.EOF {
			first = token
		}
		switch rest := in; {
		case token.IsMark(";") || token.IsAny("begin", "then", "else", "loop"):
			first = sqlscan.Token{}
		case isSetConfig(token):
			t.applyCall(items(&rest), nil, false)
			in = rest
		case token.Start != first.Start:
		case token.IsAny("set", "reset"):
			t.maybeSet(&rest)
		case token.Is("create"):
			t.maybeCreate(&rest)
		case token.Is("execute"):
			t.followDynamic(rest)
		case token.Is("deallocate"):
			t.prepared.clear()
		}
	}
}

// followDynamic looks at the first string of EXECUTE 'SET …' or EXECUTE format('SET …').
func (t *tap) followDynamic(in sqlscan.Scanner) {
	if in.Accept("format") {
		in.AcceptMark("(")
	}
	if token := in.Next(); token.Kind == sqlscan.String {
		inner := t.scan(in.Value(token))
		switch first := inner.Next(); {
		case first.IsAny("set", "reset"):
			t.maybeSet(&inner)
		case first.Is("deallocate"):
			t.prepared.clear()
		case first.Is("create"):
			t.maybeCreate(&inner)
		}
	}
}

func (t *tap) maybeSet(in *sqlscan.Scanner) {
	local := readScope(in)
	named := *in
	if which, ok := readSetting(in); ok {
		t.assign(which, unknownValue, local)
	} else if name := readName(&named); name != "" {
		t.parameters.add(name, "", obscures, local)
	}
}

func (t *tap) maybeCreate(in *sqlscan.Scanner) {
	if table, temporary, _ := t.readCreated(in); temporary {
		t.addTemp(table.name, false)
	}
}
