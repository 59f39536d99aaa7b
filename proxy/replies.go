package proxy

import "fmt"

// The order of replies is specified in "Message Flow" in PostgreSQL's manual.

func (c *conversation) reply(m message) {
	switch {
	case m.kind == msgNoticeResponse || m.kind == msgNotification || m.kind == msgCopyData:
	case m.kind == msgParameterStatus:
		c.parameter(m)
	case !c.accepted:
		c.greeting(m)
	case c.lost:
	case m.kind == msgReadyForQuery:
		c.inRows = false
		c.ready(m)
	default:
		c.atRest, c.synced, c.inRows = false, false, m.kind == msgDataRow
		head := c.pending.head()
		if m.kind == msgErrorResponse {
			c.failure(head, m)
		} else if c.skipping || !c.answer(head, m) {
			c.lose(fmt.Sprintf("reply %q does not answer request %q", m.kind, head.kind))
		}
	}
}

func (c *conversation) parameter(m message) {
	if !c.observing {
		return
	}
	f := fields{rest: m.body}
	setting := Setting{Name: string(f.text()), Value: string(f.text())}
	switch {
	case f.short:
		c.lose("a reported setting is too long")
	case c.tracker != nil:
		c.tracker.tap.Parameter(setting)
	case len(c.reported) < maxReported:
		c.reported = append(c.reported, setting)
	}
}

// greeting waits for ReadyForQuery, since the server can still refuse a client
// that has authenticated.
func (c *conversation) greeting(m message) {
	switch m.kind {
	case msgBackendKeyData:
		c.owner.identified(cancelKey(m.body))
	case msgReadyForQuery:
		c.accepted = true
		tap := c.owner.opened(c.startup, c.observing)
		if c.observing = tap != nil; c.observing {
			c.tracker = newTracker(tap, c.maxStatement)
			for _, setting := range c.reported {
				tap.Parameter(setting)
			}
		}
		c.startup, c.reported = Startup{}, nil
		c.rest(m)
	}
}

// answer applies a reply to the request at the head, if it can be its reply.
func (c *conversation) answer(head request, m message) bool {
	c.doubtfulSyncs = 0
	last, fits := place(head.kind, m.kind)
	if !fits {
		return false
	}
	switch m.kind {
	case msgCopyInResponse:
		c.copyingIn = true
	case msgCopyBothResponse:
		c.streaming = true
	case msgCommandComplete:
		if !c.endCopy() {
			return false
		}
		c.doubtfulSyncs = 0 // a COPY that succeeds has swallowed them all
	}
	if c.tracker != nil && !c.tracker.answer(head, m, last) {
		return false
	}
	if c.answered = !last; last {
		c.pending.pop()
	}
	return true
}

// place says whether a reply fits a request, and whether it is the last one.
func place(request, reply byte) (last, fits bool) {
	switch reply {
	case msgParseComplete:
		return true, request == msgParse
	case msgBindComplete:
		return true, request == msgBind
	case msgCloseComplete:
		return true, request == msgClose
	case msgParameterDescription:
		return false, request == msgDescribe
	case msgNoData:
		return true, request == msgDescribe
	case msgRowDescription:
		return request == msgDescribe, request == msgDescribe || request == msgQuery
	case msgPortalSuspended:
		return true, request == msgExecute
	case msgCommandComplete, msgEmptyQueryResponse:
		return request == msgExecute, request == msgExecute || request == msgQuery
	case msgDataRow, msgCopyInResponse, msgCopyOutResponse, msgCopyBothResponse, msgCopyDone:
		return false, request == msgExecute || request == msgQuery
	case msgFunctionCallResponse:
		return false, request == msgFunctionCall
	}
	return false, false
}

func (c *conversation) endCopy() (clean bool) {
	c.streaming = false
	if !c.copyingIn {
		return true
	}
	c.copyingIn = false
	c.doubtfulSyncs, clean = c.pending.strikeCopy()
	return clean
}

func (c *conversation) failure(head request, m message) {
	if head.kind == struck || c.skipping {
		return // the server is about to hang up
	}
	c.doubtfulSyncs = 0
	if !c.endCopy() {
		c.lose("requests were sent in the middle of a COPY that failed")
		return
	}
	if c.tracker != nil {
		c.tracker.failed(head, sqlState(m.body))
	}
	if c.answered = head.kind == msgQuery || head.kind == msgFunctionCall || head.kind == msgSync; !c.answered {
		c.skipping = true
		c.pending.pop()
		c.skipToSync()
	}
}

func (c *conversation) skipToSync() {
	for head := c.pending.head(); head.kind != msgSync && head.kind != struck; head = c.pending.head() {
		if c.doubtfulSyncs > 0 {
			c.lose("it is unclear which requests the server skipped after a COPY failed")
			return
		}
		if c.tracker != nil {
			c.tracker.skipped(head)
		}
		c.pending.pop()
	}
}

func (c *conversation) ready(m message) {
	if c.skipping {
		c.skipToSync()
	}
	switch head := c.pending.head(); {
	case head.kind == msgSync, c.answered && (head.kind == msgQuery || head.kind == msgFunctionCall):
		c.pending.pop()
	case c.doubtfulSyncs > 0:
		c.doubtfulSyncs--
	default:
		c.lose("the server is ready before it has answered")
	}
	c.answered, c.skipping = false, false
	c.rest(m)
}

func (c *conversation) rest(ready message) {
	f := fields{rest: ready.body}
	status := f.byte()
	c.atRest, c.synced = status == 'I', true
	if c.tracker != nil {
		c.tracker.ready(status)
	}
}
