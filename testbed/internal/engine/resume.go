package engine

import (
	"context"
	"slices"
	"time"

	"github.com/pion/stun/v3"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/result"
)

// mediaWatch notes when the first media arrives on a link.
type mediaWatch struct {
	tap     *network.Tap
	arrived chan time.Time
}

func watchMedia(link *network.Access) (*mediaWatch, error) {
	m := &mediaWatch{arrived: make(chan time.Time, 1)}
	seen := false
	var err error
	m.tap, err = link.Host.Tap(0, func(s network.Sighting) {
		if seen || s.Outgoing || s.Index != link.Device.Attrs().Index {
			return
		}
		from, _, payload := dissect(s.Data)
		if from.IsValid() && from.Port() != sipPort && from.Port() != network.DNSPort && !stun.IsMessage(payload) {
			seen = true
			m.arrived <- s.At
		}
	})
	return m, err
}

// first returns the time, or zero. It waits only if media is expected.
func (m *mediaWatch) first(ctx context.Context, expected bool) time.Time {
	if !expected && len(m.arrived) == 0 {
		return time.Time{}
	}
	select {
	case t := <-m.arrived:
		return t
	case <-time.After(5 * time.Second):
	case <-ctx.Done():
	}
	return time.Time{}
}

// receives reports whether any of the scenario's own traffic is bound for a node.
func (w *world) receives(n *node) bool {
	return slices.ContainsFunc(w.streams(false), func(s result.Stream) bool { return s.To == n.Name })
}

// timeResumption follows the first media on each new link up to an application's
// socket. A command's sockets are not ours to watch, so for it the link must do.
func (w *world) timeResumption() {
	for i, first := range w.firstMedia {
		if first.IsZero() {
			continue
		}
		h, onLink := &w.out.Handovers[i], w.at(first)
		var reads []result.Millis
		for _, s := range w.out.Streams {
			j := slices.IndexFunc(s.Arrivals, func(a result.Arrival) bool { return a.At >= onLink })
			if s.To == h.Host && j >= 0 {
				reads = append(reads, s.Arrivals[j].At)
			}
		}
		resumed := onLink
		if len(reads) > 0 {
			resumed = slices.Min(reads)
		}
		h.Resume = result.Ms((resumed - h.Usable).Duration())
	}
}
