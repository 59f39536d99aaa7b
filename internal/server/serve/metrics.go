package serve

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

// metrics reads the parts' own counters at each scrape, so the relay does no
// work for it. Every label comes from a closed set.
func (s *Server) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collector{s})
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

// starvedKind is the problem of an observer that cannot keep up; its metric is there even at 0.
const starvedKind = "starved"

type collector struct{ *Server }

// Describe sends nothing: which metrics there are depends on the role and the moment.
func (collector) Describe(chan<- *prometheus.Desc) {}

type samples chan<- prometheus.Metric

// add sends one sample; label is empty, or a name and its value.
func (out samples) add(kind prometheus.ValueType, name, help string, value float64, label []string) {
	half := len(label) / 2
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc("pgfeedback_"+name, help, label[:half], nil), kind, value, label[half:]...)
}

func (out samples) gauge(name, help string, value float64, label ...string) {
	out.add(prometheus.GaugeValue, name, help, value, label)
}

func (out samples) counter(name, help string, value float64, label ...string) {
	out.add(prometheus.CounterValue, name+"_total", help, value, label)
}

func (out samples) byReason(name, help string, counts skip.Counts) {
	for reason, count := range counts {
		out.counter(name, help, float64(count), "reason", string(reason))
	}
}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	out := samples(metrics)
	status, problems := c.inspect(statusTimeout)
	out.gauge("problems", "Open problems, as /healthz lists them.", float64(len(problems)))
	kinds := map[string]float64{starvedKind: 0}
	for _, problem := range problems {
		kinds[problem.Kind]++
	}
	for kind, count := range kinds {
		out.gauge("problem", "Open problems of one kind.", count, "kind", kind)
	}
	if c.proxy != nil {
		c.relay(out)
	}
	if c.uplink != nil {
		c.uplink.samples(out)
	}
	if c.learner != nil {
		up := 0.0
		if status != nil {
			up = 1
			learnerSamples(out, status)
			findingSamples(out, status)
		}
		out.gauge("learner_up", "Whether the learner answers and has its store.", up)
		out.counter("learner_restarts", "Times the learner's process died.", float64(c.learner.restarts.Load()))
	}
}

func (c collector) relay(out samples) {
	stats := c.proxy.Stats()
	out.gauge("connections", "Client connections now.", float64(stats.Active))
	out.gauge("connections_limit", "Most client connections allowed.", float64(c.settings.Proxy.MaxConnections))
	out.counter("connections_accepted", "Client connections accepted.", float64(stats.Accepted))
	out.counter("connections_rejected", "Clients that the proxy itself turned away.", float64(stats.Rejected))
	out.counter("connections_unobserved", "Sessions that were relayed but not followed.", float64(stats.Unobserved))
	out.counter("connections_unchallenged", "Remote clients that the server admitted without credentials.", float64(stats.Unchallenged))
	out.counter("upstream_errors", "Clients for which no server could be reached.", float64(stats.UpstreamErrors))
	out.counter("relayed_bytes", "Bytes relayed.", float64(stats.BytesFromClients), "from", "client")
	out.counter("relayed_bytes", "Bytes relayed.", float64(stats.BytesFromServer), "from", "server")
	if c.capture == nil {
		return
	}
	captured := c.capture.Stats()
	out.counter("executions", "Executions seen by this relay.", float64(captured.Seen))
	out.gauge("queue_executions", "Executions that wait for the learner.", float64(captured.Queued))
	out.gauge("queue_bytes", "Size of the executions that wait for the learner.", float64(captured.QueuedBytes))
	out.byReason("relay_skipped", "Executions that this relay did not hand on.", captured.Skips)
}

func learnerSamples(out samples, status *api.Status) {
	out.counter("observations", "Executions observed since the store was created.", float64(status.Coverage.Observed))
	out.byReason("skipped", "Executions not observed since the store was created.", status.Coverage.Skipped)
	out.byReason("unexplained", "Observations without the planner's estimate.", status.Coverage.Unexplained)
	out.counter("observer_server_seconds", "Time spent on the side connections.", status.ServerSeconds)
	out.gauge("store_observations", "Observations in the moving window.", float64(status.Window))
	out.gauge("store_window_bytes", "Compressed size of the moving window.", float64(status.WindowBytes))
	out.gauge("store_disk_bytes", "Disk space that the store takes.", float64(status.DiskBytes))
	if status.Fleet != nil {
		fleetSamples(out, status.Fleet)
	}
}
