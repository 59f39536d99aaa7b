package vet

import "fmt"

// maxArguments is FUNC_MAX_ARGS.
const maxArguments = 100

// askInlined requests all that is named by the SQL functions in the relations' indexes.
// The planner parses such a body under our search path, and evaluates its constant parts.
func (in *inspection) askInlined(r *request) error {
	for ref := range in.safe {
		function := in.graph.objects[ref]
		if ref.class != uncalledClass || function.Body == "" {
			continue
		}
		body, err := parseQuery(function.Body, maxArguments)
		if err != nil || len(body.relations) > 0 {
			return refuseInlined(function.Name)
		}
		inlined := &inspection{Statement: Statement{client: in.client, text: body}, graph: in.graph, conn: in.conn}
		inlined.ask(r)
		if in.inlined == nil {
			in.inlined = map[*inspection]string{}
		}
		in.inlined[inlined] = function.Name
	}
	return nil
}

// inspectInlined judges those bodies like parts of the statement.
func (in *inspection) inspectInlined() error {
	for inlined, function := range in.inlined {
		if inlined.inspectNames() != nil {
			return refuseInlined(function)
		}
		in.needsPath = in.needsPath || inlined.needsPath
	}
	for inlined, function := range in.inlined {
		if in.needsPath && inlined.onPath != nil {
			return refuseInlined(function)
		}
	}
	return in.refusalOnPath()
}

func refuseInlined(function string) error {
	return fmt.Errorf("%w: function %s, which an index or statistics call", ErrClientCode, function)
}
