package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/observe"
)

// ReportQuery spells a request's filters as a query string.
func ReportQuery(request advisor.Request) url.Values {
	query := url.Values{}
	add := func(name, value string, given bool) {
		if given {
			query.Add(name, value)
		}
	}
	add("database", request.Selection.Database, request.Selection.Database != "")
	add("table", request.Selection.Table, request.Selection.Table != "")
	add("since", request.Since.Format(time.RFC3339Nano), !request.Since.IsZero())
	add("until", request.Until.Format(time.RFC3339Nano), !request.Until.IsZero())
	add("limit", strconv.Itoa(request.Limit), request.Limit > 0)
	add("values", "true", request.Values)
	add("id", request.ID, request.ID != "")
	for _, state := range request.States {
		query.Add("state", string(state))
	}
	return query
}

// ParseReportQuery is the inverse of ReportQuery. Empty parameters count as missing.
func ParseReportQuery(query url.Values) (request advisor.Request, err error) {
	request.Selection = observe.Selection{Database: query.Get("database"), Table: query.Get("table")}
	request.Values = query.Get("values") == "true"
	request.ID = query.Get("id")
	for name, moment := range map[string]*time.Time{"since": &request.Since, "until": &request.Until} {
		*moment, err = time.Parse(time.RFC3339, query.Get(name))
		if err != nil && query.Get(name) != "" {
			return request, badRequest("%s must be a time like 2026-01-31T12:00:00Z", name)
		}
	}
	if text := query.Get("limit"); text != "" {
		request.Limit, err = strconv.Atoi(text)
		if err != nil || request.Limit < 0 {
			return request, badRequest("limit must be a whole number, or 0 for none")
		}
	}
	request.States, err = ParseStates(query["state"])
	return request, err
}

// ParseStates reads states by name; "all" stands for every one.
func ParseStates(names []string) (states []advisor.State, err error) {
	for _, name := range names {
		switch state := advisor.State(name); {
		case name == "all":
			return advisor.States(), nil
		case slices.Contains(advisor.States(), state):
			states = append(states, state)
		case name != "":
			return nil, badRequest("%q is no state: use all or any of %v", name, advisor.States())
		}
	}
	return states, nil
}

// Reporter is an Advisor, or a Client of one.
type Reporter interface {
	Report(context.Context, advisor.Request) (*advisor.Report, error)
}

// Unmatched names the filter that left a report without a query, and what there is instead.
// It is empty if the filter is not to blame.
func Unmatched(ctx context.Context, from Reporter, selection observe.Selection, report *advisor.Report) (string, error) {
	if len(report.Queries) > 0 || selection == (observe.Selection{}) {
		return "", nil
	}
	all, err := from.Report(ctx, advisor.Request{Limit: 1})
	if err != nil || len(all.Queries) == 0 {
		return "", err
	}
	return phrase.Unmatched(selection, all.Queries), nil
}

// progressLine is a line of the stream that /verify and /replay answer with: any number with
// Progress, then one with Report or Error.
type progressLine struct {
	Progress string          `json:"progress,omitempty"`
	Report   *advisor.Report `json:"report,omitempty"`
	Error    string          `json:"error,omitempty"`
}

type muteRequest struct {
	Muted bool `json:"muted"`
}

type trendReply struct {
	advisor.Trend
	Sample []advisor.Point `json:"sample"`
}

