package proxy

const (
	maxSpare = 1024
	// reservedFiles are left to the rest of the process: listeners, loops, HTTP, logs.
	reservedFiles = 64
)

// capacity is how many connections a Server holds. Out of descriptors, it could
// neither refuse a client nor forward a cancel request.
type capacity struct {
	// seats are for sessions.
	seats int
	// spare connections let a full proxy forward cancel requests and explain its refusals.
	spare int
}

// capacityFor counts two descriptors for a connection: the client's and the server's.
func capacityFor(maxConnections, openFiles int) capacity {
	pairs := max(openFiles-reservedFiles, 4) / 2
	seats := min(maxConnections, pairs-min(max(pairs/8, 1), maxSpare))
	return capacity{seats: seats, spare: min(pairs-seats, maxSpare)}
}
