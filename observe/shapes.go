package observe

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pgfeedback/pgfeedback/parser"
)

// shapeCacheBytes bounds the parsed shapes in memory; it holds some ten thousand.
const shapeCacheBytes = 32 << 20

// shapeCache parses each normalized statement once.
type shapeCache struct {
	mu     sync.Mutex
	parsed *simplelru.LRU[string, parsedShape]
	bytes  int
}

type parsedShape struct {
	shape *parser.Shape
	err   error
}

// shapeBytes estimates a Shape's size from that of its text.
func shapeBytes(text string) int { return 1500 + 20*len(text) }

func newShapeCache() *shapeCache {
	c := &shapeCache{}
	c.parsed, _ = simplelru.NewLRU(math.MaxInt32, func(text string, _ parsedShape) { c.bytes -= shapeBytes(text) })
	return c
}

func (c *shapeCache) of(sql string, opts parser.Options) (parser.Normalized, *parser.Shape, error) {
	normalized, err := parser.Normalize(sql, opts)
	if err != nil {
		return normalized, nil, err
	}
	shape, err := c.get(normalized.Text)
	return normalized, shape, err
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
