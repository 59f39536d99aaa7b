package serial

import (
	"cmp"
	"slices"
)

// JoinSize estimates the rows of an equality join of two columns. A value listed
// on both sides joins by its two frequencies. Otherwise the side with fewer
// values left is taken to find a partner for each.
func JoinSize(a, b *Histogram) float64 {
	var size float64
	for i, value := range a.values {
		if j, found := slices.BinarySearch(b.values, value); found {
			size += a.frequencies[i] * b.frequencies[j]
		}
	}
	fromA, usedOfB := joinWithOthers(a, b)
	fromB, usedOfA := joinWithOthers(b, a)
	left := min(a.othersWithin(b)-usedOfA, b.othersWithin(a)-usedOfB)
	return size + fromA + fromB + max(left, 0)*a.others.Frequency*b.others.Frequency
}

// joinWithOthers joins the values that only a lists with b's unlisted ones, and
// returns how many of those it used.
func joinWithOthers(a, b *Histogram) (size, used float64) {
	var rows, values float64
	domain := b.even.Domain()
	for i, value := range a.values {
		if _, found := slices.BinarySearch(b.values, value); !found && value >= domain.Min && value <= domain.Max {
			rows += a.frequencies[i]
			values++
		}
	}
	if used = min(values, b.others.Values); used == 0 {
		return 0, 0
	}
	return rows * (used / values) * b.others.Frequency, used
}

// othersWithin estimates how many unlisted values lie in the other's domain.
func (h *Histogram) othersWithin(other *Histogram) float64 {
	if h.even.Domain().Step == 0 && h.even.Domain().Values > 1 {
		return h.others.Values // from FromCommonValues: nothing says where they lie
	}
	domain := other.even.Domain()
	_, _, others := h.within(domain.Min, domain.Max)
	return others
}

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
