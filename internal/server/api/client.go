package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

// ErrUnreachable says that no server answered.
var ErrUnreachable = errors.New("no pgfeedback answers")

// Client asks one server.
type Client struct {
	base  string
	token string
	http  *http.Client
}

// NewClient returns a client for a host:port or a URL. token may be empty.
func NewClient(addr, token string) *Client {
	if !strings.Contains(addr, "://") {
		addr = "http://" + addr
	}
	// A transport of its own keeps HTTP_PROXY from seeing the token.
	return &Client{base: strings.TrimSuffix(addr, "/"), token: token, http: &http.Client{Transport: &http.Transport{}}}
}

// Close drops the idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Open makes a request for any path and returns the body of a good reply.
func (c *Client) Open(ctx context.Context, method, path string, query url.Values, body io.Reader) (io.ReadCloser, error) {
	target := c.base + path
	if len(query) > 0 {
		target += "?" + query.Encode()
	}
	request, err := http.NewRequestWithContext(ctx, method, target, body)
	if err != nil {
		return nil, err
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		return nil, fmt.Errorf("%w at %s (%w)", ErrUnreachable, request.URL.Host, errors.Unwrap(err))
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	failure := &Error{Status: response.StatusCode}
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(failure) != nil || failure.Message == "" {
		failure.Message = fmt.Sprintf("%s answered %s: is that pgfeedback's --http address?", request.URL.Host, response.Status)
	}
	return nil, failure
}

// get and post decode one JSON reply from a route.
func get[Reply any](ctx context.Context, c *Client, path string, query url.Values) (Reply, error) {
	return decode[Reply](c.Open(ctx, http.MethodGet, Prefix+path, query, nil))
}

func post[Reply, Request any](ctx context.Context, c *Client, path string, request Request) (reply Reply, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return reply, err
	}
	return decode[Reply](c.Open(ctx, http.MethodPost, Prefix+path, nil, bytes.NewReader(body)))
}

func decode[Reply any](body io.ReadCloser, err error) (reply Reply, _ error) {
	if err != nil {
		return reply, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&reply); err != nil {
		return reply, fmt.Errorf("read the server's reply: %w", err)
	}
	return reply, nil
}

// NewEncoder writes JSON that leaves <, > and & in SQL as they are, and escapes
// the characters that a terminal would act on.
func NewEncoder(w io.Writer) *json.Encoder {
	encoder := json.NewEncoder(safetext.JSON(w))
	encoder.SetEscapeHTML(false)
	return encoder
}

// IsTemporary reports an error that may end by itself: the server, its learner or the database is away.
func IsTemporary(err error) bool {
	failure, answered := errors.AsType[*Error](err)
	if answered {
		return failure.Status == http.StatusServiceUnavailable || failure.Status == http.StatusBadGateway
	}
	return errors.Is(err, ErrUnreachable)
}
