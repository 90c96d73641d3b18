package call

import (
	"sync"
	"sync/atomic"
	"time"
)

type counters struct {
	started, answered, refused, aborted            atomic.Uint64
	notices, expired, handovers, failed, optimized atomic.Uint64
	relocated                                      atomic.Uint64
	holdTimes, flushTimes                          histogram
}

// Stats counts what a table holds, and what has happened since the start.
type Stats struct {
	// Calls includes other exchanges, such as subscriptions, and ByClass does not.
	Calls   int           `json:"calls"`
	ByClass map[Class]int `json:"calls_by_class"`
	Dialogs int           `json:"dialogs"`
	// Offline counts the data calls that wait for a party.
	Offline int `json:"calls_offline"`

	Started         uint64 `json:"calls_started"`
	Answered        uint64 `json:"calls_answered"`
	Refused         uint64 `json:"calls_over_limit"`
	Aborted         uint64 `json:"calls_aborted"`
	Notices         uint64 `json:"notices"`
	HoldsExpired    uint64 `json:"holds_expired"`
	Handovers       uint64 `json:"handovers"`
	TransfersFailed uint64 `json:"transfers_failed"`
	Optimized       uint64 `json:"routes_optimized"`
	Relocated       uint64 `json:"calls_relocated"`
}

// Stats reports on the table.
func (t *Table) Stats() Stats {
	byClass := make(map[Class]int)
	t.roster.mu.Lock()
	for i, class := range Classes {
		if class != ClassEnded {
			byClass[class] = t.roster.sizes[i]
		}
	}
	offline := t.roster.offline
	t.roster.mu.Unlock()
	t.mu.RLock()
	defer t.mu.RUnlock()
	n := &t.count
	return Stats{
		len(t.live), byClass, len(t.claims), offline, n.started.Load(), n.answered.Load(), n.refused.Load(), n.aborted.Load(),
		n.notices.Load(), n.expired.Load(), n.handovers.Load(), n.failed.Load(), n.optimized.Load(), n.relocated.Load(),
	}
}

// bounds are those of a histogram's buckets, in seconds.
var bounds = [...]float64{.005, .01, .025, .05, .1, .25, .5, 1, 2, 5, 10, 30}

type histogram struct {
	mu      sync.Mutex
	count   uint64
	seconds float64
	within  [len(bounds)]uint64
}

func (h *histogram) observe(d time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.count++
	h.seconds += d.Seconds()
	for i, bound := range bounds {
		if d.Seconds() <= bound {
			h.within[i]++
		}
	}
}

// Durations sums up how long something took each time.
type Durations struct {
	Count   uint64
	Seconds float64
	// Within counts the times that took at most so many seconds.
	Within map[float64]uint64
}

func (h *histogram) read() Durations {
	h.mu.Lock()
	defer h.mu.Unlock()
	d := Durations{h.count, h.seconds, make(map[float64]uint64)}
	for i, bound := range bounds {
		d.Within[bound] = h.within[i]
	}
	return d
}

// HandoverTimes returns those from notice to transfer, and from there to an empty buffer.
func (t *Table) HandoverTimes() (hold, flush Durations) {
	return t.count.holdTimes.read(), t.count.flushTimes.read()
}
