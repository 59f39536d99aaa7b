// Package parser turns SQL into shapes: the tables, predicates, joins and
// grouping of a statement, and what the number of rows it returns measures. It
// knows SQL and no database.
//
// [Normalize] is a lexer, cheap enough for every execution. [Parse] runs
// PostgreSQL's grammar and is meant to run once for each normalized text. Both
// take UTF-8 and are safe for concurrent use; a [Shape] is immutable.
package parser

import "errors"

// The reasons, besides bad syntax, for which a statement has no shape.
var (
	ErrTooDeep    = errors.New("statement is nested too deeply to be parsed safely")
	ErrTooLarge   = errors.New("statement is too large to be parsed")
	ErrNotCounted = errors.New("not a single SELECT, UPDATE or DELETE, nor an INSERT or MERGE that reads a table")
)
