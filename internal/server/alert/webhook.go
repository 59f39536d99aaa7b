package alert

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"syscall"
	"time"
)

// An event is tried for about six minutes.
const (
	attempts       = 6
	firstDelay     = time.Second
	delayFactor    = 4
	longestDelay   = 5 * time.Minute
	attemptTimeout = 10 * time.Second
)

// CheckWebhook accepts an empty URL too. Its error does not repeat the URL, which is a secret.
func CheckWebhook(text string) error {
	parsed, err := url.Parse(text)
	if text != "" && (err != nil || parsed.Hostname() == "" || (parsed.Scheme != "http" && parsed.Scheme != "https")) {
		return errors.New("use a URL that starts with https:// or http://")
	}
	return nil
}

// newClient follows no redirect, which would turn the POST into a GET that looks like a success.
func newClient() *http.Client {
	return &http.Client{
		Transport:     &http.Transport{Proxy: http.ProxyFromEnvironment, IdleConnTimeout: time.Minute},
		Timeout:       attemptTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// failure is an attempt that went wrong. Its reason has no part of the URL.
type failure struct {
	reason string
	final  bool
	// wait is what the receiver asked for.
	wait time.Duration
}

func (s *Sender) deliver(ctx context.Context, e Event) {
	body := messageOf(e)
	for attempt, delay := 1, s.firstDelay; ; attempt, delay = attempt+1, delay*delayFactor {
		failed := s.post(ctx, body)
		if failed == nil {
			s.delivered.Add(1)
			return
		}
		if failed.final || attempt == attempts {
			s.lose(e, failed.reason)
			return
		}
		select {
		case <-time.After(min(max(delay, failed.wait), longestDelay)):
		case <-ctx.Done():
			s.lose(e, failed.reason)
			return
		}
	}
}

func (s *Sender) post(ctx context.Context, body []byte) *failure {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, s.webhook, bytes.NewReader(body))
	if err != nil {
		return &failure{reason: "it is no URL", final: true}
	}
	request.Header.Set("Content-Type", "application/json")
	reply, err := s.client.Do(request)
	if err != nil {
		return &failure{reason: reasonOf(err)}
	}
	// The body may quote the URL, and so is not read.
	_ = reply.Body.Close()
	status := reply.StatusCode
	if status < http.StatusMultipleChoices {
		return nil
	}
	seconds, _ := strconv.ParseUint(reply.Header.Get("Retry-After"), 10, 16)
	passing := status >= http.StatusInternalServerError || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout
	return &failure{
		reason: fmt.Sprintf("the webhook answered %d %s", status, http.StatusText(status)),
		final:  !passing, wait: time.Duration(seconds) * time.Second,
	}
}

// reasonOf words an error anew, as those of net/http name the URL or its host.
func reasonOf(err error) string {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno.Error()
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return "the webhook's host name could not be resolved"
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return "the webhook's certificate could not be verified; SSL_CERT_FILE names another authority"
	}
	if failed, ok := errors.AsType[net.Error](err); ok && failed.Timeout() {
		return "the webhook did not answer in time"
	}
	if errors.Is(err, context.Canceled) {
		return "the process stopped first"
	}
	return "the connection to the webhook failed"
}