func (s server) reportRoutes(r router) {
	r.handle(http.MethodGet, "/report", func(w http.ResponseWriter, httpRequest *http.Request) error {
		request, err := s.reportRequest(httpRequest)
		if err != nil {
			return err
		}
		report, err := s.Advisor.Report(httpRequest.Context(), request)
		if err != nil {
			return err
		}
		return WriteJSON(w, report)
	})
	// These read table data, and so are never a GET.
	r.handle(http.MethodPost, "/verify", s.streamReport)
	r.handle(http.MethodPost, "/replay", s.streamReport)
	r.handle(http.MethodGet, "/trend", func(w http.ResponseWriter, _ *http.Request) error {
		return WriteJSON(w, trendReply{Trend: s.Advisor.Trend(), Sample: s.Advisor.Scatter()})
	})
	r.handle(http.MethodGet, "/findings/{id}", func(w http.ResponseWriter, request *http.Request) error {
		finding, err := s.Advisor.Finding(request.Context(), request.PathValue("id"))
		if err != nil {
			return err
		}
		return WriteJSON(w, finding)
	})
	r.handle(http.MethodGet, "/queries/{id}", func(w http.ResponseWriter, request *http.Request) error {
		detail, err := s.Advisor.QueryDetail(request.PathValue("id"))
		if err != nil {
			return err
		}
		return WriteJSON(w, detail)
	})
	r.handle(http.MethodPost, "/findings/{id}/mute", func(w http.ResponseWriter, httpRequest *http.Request) error {
		request, err := readJSON[muteRequest](w, httpRequest)
		if err == nil {
			err = s.Advisor.Mute(httpRequest.PathValue("id"), request.Muted)
		}
		if err != nil {
			return err
		}
		return WriteJSON(w, request)
	})
}

func (s server) reportRequest(r *http.Request) (advisor.Request, error) {
	request, err := ParseReportQuery(r.URL.Query())
	request.Values = request.Values && !s.Settings.Observe.HideValues
	return request, err
}

// streamReport works for as long as the client listens: hanging up cancels the running statement.
func (s server) streamReport(w http.ResponseWriter, httpRequest *http.Request) error {
	request, err := s.reportRequest(httpRequest)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	encoder := NewEncoder(w)
	request.Verify = true
	request.Replay = httpRequest.URL.Path == Prefix+"/replay"
	request.Progress = func(step string) {
		_ = encoder.Encode(progressLine{Progress: step})
		_ = http.NewResponseController(w).Flush()
	}
	report, err := s.reportOnline(httpRequest.Context(), request)
	if err != nil {
		return encoder.Encode(progressLine{Error: err.Error()})
	}
	return encoder.Encode(progressLine{Report: report})
}

// reportOnline fails if the database is away before or after the work. The Advisor would
// note that for each query, and return a report that looks like a result.
func (s server) reportOnline(ctx context.Context, request advisor.Request) (*advisor.Report, error) {
	if err := s.Observer.Reach(ctx); err != nil {
		return nil, fmt.Errorf("nothing was tried: %w", err)
	}
	report, err := s.Advisor.Report(ctx, request)
	if err != nil {
		return nil, err
	}
	if err := s.Observer.Reach(ctx); err != nil {
		return nil, fmt.Errorf("not everything may have been tried: %w", err)
	}
	return report, nil
}

// Report returns the findings, after replaying and verifying if the request says so.
func (c *Client) Report(ctx context.Context, request advisor.Request) (*advisor.Report, error) {
	switch {
	case request.Replay:
		return c.followReport(ctx, "/replay", request)
	case request.Verify:
		return c.followReport(ctx, "/verify", request)
	}
	return get[*advisor.Report](ctx, c, "/report", ReportQuery(request))
}

func (c *Client) followReport(ctx context.Context, path string, request advisor.Request) (*advisor.Report, error) {
	body, err := c.Open(ctx, http.MethodPost, Prefix+path, ReportQuery(request), nil)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	decoder := json.NewDecoder(body)
	for {
		var line progressLine
		err := decoder.Decode(&line)
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case err != nil:
			return nil, fmt.Errorf("the server broke off before the report was done (see its log): %w", err)
		case line.Error != "":
			return nil, errors.New(line.Error)
		case line.Report != nil:
			return line.Report, nil
		case request.Progress != nil:
			request.Progress(line.Progress)
		}
	}
}

// QueryDetail returns a query with its history and its plans.
func (c *Client) QueryDetail(ctx context.Context, id string) (*advisor.QueryDetail, error) {
	return get[*advisor.QueryDetail](ctx, c, "/queries/"+url.PathEscape(id), nil)
}

// Mute takes a finding out of the default report, or puts it back.
func (c *Client) Mute(ctx context.Context, id string, muted bool) error {
	_, err := post[muteRequest](ctx, c, "/findings/"+url.PathEscape(id)+"/mute", muteRequest{Muted: muted})
	return err
}
