package parser

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// pg_query recurses in C, where running out of stack kills the process, so a
// statement is measured before it gets there.
const (
	maxBytes  = 1 << 20
	maxTokens = 100_000
	maxDepth  = 600
	// bracketDepth is what a bracket may add: a subquery is several nodes deep.
	bracketDepth = 3
)

// nest measures a bracket or a CASE. Its terms are the stretches between
// commas, ANDs and ORs, which are siblings in the tree; within a term, any token
// but a literal may add a level above anything else in it.
type nest struct {
	isCase bool
	// chain counts the JOINs and set operations, which deepen the tree across terms.
	chain int
	// tokens and inner describe the current term: its length and its deepest nest.
	tokens, inner int
	deepestTerm   int
	// betweens counts the ANDs to come that do not end the term.
	betweens int
}

func (n *nest) endTerm() {
	n.deepestTerm = max(n.deepestTerm, n.tokens+n.inner)
	n.tokens, n.inner, n.betweens = 0, 0, 0
}

func (n *nest) depth() int { return n.chain + max(n.deepestTerm, n.tokens+n.inner) }

// gauge holds the open nests, the statement itself first.
type gauge []nest

// checkBounds refuses a text whose tree could be too large or too deep.
func checkBounds(text string) error {
	if len(text) > maxBytes {
		return fmt.Errorf("%w: over %d bytes without its literals", ErrTooLarge, maxBytes)
	}
	in := sqlscan.New(text, sqlscan.Options{})
	g := gauge{{}}
	afterDot := false
	for count, token := 1, in.Next(); token.Kind != sqlscan.EOF; count, token = count+1, in.Next() {
		if afterDot && token.Kind == sqlscan.Word {
			token.Kind = sqlscan.QuotedName
		}
		afterDot = token.IsMark(".")
		g.add(token)
		switch {
		case count > maxTokens:
			return fmt.Errorf("%w: over %d tokens", ErrTooLarge, maxTokens)
		case len(g)*bracketDepth+g.top().depth() > maxDepth:
			return ErrTooDeep
		}
	}
	for len(g) > 1 {
		g.close()
	}
	if g.top().depth() > maxDepth {
		return ErrTooDeep
	}
	return nil
}

func (g gauge) top() *nest { return &g[len(g)-1] }

func (g *gauge) add(token sqlscan.Token) {
	switch top := g.top(); {
	case token.IsLiteral() || token.Kind == sqlscan.Param:
	case token.IsMark("(") || token.IsMark("[") || token.Is("case"):
		top.tokens++
		*g = append(*g, nest{isCase: token.Kind == sqlscan.Word})
	case token.IsMark(")") || token.IsMark("]"):
		g.closeCases()
		g.close()
	case token.Is("end") && top.isCase:
		g.close()
	case token.IsAny("join", "union", "intersect", "except"):
		g.closeCases()
		g.top().chain++
		g.top().endTerm()
	case token.Is("between"):
		top.tokens++
		top.betweens++
	case token.Is("and") && top.betweens > 0:
		top.betweens--
	case token.IsMark(",") || token.IsAny("and", "or", "when", "then", "else"):
		top.endTerm()
	default:
		top.tokens++
	}
}

// closeCases ends the nests of any "case" that was only a column's label.
func (g *gauge) closeCases() {
	for g.top().isCase {
		g.close()
	}
}

func (g *gauge) close() {
	if len(*g) > 1 {
		depth := g.top().depth() + bracketDepth
		*g = (*g)[:len(*g)-1]
		g.top().inner = max(g.top().inner, depth)
	}
}
