package proxy

import (
	"log/slog"
	"sync"
	"time"
)

const warningInterval = 5 * time.Second

// throttledLog keeps a storm of clients from flooding the log, and a blocked
// log from stalling the relay.
type throttledLog struct {
	logger *slog.Logger

	mu     sync.Mutex
	topics map[string]logTopic // by message; messages are constants
}

type logTopic struct {
	last       time.Time
	suppressed int
	writing    bool
}

func (l *throttledLog) warn(message string, attrs ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	topic := l.topics[message]
	if topic.writing || time.Since(topic.last) < warningInterval {
		topic.suppressed++
		l.topics[message] = topic
		return
	}
	if topic.suppressed > 0 {
		attrs = append(attrs, "suppressed", topic.suppressed)
	}
	l.topics[message] = logTopic{last: time.Now(), writing: true}
	go l.write(message, attrs)
}

func (l *throttledLog) write(message string, attrs []any) {
	l.logger.Warn(message, attrs...)
	l.mu.Lock()
	defer l.mu.Unlock()
	topic := l.topics[message]
	topic.writing = false
	l.topics[message] = topic
}
