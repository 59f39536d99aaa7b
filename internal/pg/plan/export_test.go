package plan

import (
	"maps"
	"slices"
)

// NodeTypes lists the names in the table.
func NodeTypes() []string { return slices.Sorted(maps.Keys(nodeTypes)) }
