package catalog

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

// ownSQL is SQL of pgfeedback's own. Since the type is not exported, another package can
// give only a constant for it, never a string that was put together at run time.
type ownSQL string

// Executor is a Database or a Session.
type Executor interface {
	// Do vets statements and runs those that pass.
	Do(ctx context.Context, statements ...vet.Statement) ([]Result, error)

	read(ctx context.Context, s step) (Result, error)
}

// Query runs a read-only query of the catalog that yields one JSON value, and decodes it.
// No row, or NULL, gives the zero value. An argument is a string, a number, a bool, or a
// slice of strings or OIDs. The query must read no user's table or view: nothing vets it.
func Query[T any](ctx context.Context, e Executor, sql ownSQL, args ...any) (decoded T, err error) {
	result, err := e.read(ctx, ownStep(string(sql), args...))
	if err == nil {
		err = result.decode(&decoded)
	}
	return decoded, err
}

func (d *Database) read(ctx context.Context, s step) (Result, error) {
	results, err := d.visit(ctx, visitOptions{}, func(ctx context.Context, l *link) ([]Result, error) {
		return l.perform(ctx, []step{s}, rollback)
	})
	if err != nil {
		return Result{}, err
	}
	return results[0], nil
}

func argumentText(arg any) []byte {
	var items []*string
	switch arg := arg.(type) {
	case []string:
		for i := range arg {
			items = append(items, &arg[i])
		}
	case []uint32:
		for _, oid := range arg {
			items = append(items, new(strconv.FormatUint(uint64(oid), 10)))
		}
	default:
		return fmt.Append([]byte{}, arg)
	}
	return arrayText(items)
}

var elementEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// arrayText quotes every element, so that only nil is taken for NULL.
func arrayText(items []*string) []byte {
	text := []byte{'{'}
	for i, item := range items {
		if i > 0 {
			text = append(text, ',')
		}
		if item == nil {
			text = append(text, "NULL"...)
		} else {
			text = append(text, `"`+elementEscapes.Replace(*item)+`"`...)
		}
	}
	return append(text, '}')
}
