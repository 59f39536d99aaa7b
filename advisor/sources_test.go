package advisor

import (
	"fmt"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

func TestSourcesStayFewAndKeepTheCostliest(t *testing.T) {
	for name, flood := range map[string]string{"a tag for each request": "job=Mail&ticket=x%d", "many jobs": "job=Job%d"} {
		var sums traffic
		for i := range 500 {
			sums.take(&observe.Observation{Tags: fmt.Sprintf(flood, i), Duration: time.Millisecond})
			sums.take(&observe.Observation{Tags: "controller=orders", Duration: 3 * time.Millisecond})
		}
		sources := sums.origin().Sources
		top := sources[0]
		if len(sums.Senders.Sums) > keptSources || top.Tags["controller"] != "orders" || top.Calls != 500 || top.Share != 0.75 {
			t.Errorf("%s: %+v", name, sums.Senders)
		}
		if name == "a tag for each request" && (len(sources) != 2 || sources[1].Calls != 500 || len(sources[1].Tags) != 1) {
			t.Errorf("%s: %+v", name, sources)
		}
	}
}
