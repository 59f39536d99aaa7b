package density

// These were tuned on the accuracy benchmark (docs/accuracy.md) and, from toleratedLoss
// on, on the planner's estimates with written statistics (docs/teach.md).
const (
	// Every cell starts with traceRows so that it can grow, and the gaps with leastRest of the rest.
	traceRows, leastRest = 0.1, 0.05
	// A value dominates a range if it has this much more of it than of the column.
	dominantExcess = 0.1
	// A count is off at a residual of surplus, and the ranges on the whole at a mean one of lack.
	surplus, lack, largestVote = 0.05, 0.1, 0.5
	// spacingGoal is the part of n_distinct that a spacing must leave room for.
	spacingGoal = 0.98
	// Shorter lists may lose toleratedLoss times as much, plus lossSlack; more values must cut the loss to clearGain.
	toleratedLoss, lossSlack, clearGain, gainSlack = 1.1, 0.004, 0.7, 0.005
	// A value is listed with leastListedRows, and listingMargin times an unlisted one's rows.
	leastListedRows, listingMargin = 1.5, 1.2
	// Whole numbers are dense at denseSpacing, or if denseGaps of the gaps are 1; they are
	// smooth if their neighbours cut the error to smoothError of the median's.
	denseSpacing, denseGaps, smoothError = 1.5, 0.2, 0.6
)
