package serve

import (
	"io"
	"os"
	"sync"
)

// shareable makes a writer safe for the logs of both processes. A file is so
// already, and the learner inherits it.
func shareable(w io.Writer) io.Writer {
	if file, ok := w.(*os.File); ok {
		return file
	}
	return &lockedWriter{w: w}
}

type lockedWriter struct {
	mu sync.Mutex
	w  io.Writer
}

func (l *lockedWriter) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.w.Write(p)
}
