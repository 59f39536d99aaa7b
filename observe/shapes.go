package observe

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pgfeedback/pgfeedback/parser"
)

// shapeCacheBytes bounds the parsed shapes in memory; it holds 5,000 of an ORM's, of 600 bytes each.
const shapeCacheBytes = 64 << 20

// shapeCache parses each normalized statement once.
type shapeCache struct {
	mu     sync.Mutex
	parsed *simplelru.LRU[string, parsedShape]
	bytes  int
	// apart are the texts whose IN lists are not merged.
	apart map[string]bool
}

type parsedShape struct {
	shape *parser.Shape
	err   error
}

// shapeBytes estimates a Shape's size from that of its text.
func shapeBytes(text string) int { return 1500 + 20*len(text) }

func newShapeCache() *shapeCache {
	c := &shapeCache{apart: map[string]bool{}}
	c.parsed, _ = simplelru.NewLRU(math.MaxInt32, func(text string, _ parsedShape) { c.bytes -= shapeBytes(text) })
	return c
}

func (c *shapeCache) of(sql string, opts parser.Options) (parser.Normalized, *parser.Shape, error) {
	normalized, err := parser.Normalize(sql, opts)
	if err != nil {
		return normalized, nil, err
	}
	if normalized.Origins != nil {
		normalized = c.keptApart(sql, opts, normalized)
	}
	shape, err := c.get(normalized.Text)
	return normalized, shape, err
}

func (c *shapeCache) keptApart(sql string, opts parser.Options, merged parser.Normalized) parser.Normalized {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.apart) == 0 {
		return merged
	}
	opts.MergeLists = false
	if whole, err := parser.Normalize(sql, opts); err == nil && c.apart[whole.Text] {
		return whole
	}
	return merged
}

// KeepApart lets a stored Query that spells out a list, as in IN ($1, $2), go on getting the
// executions with a list of that length, under its Shape. Otherwise all lengths are one Query.
func (o *Observer) KeepApart(query string) {
	if normalized, err := parser.Normalize(query, parser.Options{MergeLists: true}); err == nil && normalized.Origins != nil {
		o.shapes.mu.Lock()
		defer o.shapes.mu.Unlock()
		o.shapes.apart[query] = true
	}
}

func (c *shapeCache) get(text string) (*parser.Shape, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	entry, ok := c.parsed.Get(text)
	if !ok {
		entry.shape, entry.err = parser.Parse(text)
		c.parsed.Add(text, entry)
		for c.bytes += shapeBytes(text); c.bytes > shapeCacheBytes && c.parsed.Len() > 1; {
			c.parsed.RemoveOldest()
		}
	}
	return entry.shape, entry.err
}
