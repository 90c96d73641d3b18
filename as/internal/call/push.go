package call

import (
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
)

const (
	// A leg that fails maxFailures of our offers in a row, failurePause apart,
	// has no path that we know of.
	maxFailures  = 3
	failurePause = time.Second
	// maxEchoes stops two parties that change something in each answer, such as
	// an SRTP key, from keeping us offering for ever.
	maxEchoes = 4
)

// outcome is how an offer of our own ended.
type outcome int

const (
	accepted outcome = iota
	glared
	refused // the session is as it was
	lost    // the peer may or may not have taken it
)

// tellLegs offers the session in force to each leg that knows another.
func (c *Call) tellLegs() {
	if !c.unsettled || c.route.Phase == handover.Proving || c.bind() != nil {
		return
	}
	settled := true
	var offers []func()
	for _, l := range c.inUse() {
		if l.offline() { // she is told when she is back
			continue
		}
		if l.asked.Description != nil || l.offered != nil {
			settled = false
			continue
		}
		v := c.current(l)
		moved, changed := l.lacks(v)
		if !moved && (!changed || c.echoes >= maxEchoes) {
			continue
		}
		settled = false
		if l.idle() && c.opposite(l).offered == nil {
			if !moved {
				c.echoes++
			}
			offers = append(offers, c.prepare(l, v, func(o outcome) { c.told(l, o, moved) }))
		}
	}
	if len(offers) > 0 {
		c.commit()
	}
	for _, send := range offers {
		send()
	}
	if !settled {
		return
	}
	c.unsettled = false
	if c.route.Phase == handover.Leaving {
		c.anchor.linger.Stop()
		c.anchor.linger = c.loop.After(c.env.Grace, nil)
		c.table.count.optimized.Add(1)
		c.log.Info("route optimized")
	}
	c.route.Told()
}

// lacks reports whether a view has addresses, or anything else that matters,
// that the leg's peer does not know.
func (l *leg) lacks(v view) (moved, changed bool) {
	if v.Description == nil || l.said == nil {
		return false, false
	}
	if l.told.Description == nil || l.told.anchored != v.anchored {
		return true, true
	}
	for i := range l.said.Len() {
		if l.said.Stream(i) != nil && (!sdp.SameStreamTransport(l.told.Stream(i), v.Stream(i)) || v.anchored && rekeyed(l.told.Stream(i), v.Stream(i))) {
			return true, true
		}
	}
	return false, !sdp.SameMedia(l.told.Description, v.Description, l.said)
}

// told deals with the outcome of an offer from tellLegs.
func (c *Call) told(l *leg, o outcome, vital bool) {
	if o == accepted || o == glared {
		return
	}
	if !vital && o == refused {
		c.echoes = maxEchoes
		return
	}
	if o == refused && c.goBack() {
		return
	}
	if !c.route.InPath() {
		c.route.Failed(time.Now())
		return
	}
	l.pause = c.loop.After(failurePause, nil)
	if l.failures++; l.failures >= maxFailures {
		c.end(sipstack.Refusef(sip.StatusNotAcceptableHere, "a party does not take the new media addresses"))
	}
}

// push makes an offer of our own: by UPDATE, which a TRIM+ agent absorbs
// unseen, or by re-INVITE to a peer that has not said that it takes UPDATE.
func (c *Call) push(l *leg, v view, done func(outcome)) {
	send := c.prepare(l, v, done)
	c.commit()
	send()
}

// prepare is the part of push that must be stored before the rest.
func (c *Call) prepare(l *leg, v view, done func(outcome)) (send func()) {
	method := sip.INVITE
	if l.takesUpdate() {
		method = sip.UPDATE
	}
	req := c.refreshing(l, method)
	v.Pad(l.said)
	l.asked = l.stamp(v)
	l.attach(req, v.Description)
	return func() { c.sendOffer(l, req, done) }
}

func (c *Call) sendOffer(l *leg, req *sip.Request, done func(outcome)) {
	l.push = c.ask(l, req, func(r *relay, res *sip.Response) {
		if l.push == r.out {
			l.push = nil
			if o := c.pushed(l, res); c.state != Ended {
				done(o)
			}
		}
	}).out
}

// ask sends a request of our own, and sees an INVITE to its ACK or its CANCEL. final
// gets each final response.
func (c *Call) ask(l *leg, req *sip.Request, final func(*relay, *sip.Response)) *relay {
	r, invite := &relay{to: l, seq: req.CSeq().SeqNo}, req.IsInvite()
	limit := c.loop.After(sip.Timer_B, func() { r.out.Cancel() })
	r.out = c.send(l, req, func(res *sip.Response) {
		if res.IsProvisional() {
			return
		}
		if limit.Stop(); res.IsSuccess() && invite {
			c.sendAck(r, l.Ack(r.seq))
		}
		final(r, res)
	})
	return r
}

func (c *Call) pushed(l *leg, res *sip.Response) outcome {
	asked := l.asked
	l.asked, c.unsettled = view{}, true
	switch code := res.StatusCode; {
	case res.IsSuccess():
		l.Retarget(res)
		l.told, l.failures, l.unaware = asked, 0, false
		c.hear(l, c.answerIn(res, l, asked.Description))
		c.refresh.restarted = c.refresh.restarted || c.refresh.refresher == l.party.side
		return accepted
	case code == sip.StatusRequestPending:
		l.pause = c.loop.After(l.GlareDelay(c.env.World.Jitter), nil)
		return glared
	case code == sip.StatusCallTransactionDoesNotExists:
		c.lostDialog(l, res)
	case sipstack.Unanswered(res) || code == sip.StatusRequestTimeout:
		l.told = view{}
		c.log.Warn("no answer to our offer", "to", l.party.address.URI)
		return lost
	}
	c.log.Info("offer refused", "by", l.party.address.URI, "reason", sipstack.RefusalOf(res))
	return refused
}

// lostDialog ends a call whose party has answered 481 (RFC 3261 12.2.1.2).
func (c *Call) lostDialog(l *leg, res *sip.Response) {
	l.closed = true
	c.end(sipstack.RefusalOf(res))
}
