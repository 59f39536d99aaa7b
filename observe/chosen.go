package observe

// ChosenValues says that an execution's values are pgfeedback's choice, and not the application's.
type ChosenValues struct {
	// From is "rows" or "statistics", or "nothing" if no value could be drawn.
	From string `json:"from"`
	// Guessed says that a value that shapes an expression or a condition is a guess,
	// such as a JSON key or the configuration of a text search.
	Guessed bool `json:"guessed,omitempty"`
}
