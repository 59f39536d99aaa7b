package parser_test

import (
	"fmt"
	"log"

	"github.com/pgfeedback/pgfeedback/parser"
)

func Example() {
	normalized, err := parser.Normalize("SELECT count(*) FROM orders WHERE 100 < total AND placed > now() - interval '7 days';", parser.Options{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(normalized.Text)

	shape, err := parser.Parse(normalized.Text)
	if err != nil {
		log.Fatal(err)
	}
	first := shape.Conjuncts[0].Predicate
	fmt.Println(shape.Count.Meaning == parser.CountStar, first.Column.Name, first.Op, normalized.Literals[first.Operands[0].Param-1].Value)

	fmt.Println(shape.Probe.Render(parser.Binding{
		Relation:        func(i int) string { return "shop." + parser.QuoteIdentifier(shape.Relations[i].Name) },
		Param:           func(n int) string { return parser.QuoteLiteral(normalized.Literals[n-1].Value) },
		TransactionTime: "('2026-01-01'::timestamptz)",
	}))
	// Output:
	// SELECT count(*) FROM orders WHERE $1 < total AND placed > now() - interval $2
	// true total > 100
	// SELECT 1 FROM shop.orders orders WHERE '100' < total AND placed > (('2026-01-01'::timestamptz) - '7 days'::interval)
}
