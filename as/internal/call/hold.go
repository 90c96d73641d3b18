package call

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/trimplus/trimplus/internal/sipstack"
)

// undoLimit is how long a notice waits for direct routes to be undone. The
// device is about to lose its link, and is better off moving with a small loss.
const undoLimit = time.Second

// Hold starts in-home buffering for all of a subscriber's streams at an address
// (paper, 3.5). It calls done, with whether there were any, once none of their
// packets can reach her any more.
func (t *Table) Hold(notice *sipstack.Incoming, s *Subscriber, addr netip.Addr, done func(held bool)) {
	var held atomic.Bool
	var left atomic.Int64
	left.Add(1)
	one := func(concerned bool) {
		if concerned {
			held.Store(true)
		}
		if left.Add(-1) == 0 {
			done(held.Load())
		}
	}
	for _, c := range t.of(s) {
		left.Add(1)
		if !c.loop.Offer(func() { c.hold(notice, s, addr, one) }) {
			one(false)
		}
	}
	one(false)
}

// Noticed counts a handover notice.
func (t *Table) Noticed() { t.count.notices.Add(1) }

func (c *Call) hold(notice *sipstack.Incoming, s *Subscriber, addr netip.Addr, done func(concerned bool)) {
	var leaving []*leg
	if c.state == Established && c.anchor != nil {
		leaving = slices.DeleteFunc(c.inUse(), func(l *leg) bool {
			return !l.party.mobile() || !s.is(l.party.subscriber) || !l.at(addr)
		})
	}
	if len(leaving) == 0 {
		done(false)
		return
	}
	notice.Trace(c.tracer(leaving[0].party.side))
	if !leaving[0].away.Running() { // a cluster repeats a notice until all nodes have answered
		c.log.Info("holding for a handover", "address", addr)
	}
	for _, l := range leaving {
		c.backOnline(l)
		c.leave(l)
	}
	// Watchers run after bind, so the hold is in force by then.
	limit := c.loop.After(undoLimit, nil)
	c.watchers = append(c.watchers, func() bool {
		direct := slices.ContainsFunc(c.inUse(), func(l *leg) bool { return !l.away.Running() && !l.offline() && !l.expectsAnchor() })
		if direct && limit.Running() && c.state != Ended {
			return false
		}
		limit.Stop()
		c.commit()
		done(true)
		return true
	})
}

// leave holds a leg's packets until it is transferred, or the hold runs out.
// They then go to the old address, in case she stayed. A data call asks whether she did.
func (c *Call) leave(l *leg) {
	if !l.away.Running() {
		l.left = time.Now()
		c.recordNotice(l.party.side)
	}
	l.away.Stop()
	l.away = c.loop.After(c.env.Hold, func() {
		c.table.count.expired.Add(1)
		c.log.Warn("no transfer followed the hold")
		switch waits := c.waitsFor(l); {
		case waits && l.closed:
			c.goOffline(l)
		case waits:
			c.ping(l)
		case l.closed:
			c.loseLeg(l, nil, sipstack.Refusef(statusUnavailable, "the subscriber did not come back"))
		}
	})
	c.moved()
}
