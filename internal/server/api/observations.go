package api

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

// Observation is an observe.Observation as scripts see it.
type Observation struct {
	Database string          `json:"database"`
	Query    string          `json:"query"`
	Tables   []string        `json:"tables"`
	Rows     int64           `json:"rows"`
	Measure  observe.Measure `json:"measure"`

	PlannerRows *float64 `json:"planner_rows,omitempty"`
	Unexplained string   `json:"unexplained,omitempty"`
	GenericRows float64  `json:"generic_rows,omitempty"`
	LearnedRows *float64 `json:"learned_rows,omitempty"`
	Source      string   `json:"source,omitempty"`

	Sequence   uint64    `json:"sequence"`
	Time       time.Time `json:"time"`
	DurationMS float64   `json:"duration_ms"`
	Weight     uint32    `json:"weight"`
	// Values are SQL for $1, $2, …; only on request.
	Values []string `json:"values,omitempty"`
}

func publicObservation(o observe.Observation, withValues bool) Observation {
	public := Observation{
		Database: o.Database, Query: o.Query, Tables: o.Tables, Rows: o.Rows, Measure: o.Measure,
		Unexplained: string(o.Unexplained), GenericRows: o.GenericRows, Source: string(o.Source),
		Sequence: o.Sequence, Time: o.Time, DurationMS: float64(o.Duration.Microseconds()) / 1000, Weight: o.Weight,
	}
	if o.Explained() {
		public.PlannerRows = &o.PlannerRows
	}
	if o.Source != "" {
		public.LearnedRows = new(roundRows(o.LearnedRows))
	}
	for _, v := range o.Replay.Values {
		if withValues {
			public.Values = append(public.Values, v.SQL())
		}
	}
	return public
}

// ObservationQuery selects observations.
type ObservationQuery struct {
	observe.Selection
	// After is a sequence number.
	After  uint64
	Values bool
}

// observationLine is a line of the stream: an observation or, last, an error.
type observationLine struct {
	Observation
	Error string `json:"error"`
}

func (s server) observationRoutes(r router) {
	r.handle(http.MethodGet, "/observations", func(w http.ResponseWriter, request *http.Request) error {
		query := request.URL.Query()
		after, err := strconv.ParseUint(query.Get("after"), 10, 64)
		if err != nil && query.Has("after") {
			return badRequest("after must be a sequence number")
		}
		selection := observe.Selection{Database: query.Get("database"), Table: query.Get("table")}
		withValues := query.Get("values") == "true" && !s.Settings.Observe.HideValues
		w.Header().Set("Content-Type", "application/x-ndjson")
		out := bufio.NewWriter(w)
		defer func() { _ = out.Flush() }()
		encoder := NewEncoder(out)
		for o, err := range s.Observer.Observations(after) {
			if err != nil {
				return encoder.Encode(Error{Message: err.Error()})
			}
			if selection.Covers(o.Database, o.Tables...) {
				if err := encoder.Encode(publicObservation(o, withValues)); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// Observations calls visit with each stored observation, oldest first.
func (c *Client) Observations(ctx context.Context, q ObservationQuery, visit func(Observation) error) error {
	query := url.Values{
		"database": {q.Database}, "table": {q.Table},
		"after": {strconv.FormatUint(q.After, 10)}, "values": {strconv.FormatBool(q.Values)},
	}
	body, err := c.Open(ctx, http.MethodGet, Prefix+"/observations", query, nil)
	if err != nil {
		return err
	}
	defer body.Close()
	for decoder := json.NewDecoder(body); ; {
		var line observationLine
		switch err := decoder.Decode(&line); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return fmt.Errorf("read observations: %w", err)
		case line.Error != "":
			return errors.New(line.Error)
		}
		if err := visit(line.Observation); err != nil {
			return err
		}
	}
}
