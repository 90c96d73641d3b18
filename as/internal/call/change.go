package call

import (
	"context"
	"net/netip"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/trimsdp"
)

// change is an offer that only moves a party's media: a softphone on a new
// network, or a far AS that takes its translator out or puts it back. While our
// translator is in the path it ends here. Otherwise the near device must be told
// before the offer is answered (paper, Fig. 6 case b).
type change struct {
	unproven bool // a probe must succeed first
	probing  bool
	passed   bool // the near device has been asked
	taken    bool // and has accepted
	refusal  *sipstack.Refusal
}

func (c *Call) changeIn(q *request) *change {
	l := q.from
	if c.state != Established || !c.mobile() || l.said == nil || q.in.Method == sip.PRACK {
		return nil
	}
	moves := l.party.mobile() && !sdp.SameHosts(l.said, q.offer)
	if !moves && (!l.trim() || q.in.Method != sip.UPDATE) {
		return nil
	}
	if !sdp.SameMedia(l.said, q.offer, l.told.Description) && l.told.Description != nil {
		return nil
	}
	if !moves && sdp.SameTransport(l.said, q.offer) && header.Get(q.in.Request, "Session-Expires") != "" {
		return nil // a session refresh is for the other party
	}
	return &change{unproven: trimsdp.ProofAsked(q.offer)}
}

// advanceChange reports whether a change can be answered, and works towards that.
func (c *Call) advanceChange(q *request) bool {
	ch := q.change
	switch {
	case ch.refusal != nil:
		return true
	case c.route.InPath():
		if ch.unproven && !ch.probing {
			c.prove(q)
		}
		return !ch.unproven || ch.refusal != nil
	case !ch.taken && !ch.passed:
		c.passChange(q)
	}
	return ch.taken
}

// prove has the translator probe the address that it is asked to send to.
func (c *Call) prove(q *request) {
	ch, a := q.change, c.anchor
	target, ok := trimsdp.ProbeOf(q.offer)
	if ok {
		a.probeFrom = sdp.Unspecified(target.Addr.Addr())
	}
	if !ok || c.bind() != nil {
		a.probeFrom = netip.Addr{}
		ch.refusal = sipstack.Refusef(sip.StatusNotAcceptableHere, "the direct route cannot be probed")
		return
	}
	ch.probing = true
	from := a.local(probeBinding, Caller).Addr()
	claim := c.env.Advertised.Shown(netip.AddrPortFrom(from, 0), c.env.Advertised.Local(target.Addr.Addr())).Addr()
	go func() {
		err := c.env.Translator.Probe(probe.WithClaim(context.Background(), claim), from, target.Addr, string(target.Key))
		c.loop.Post(func() {
			a.probeFrom, ch.probing, ch.unproven = netip.Addr{}, false, err != nil
			if err != nil {
				ch.refusal = sipstack.Refusef(sip.StatusNotAcceptableHere, "direct route: %v", err)
			}
		})
	}()
}

func (c *Call) passChange(q *request) {
	ch, near := q.change, c.opposite(q.from)
	if !near.idle() {
		return
	}
	ch.passed = true
	v := c.render(near, q.offer)
	c.push(near, v, func(o outcome) {
		ch.passed, ch.taken = false, o == accepted
		if o == refused && ch.unproven {
			ch.refusal = sipstack.Refusef(sip.StatusNotAcceptableHere, "the direct route does not work")
		} else if o == refused || o == lost {
			c.route.Failed(time.Now())
		}
	})
}

func (c *Call) finishChange(q *request) {
	l := q.from
	if l.closed || !l.inUse() {
		q.change.refusal = sipstack.Refusef(sip.StatusRequestTerminated, "the dialog has ended")
	}
	if refusal := q.change.refusal; refusal != nil {
		q.refuse(refusal)
		c.unsettled = true
		return
	}
	c.accept(q.in, l, func(acked bool) {
		if !acked {
			c.end(sipstack.Refusef(sip.StatusRequestTimeout, "no ACK"))
		}
	})
}

// accept answers a leg's offer with a 200 of our own. done follows an INVITE's.
func (c *Call) accept(in *sipstack.Incoming, l *leg, done func(acked bool)) {
	res := c.ownOK(in, l)
	l.attach(res, c.answerHere(l))
	if in.Method != sip.INVITE {
		c.commit()
		in.Send(res)
		return
	}
	c.sendAnswer(l, in, res, func(ack *sipstack.Incoming) { done(ack != nil) })
}
