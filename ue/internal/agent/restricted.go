package agent

import (
	"time"

	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/control"
)

// A check tries only the tunnel's port, so a network that passes it may still filter the ports
// of pure translation. TCP shows that: a connection that has sent unansweredSegments over
// unansweredTime has retransmitted, and would have had an answer from any live peer.
const (
	unansweredSegments = 3
	unansweredTime     = 3 * time.Second
)

// trial follows a TCP stream from its arrival on a leg until a packet comes back.
type trial struct {
	on     *leg
	before traffic
	// sending is since when it has sent.
	sending time.Time
	passed  bool
}

// failed takes a stream's counts, and reports whether it has gone unanswered for too long.
func (t *trial) failed(on *leg, count func() traffic) bool {
	if t.on != on {
		*t = trial{on: on, before: count()}
	}
	if t.passed {
		return false
	}
	now := count()
	if t.passed = now.in > t.before.in; t.sending.IsZero() && now.out > t.before.out {
		t.sending = time.Now()
	}
	return !t.passed && now.out >= t.before.out+unansweredSegments && time.Since(t.sending) >= unansweredTime
}

// tryPureStreams puts an access's streams in the tunnel if one of them gets no answer outside it.
func (a *Agent) tryPureStreams(acc *access) {
	if path := acc.passage.path; !path.Works() || path.Tunnel() {
		return
	}
	for _, c := range a.calls {
		for _, s := range c.streams {
			pure := c.state == established && c.route == control.Anchored && s.live && !s.tunnel.NAT && !s.tunnel.History
			if pure && s.kind == translator.TCP && s.on.via == acc && s.trial.failed(s.on, func() traffic {
				return c.traffic(func(other *stream) bool { return other == s })
			}) {
				a.Log.Warn("TCP gets no answer outside the tunnel; are the translator's ports blocked?", "link", acc.link, "port", s.remote)
				acc.passage.restricted = true
				a.pathChecked(acc, acc.passage.path)
				return
			}
		}
	}
}
