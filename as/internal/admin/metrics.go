package admin

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/as/internal/record"
	"github.com/trimplus/trimplus/translator"
)

// collect reports the same figures as the API. A label holds only a name from
// the code or the configuration, so traffic cannot add a series.
func (s *server) collect(out chan<- prometheus.Metric) {
	st, translators := s.status(context.Background())
	m := series{out: out}
	m.flag("ready", "Whether the server takes new calls.", st.Ready)
	for class, n := range st.ByClass {
		m.with("class", string(class)).gauge("calls", "Live calls, by what their media does.", n)
	}
	m.gauge("calls_offline", "Data calls that wait for a subscriber who is offline.", st.Offline)
	m.gauge("registrations", "Registered contacts.", st.Registrations)
	m.gauge("sip_transactions", "SIP transactions in memory.", st.Transactions)
	m.gauge("sip_connections", "Open TCP and TLS connections.", st.Connections)
	m.gauge("carriers", "Those connections that take a tunnel in place of UDP.", st.Carriers.Connections)
	for reason, n := range map[string]uint64{"refused": st.Carriers.Refused, "overflow": st.Carriers.Overflow} {
		m.with("reason", reason).counter("carrier_drops", "Datagrams that the relay of those tunnels has dropped.", n)
	}
	m.counter("calls_started", "Calls that began to ring.", st.callStats.Started)
	m.counter("calls_answered", "Calls that were answered.", st.Answered)
	m.counter("calls_over_limit", "Calls refused at a limit on their number.", st.Refused)
	m.counter("calls_aborted", "Calls dropped because of an internal error.", st.Aborted)
	m.counter("calls_relocated", "Moves of a call to another translator.", st.Relocated)
	m.counter("requests_throttled", "Requests refused at a limit on their rate.", st.Throttled)
	m.counter("credentials_refused", "Requests with a wrong user or password.", st.Denied)
	m.counter("sip_malformed", "Messages that could not be read.", st.Malformed)

	m.counter("notices", "Handover notices.", st.Notices)
	m.counter("holds_expired", "Holds that no transfer followed.", st.HoldsExpired)
	m.counter("handovers", "Moves of a call to another address.", st.Handovers)
	m.counter("transfers_failed", "Transfers that were refused or not acknowledged.", st.TransfersFailed)
	m.counter("routes_optimized", "Times that the translator left a call's path.", st.Optimized)
	hold, flush := s.Front.Calls.HandoverTimes()
	m.histogram("handover_hold_seconds", "Time from a handover's notice to its transfer.", hold)
	m.histogram("handover_flush_seconds", "Time from a handover's transfer until the buffer was empty.", flush)

	m.node(st.Node)
	m.records(st.Records)
	m.packets(st.Translator)
	for _, t := range translators {
		m.with("translator", t.Name).translator(t)
	}
}

func (m series) node(n node) {
	m.with("store", n.Store).flag("store_up", "Whether calls can be stored.", n.Problem == "")
	m.flag("draining", "Whether the server is handing its calls on before it stops.", n.Draining)
	m.gauge("cluster_nodes", "Live nodes, this one included.", n.Nodes)
	m.counter("store_failures", "Requests to the store that failed.", n.StoreFailures)
	m.counter("calls_resumed", "Calls taken up from the store.", n.Resumed)
	m.counter("calls_yielded", "Calls left to another node.", n.Yielded)
	m.counter("requests_forwarded", "Requests passed to the node that has their call.", n.Forwarded)
}

func (m series) records(r *record.Status) {
	if r == nil {
		r = new(record.Status)
	}
	m.counter("records_written", "Call records written.", r.Written)
	m.counter("records_lost", "Call records that could not be written.", r.Lost)
}

func (m series) packets(t translator.Status) {
	m.gauge("translator_bindings", "Streams bound on all translators.", t.Bindings)
	m.counter("translator_packets", "Packets translated.", t.Packets)
	m.counter("translator_bytes", "Bytes translated.", t.Bytes)
	// A series that appears only with its first count would hide that from rate().
	drops, events := translator.CounterNames()
	for _, reason := range drops {
		m.with("reason", reason).counter("translator_drops", "Packets dropped.", t.Drops[reason])
	}
	for _, event := range events {
		m.with("event", event).counter("translator_events", "Uncommon packets handled.", t.Events[event])
	}
}

func (m series) translator(t translatorView) {
	m.flag("translator_up", "Whether the translator answers.", t.Up)
	m.flag("translator_draining", "Whether the translator is being drained.", t.Draining)
	m.flag("translator_ebpf", "Whether the translator forwards in the kernel.", t.Datapath == translator.DatapathEBPF.String())
	m.gauge("translator_sessions", "Calls on the translator, from all nodes.", t.Sessions)
	m.gauge("translator_ports", "Pool ports in use.", t.Ports)
	m.gauge("translator_ports_capacity", "Ports in the pool.", t.Capacity)
	m.gauge("translator_queued_bytes", "Bytes in the buffer.", int(t.QueuedBytes))
}

// series emits metrics that share their labels.
type series struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (m series) with(label, value string) series {
	return series{m.out, prometheus.Labels{label: value}}
}

func (m series) desc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("trimplus_"+name, help, nil, m.labels)
}

func (m series) gauge(name, help string, n int) {
	m.out <- prometheus.MustNewConstMetric(m.desc(name, help), prometheus.GaugeValue, float64(n))
}

func (m series) flag(name, help string, set bool) {
	if set {
		m.gauge(name, help, 1)
	} else {
		m.gauge(name, help, 0)
	}
}

func (m series) counter(name, help string, n uint64) {
	m.out <- prometheus.MustNewConstMetric(m.desc(name+"_total", help), prometheus.CounterValue, float64(n))
}

func (m series) histogram(name, help string, d call.Durations) {
	m.out <- prometheus.MustNewConstHistogram(m.desc(name, help), d.Count, d.Seconds, d.Within)
}
