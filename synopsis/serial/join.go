package serial

import (
	"cmp"
	"slices"
)

// JoinBounds returns the smallest and the largest size of an equality join of
// two columns with the given frequency sets, over all ways to assign the
// frequencies to values. The columns share a domain as large as the larger set;
// add a group of frequency zero for a larger one.
func JoinBounds(a, b []Group) (smallest, largest float64) {
	a, b = slices.Clone(a), slices.Clone(b)
	missing := countValues(a) - countValues(b)
	a, b = append(a, Group{Values: max(-missing, 0)}), append(b, Group{Values: max(missing, 0)})
	falling := func(x, y Group) int { return cmp.Compare(y.Frequency, x.Frequency) }
	slices.SortFunc(a, falling)
	slices.SortFunc(b, falling)
	largest = pairUp(slices.Clone(a), slices.Clone(b))
	slices.Reverse(b)
	return pairUp(a, b), largest
}

func countValues(groups []Group) float64 {
	var values float64
	for _, g := range groups {
		values += g.Values
	}
	return values
}

// pairUp joins the values of two sets in the order given, using them up.
func pairUp(a, b []Group) float64 {
	var size float64
	for len(a) > 0 && len(b) > 0 {
		if b[0].Values < a[0].Values {
			a, b = b, a
		}
		size += a[0].Values * a[0].Frequency * b[0].Frequency
		b[0].Values -= a[0].Values
		a = a[1:]
	}
	return size
}
