package call

import (
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/translator"
)

// A data call waits for a mobility subscriber whose agent does not answer: the
// device may be asleep, or have no link. Meanwhile the call is anchored, the
// translator drops what is bound for her, and the other party's requests are
// answered here (see answerFor).
//
//	        no response            no packet from her
//	online ─────────────► offline ───────────────────► offline, muted
//	   ▲                     │                           │     │ limits.offline
//	   └─────────────────────┴───────────────────────────┘     ▼
//	     a transfer, a request, a response or a packet       ended

const (
	// searchTime is how long an agent is looked for without a pause. After so long
	// an outage its registration has run out, and it reports back by itself.
	searchTime = 5 * time.Minute
	// Her packets are counted every searchLook at first, and later every restLook.
	searchLook = 2 * time.Second
	restLook   = time.Minute

	statusFlowFailed = 430 // RFC 5626 11.5
)

// outage is the time for which a leg's agent has not answered.
type outage struct {
	since time.Time
	// disconnected says that it began with a transport error, not with silence.
	disconnected bool
	// muted is set once her media is given up too. Signalling can fail alone.
	muted bool
	// packets is how many she had sent at the last look, if counted is set.
	packets uint64
	counted bool

	look *loop.Timer
	// asking has our requests to her, and nextAsk is when they are made anew.
	asking  []*sipstack.Outgoing
	nextAsk time.Time
}

func (o *outage) searching() bool { return time.Since(o.since) < searchTime }

// sent records how many packets she has sent, and reports whether any are new.
func (o *outage) sent(counters []translator.Counters, by Side) bool {
	if len(counters) == 0 { // the translator is cut off
		return false
	}
	var packets uint64
	for _, n := range counters {
		packets += n.Packets[1-by]
	}
	more := o.counted && packets > o.packets
	o.packets, o.counted = packets, true
	return more
}

func (o *outage) stopAsking() {
	for _, out := range o.asking {
		out.Abandon()
	}
	o.asking = nil
}

func (l *leg) offline() bool { return l.outage != nil }

func (l *leg) muted() bool { return l.offline() && l.outage.muted }

func (l *leg) endOutage() {
	if l.offline() {
		l.outage.look.Stop()
		l.outage.stopAsking()
		l.outage = nil
	}
}

// waitsFor reports whether the call is to outlive an outage of a leg's peer.
func (c *Call) waitsFor(l *leg) bool {
	if c.env.Offline == 0 || c.anchor == nil || c.bypassed() || c.answered.IsZero() || !l.party.mobile() || !l.trim() || !l.inUse() {
		return false
	}
	streams := c.anchor.wanted
	return len(streams) > 0 && !slices.ContainsFunc(streams, func(b translator.Binding) bool { return b.Kind == translator.RTP })
}

// undelivered reports whether a response says that its request did not reach a
// leg's peer. A proxy on the way has several codes for that.
func (l *leg) undelivered(res *sip.Response) bool {
	switch res.StatusCode {
	case sip.StatusRequestTimeout:
		return true
	case statusFlowFailed, statusUnavailable, sip.StatusServiceUnavailable, sip.StatusGatewayTimeout:
		return len(l.Routes) > 0 || sipstack.Unanswered(res)
	}
	return false
}

// missed takes note that a leg's peer has not answered.
func (c *Call) missed(l *leg, status int) {
	if c.state == Established && c.waitsFor(l) && l.reachable() {
		c.goOffline(l)
		l.outage.disconnected = status == sip.StatusServiceUnavailable
	}
}

// mayStillReceive reports whether an offline party's packets are worth sending on.
func (c *Call) mayStillReceive(l *leg) bool {
	// A history bridges as long an outage as a hold. Part of that passed unnoticed.
	if c.anchor.history && time.Since(l.outage.since) < c.env.Hold-patience {
		return true
	}
	// An agent that is awake opens a new connection to refresh its registration.
	_, registered := c.registration(l)
	return l.outage.disconnected && registered && l.outage.searching()
}

