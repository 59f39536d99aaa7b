package model

// No theory fixes the numbers in this file. They were tuned on the accuracy benchmark,
// and any change to one is judged there (docs/accuracy.md).

// How large an effect to expect of a regression term, as a standard deviation on the
// log scale or on the normal scale of a side.
const (
	sizeFull, sizeVeryLarge, sizeLarge, sizeMedium = 1.0, 0.7, 0.5, 0.3
	sizeModerate, sizeModest, sizeMild, sizeSlight = 0.25, 0.2, 0.17, 0.15
	sizeSmall, sizeFaint, sizeTrace, sizeLeast     = 0.1, 0.05, 0.03, 0.02
	// Parts of a shift that go to a dominant value, and to listing values at all.
	dominantPart, minorPart = 0.6, 0.3
	// The corners of a curve for each standard deviation, and their spacing on the log scale.
	correlationKnots, curveKnots, logKnotSpacing = 1.5, 2.0, 1.5
	// partnerExponent makes each further joined table add less than the first.
	partnerExponent = 0.7
)

// How a query without rows is explained.
const (
	// It needs no cause if fewer than leastMissed rows were expected.
	leastMissed = 5
	// The weight of a range, of a join, and of a pair that lies across a join.
	rangeCause, joinCause, joinedCause = 0.3, 0.5, 0.25
	// The weight of anything else, and more as the expected rows fall towards chanceRows.
	otherCause, chanceRows = 0.1, 3
	// confirmedCause multiplies a weight for each other query that the cause explains.
	confirmedCause = 3
	// A cause applies to a query that lies within it by coveredPart, and is refuted by
	// one that has rows and lies within it by refutingPart.
	coveredPart, refutingPart = 0.9, 0.7
	// crowdedFraction is all rows, with room for the error of two estimates.
	crowdedFraction = 1.05
)

// How far the ends of a side may move, by what moves them.
var (
	graphShift, lookupShift, fanOutShift = shift{0.15, 0.07, 0.03}, shift{0.1, 0.03, 0.03}, shift{0.3, 0.08, 0.08}
	columnSetShift, anyValueShift        = shift{0.05, 0.04, 0.02}, shift{0.1, 0.1, 0.05}
)

const (
	// What distances between neighbours are made of; tails count in standard deviations.
	correctionScale, selectivityScale, rankScale, tailScale, farthestTail, bandScale = 0.45, 0.15, 0.7, 0.2, 4, 0.5
	// The variance of an error: any, a neighbour's, and more for one row, for doubt, for a join.
	baseNoise, neighbourNoise, countingNoise, doubtNoise, joinNoise = 0.2, 0.03, 1.0, 20.0, 0.5
	// Between these fractions, being NULL is a side of its own.
	fewNulls, allNulls = 0.01, 0.9999
	// leastRows is what any filter is taken to match; below noRow it rounds to nothing.
	leastRows, noRow = 0.05, 0.5
	// A wider query's count bounds a column if it passes factor × estimate + slack, or even
	// refutes its statistics. It may be divided by other filters that keep wideRange.
	boundFactor, boundSlack, refutingFactor, refutingSlack, wideRange = 1.2, 5, 2, 10, 0.05
	// An error is a surprise above surpriseFactor × the usual one + surpriseSlack.
	surpriseFactor, surpriseSlack = 4, 0.1
	// The doubt in a sample for each half-life of age, and once the data has changed.
	ageDoubt, changeDoubt = 0.05, 0.5
	// Fresh statistics are contradicted by a count of checkedFraction that is off by this factor.
	checkedFraction, contradictingFactor = 0.05, 1.5
	// The lead, in standard errors, at which the model is ahead of the planner or behind it.
	leadErrors, leastScored, assumedSpread = 1.5, 1.5, 0.5
	// The model is close if its running q-error, over at least so many executions, is within this factor.
	closeFactor, leastTallied = 1.5, 5
	// Estimates disagree beyond this factor.
	disagreeingFactor = 1.3
	// The counters are credible within counterFactor of the planner's size, plus counterSlack of it.
	counterFactor, counterSlack = 1.1, 0.02
	// A set or join gets the benefit of the doubt after leastSupport observations, where it
	// differs from the planner by doubtFactor.
	leastSupport, doubtFactor = 3, 2
	// leastDebt is what a well predicted sample adds to the need for a refit.
	leastDebt = 0.1
)
