package advisor

import (
	"context"
	"errors"
)

// verdict is a finding's diagnosis. Until diagnosis is built, every cause is unknown.
type verdict struct{}

func (v *verdict) withoutValues() *verdict { return v }

func describeVerdicts(_ []*record, findings []Finding) {
	for i := range findings {
		findings[i].Cause, findings[i].Evidence, findings[i].Fix.SQL = Unknown, "It has not been diagnosed yet.", []string{}
	}
}

func (a *Advisor) diagnoseInBackground(context.Context)       {}
func (a *Advisor) diagnoseBeforeClose()                       {}
func (a *Advisor) diagnoseNow(context.Context, []*record)     {}
func (a *Advisor) diagnoseFor(context.Context, Request) error { return nil }
func (a *Advisor) verify(context.Context, Request) error {
	return errors.New("verifying is not built yet")
}
