package proxy

import (
	"time"
)

const (
	// nameRoom is kept of every request, to hold its statement and portal names.
	nameRoom = 256
	// pipelineBytes of unanswered requests, plus two of the largest size, are
	// kept whole. Further ones are cut to nameRoom, and at twice that total the
	// session is lost.
	pipelineBytes = 8 << 20
	maxFirstRow   = 1024
	// maxDescription fits the server's 1,664 columns and 65,535 parameters.
	maxDescription = 512 << 10
	maxReported    = 256
)

// epoch turns times into durations, which are smaller and still monotonic.
var epoch = time.Now()

// owner is told of the turning points of a conversation.
type owner interface {
	identified(cancelKey)
	// opened returns the session's Tap, or nil.
	opened(startup Startup, observable bool) Tap
	// lost says that an observed session can no longer be followed.
	lost(reason string)
}

// conversation follows both directions of a session and pairs each reply with
// its request. That much is needed to know when the session is idle; what the
// pairs mean is for the tracker. It is not safe for concurrent use.
type conversation struct {
	owner             owner
	requests, replies framer
	pending           queue
	tracker           *tracker // nil: unobserved
	holds             holds
	maxStatement      int
	observing         bool

	// Until the first ReadyForQuery.
	startup  Startup
	reported []Setting

	accepted bool
	lost     bool
	// atRest: the latest reply was ReadyForQuery, outside a transaction.
	atRest bool
	// synced: the latest reply was ReadyForQuery.
	synced bool
	// inRows: the latest reply was a DataRow.
	inRows bool
	// answered: the Query or FunctionCall at the head has had a reply.
	answered bool
	// skipping: after an error the server ignores everything up to a Sync.
	skipping  bool
	copyingIn bool
	streaming bool // replication, which never ends by itself
	// doubtfulSyncs were sent during a COPY that failed. The server answers
	// those that it had not read by then, and nothing shows how many that is.
	doubtfulSyncs int
}

func (c *conversation) init(owner owner, startup Startup, maxStatement int, observing bool) {
	c.owner, c.startup, c.maxStatement, c.observing = owner, startup, maxStatement, observing
	c.requests.limit, c.replies.limit = c.requestLimit, c.replyLimit
}

func (c *conversation) pipelineLimit() int { return pipelineBytes + 2*c.maxStatement }

// requestLimit keeps nothing of passwords and COPY data.
func (c *conversation) requestLimit(kind byte) int {
	if !c.observing {
		return 0
	}
	switch kind {
	case msgQuery, msgParse, msgBind:
		if c.accepted && c.pending.size() > c.pipelineLimit() {
			return nameRoom
		}
		return nameRoom + c.maxStatement
	case msgDescribe, msgExecute, msgClose:
		return nameRoom
	}
	return 0
}

func (c *conversation) replyLimit(kind byte) int {
	switch kind {
	case msgReadyForQuery, msgBackendKeyData, msgCommandComplete, msgErrorResponse:
		return 2 * nameRoom
	case msgDataRow:
		if c.observing && !c.inRows {
			return maxFirstRow
		}
	case msgRowDescription, msgParameterDescription, msgParameterStatus:
		if c.observing {
			return maxDescription
		}
	}
	return 0
}

// idle reports whether the session can end without cutting work short.
func (c *conversation) idle() bool {
	if c.lost || !c.replies.between() {
		return false
	}
	return !c.accepted || c.streaming || (c.atRest && c.requests.between() && c.pending.head().kind == struck)
}

// fromClient must see bytes before the server does, which may have to wait for c.holds.
func (c *conversation) fromClient(p []byte) {
	defer c.contain()
	var now time.Duration
	if c.observing {
		now = time.Since(epoch)
	}
	for len(p) > 0 && !c.lost {
		_, p = c.requests.skip(p, msgCopyData)
		m, rest, ok := c.requests.next(p)
		if p = rest; !ok {
			break
		}
		switch m.kind {
		case msgQuery, msgParse, msgBind, msgDescribe, msgExecute, msgClose, msgSync, msgFunctionCall, msgCopyDone, msgCopyFail:
			c.pending.push(m, now)
			if c.holds.holder != nil && c.tracker != nil {
				c.holds.examine(m)
			}
		}
		if c.pending.size() > 2*c.pipelineLimit() {
			c.lose("the pipeline is too deep")
		}
	}
	if c.requests.broken {
		c.lose("the client sent an impossible message length")
	} else if c.requests.between() {
		c.requests.body = recycle(c.requests.body)
	}
}

// fromServer goes on framing a lost session, to know where an error would fit.
func (c *conversation) fromServer(p []byte) {
	defer c.contain()
	if c.tracker != nil {
		c.tracker.tick()
	}
	for len(p) > 0 {
		if c.inRows {
			var rows int64
			if rows, p = c.replies.skip(p, msgDataRow); c.tracker != nil {
				c.tracker.moreRows(rows)
			}
		} else {
			_, p = c.replies.skip(p, msgCopyData)
		}
		m, rest, ok := c.replies.next(p)
		if p = rest; ok {
			c.reply(m)
		}
	}
	if c.replies.broken {
		c.lose("the server sent an impossible message length")
	}
}

// contain keeps a fault in following one session from ending all of them.
func (c *conversation) contain() {
	if cause := recover(); cause != nil {
		c.replies.broken = true
		c.lose("internal error: " + describePanic(cause))
	}
}

// lose gives up on the session for good, rather than guess.
func (c *conversation) lose(reason string) {
	if c.lost {
		return
	}
	c.lost, c.observing, c.inRows = true, false, false
	c.pending.clear()
	if tracker := c.tracker; tracker != nil {
		c.tracker = nil
		c.owner.lost(reason)
		tracker.tap.Close()
	}
}

func (c *conversation) close() {
	defer c.contain()
	if tracker := c.tracker; tracker != nil {
		c.tracker = nil
		tracker.close(c.pending.head(), c.skipping)
	}
	c.pending.clear()
}
