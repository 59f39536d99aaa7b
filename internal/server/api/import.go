package api

import (
	"context"
	"errors"
	"net/http"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

// MaxEntries bounds one request to import.
const MaxEntries = 1000

type importRequest struct {
	Entries []observe.Entry `json:"entries"`
}

func (s server) importRoutes(r router) {
	r.handle(http.MethodPost, "/import", func(w http.ResponseWriter, httpRequest *http.Request) error {
		request, err := readJSON[importRequest](w, httpRequest)
		if err != nil {
			return err
		}
		if len(request.Entries) > MaxEntries {
			return badRequest("give at most %d entries at a time", MaxEntries)
		}
		for i, entry := range request.Entries {
			if entry.ID == 0 {
				return badRequest("entry %d has no id: give each a number of its own, as a string", i+1)
			}
		}
		imported, err := s.Observer.Import(httpRequest.Context(), request.Entries)
		if lost, ok := errors.AsType[*catalog.ConnectError](err); ok {
			message, _ := lost.Remedy("")
			return &Error{Status: http.StatusBadGateway, Message: message}
		}
		if err != nil {
			return err
		}
		return WriteJSON(w, imported)
	})
}

// Import returns once the entries are stored. Sending them again does no harm.
func (c *Client) Import(ctx context.Context, entries []observe.Entry) (observe.Imported, error) {
	return post[observe.Imported](ctx, c, "/import", importRequest{entries})
}
