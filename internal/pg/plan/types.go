package plan

// nodeType says what the counts of one of the executor's nodes are evidence of.
type nodeType struct {
	// inputs is how many children, subplans aside, it has at least.
	inputs int
	rows   evidence
	reads  demand
}

// evidence is what a node's actual rows say of the planner's estimate for it.
type evidence uint8

const (
	// ownEstimate rows test an estimate that the planner made for this node.
	ownEstimate evidence = iota
	// tableRows are those of one table that pass the node's conditions.
	tableRows
	// inputRows are as many as its input's, unless it has a condition.
	inputRows
	// someInputRows were estimated as its input's, but the count leaves some out.
	someInputRows
	// derivedRows follow from its inputs' by arithmetic.
	derivedRows
	// indexEntries include those of dead rows.
	indexEntries
	// noRows is a figure that counts no rows, or others than were estimated.
	noRows
)

// demand is how much of its inputs a node reads. Where it may stop early, their counts are lower bounds.
type demand uint8

const (
	// anyPart may stop at any time.
	anyPart demand = iota
	// inStep reads to the end if its own rows are read to the end.
	inStep
	// allFirst reads everything before it yields a row.
	allFirst
	// The rest depend on the node's details: see Tree.drains.
	byStrategy
	untilFilled
	untilRunCondition
	asNestedLoop
	asHashJoin
	asMergeJoin
)

// nodeTypes has every type that ExplainNode names in PostgreSQL 13 to 19; the reasons are in
// src/backend/executor/node*.c. A later type has an estimate of its own, and may stop its inputs.
var nodeTypes = map[string]nodeType{
	"Seq Scan":         {0, tableRows, anyPart},
	"Index Scan":       {0, tableRows, anyPart},
	"Index Only Scan":  {0, tableRows, anyPart},
	"Tid Scan":         {0, tableRows, anyPart},
	"Tid Range Scan":   {0, tableRows, anyPart},
	"Bitmap Heap Scan": {1, tableRows, allFirst},

	"Bitmap Index Scan": {0, indexEntries, anyPart},
	"BitmapAnd":         {2, noRows, allFirst}, // always shows 0
	"BitmapOr":          {1, noRows, allFirst}, // always shows 0

	"Sample Scan":           {0, ownEstimate, anyPart}, // no query yields its rows again
	"Function Scan":         {0, ownEstimate, anyPart},
	"Table Function Scan":   {0, ownEstimate, anyPart},
	"Values Scan":           {0, ownEstimate, anyPart},
	"Named Tuplestore Scan": {0, ownEstimate, anyPart},
	"CTE Scan":              {0, ownEstimate, anyPart}, // a CTE ends if one of its scans does
	"WorkTable Scan":        {0, ownEstimate, anyPart}, // a loop is a step of the recursion
	"Foreign Scan":          {0, ownEstimate, anyPart}, // a child only rechecks locked rows
	"Custom Scan":           {0, ownEstimate, anyPart},

	"Nested Loop": {2, ownEstimate, asNestedLoop},
	"Hash Join":   {2, ownEstimate, asHashJoin},
	"Merge Join":  {2, ownEstimate, asMergeJoin},

	"Aggregate":       {1, ownEstimate, byStrategy},
	"SetOp":           {1, ownEstimate, byStrategy},
	"Group":           {1, ownEstimate, inStep},
	"Unique":          {1, ownEstimate, inStep},
	"ProjectSet":      {1, ownEstimate, inStep},
	"Recursive Union": {2, ownEstimate, inStep},

	"Result":           {0, inputRows, inStep},
	"Subquery Scan":    {1, inputRows, inStep},
	"Materialize":      {1, inputRows, inStep},
	"Memoize":          {1, inputRows, inStep}, // its input runs only for the misses
	"Gather":           {1, inputRows, inStep},
	"Gather Merge":     {1, inputRows, inStep},
	"Incremental Sort": {1, inputRows, inStep},
	"Sort":             {1, inputRows, allFirst},
	"WindowAgg":        {1, inputRows, untilRunCondition},
	"Hash":             {1, someInputRows, allFirst}, // without those whose key is NULL
	"LockRows":         {1, someInputRows, inStep},   // without those that were locked, or changed meanwhile

	"Append":       {0, derivedRows, inStep}, // unless partitions are pruned while it runs
	"Merge Append": {0, derivedRows, inStep},
	"Limit":        {1, derivedRows, untilFilled},
	"ModifyTable":  {1, noRows, allFirst}, // shows the rows of RETURNING
}

func (n *Node) evidence() evidence { return nodeTypes[n.Type].rows }

func (n *Node) demand() demand { return nodeTypes[n.Type].reads }