func (c *Call) goOffline(l *leg) {
	c.log.Info("subscriber is offline; the call waits", "subscriber", l.party.subscriber.Name, "limit", c.env.Offline)
	c.detach(l)
	c.moved() // on a direct route the other party would go on sending to her address
	c.startOutage(l, &outage{since: time.Now()})
}

func (c *Call) startOutage(l *leg, o *outage) {
	l.outage = o
	o.sent(c.counters(), l.party.side)
	c.lookFor(l)
}

// lookFor asks for an offline party if that is due, and sets the next look.
func (c *Call) lookFor(l *leg) {
	o := l.outage
	// Her address may be a stranger's by now, so after the search each pause is
	// as long as the outage so far.
	pause, askPause := restLook, time.Since(o.since)
	if o.searching() {
		pause, askPause = searchLook, sip.Timer_F
	}
	if !time.Now().Before(o.nextAsk) {
		o.nextAsk = time.Now().Add(askPause)
		c.askAfterOutage(l)
	}
	// A limit that passed while no server ran leaves her one look to answer in.
	left := max(c.env.Offline-time.Since(o.since), searchLook)
	o.look = c.loop.After(min(pause, left), func() {
		switch {
		case o.sent(c.counters(), l.party.side) && !l.closed && l.party.move == nil:
			c.backOnline(l)
		case time.Since(o.since) >= c.env.Offline:
			c.end(sipstack.Refusef(sip.StatusRequestTimeout, "the subscriber has been offline for %v", c.env.Offline))
		default:
			o.muted = o.muted || !c.mayStillReceive(l)
			c.lookFor(l)
		}
	})
}

// askAfterOutage asks an offline party about her dialog. If her transfer had no
// ACK, she may have either the new dialog or the old.
func (c *Call) askAfterOutage(l *leg) {
	o, m := l.outage, l.party.move
	o.stopAsking()
	if !l.closed {
		o.asking = c.askDevice(l)
	}
	if m == nil {
		return
	}
	for _, old := range m.before {
		if !old.closed && !old.inUse() {
			o.asking = append(o.asking, c.send(old, old.Request(sip.OPTIONS), func(res *sip.Response) {
				if res.IsSuccess() && c.state == Established && l.party.move == m {
					c.undoMove(l.party)
				}
			}))
		}
	}
}

// backOnline ends an outage, if there is one, without a transfer.
func (c *Call) backOnline(l *leg) {
	if !l.offline() {
		return
	}
	c.log.Info("subscriber is back", "subscriber", l.party.subscriber.Name, "seconds", time.Since(l.outage.since).Round(time.Second).Seconds())
	l.endOutage()
	l.failures, c.unsettled = 0, true
	if m := l.party.move; m != nil && m.to == l {
		c.finishMove(l.party, true)
	}
}

// repeatBye sends a BYE anew until it is answered, for a time. An agent whose
// link was only briefly silent would otherwise keep the call for ever.
func (c *Call) repeatBye(l *leg, until time.Time, build func() *sip.Request) {
	next := time.Now().Add(sip.Timer_F)
	c.request(l, build(), l.NextHop(c.env.Stack), func(res *sip.Response) {
		if res.IsSuccess() || !next.Before(until) {
			return
		}
		c.loop.Post(func() {
			if l.undelivered(res) {
				c.loop.After(time.Until(next), func() { c.repeatBye(l, until, build) })
			}
		})
	})
}

// byeDeadline returns until when a leg's BYE is worth repeating.
func (c *Call) byeDeadline(l *leg) time.Time {
	switch {
	case l.offline():
		return l.outage.since.Add(searchTime)
	case c.waitsFor(l) && !l.away.Running(): // after a notice, her transfer finds out
		return time.Now().Add(searchTime)
	}
	return time.Time{}
}
