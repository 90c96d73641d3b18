package call

import (
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// limitRelay finds out that a relayed request's recipient is offline while there
// is still time to answer for her. A time-out would make its sender end the call
// (RFC 3261 12.2.1.2).
func (c *Call) limitRelay(r *relay) {
	if !c.waitsFor(r.to) {
		return
	}
	c.loop.After(patience-time.Since(r.arrived), func() {
		if slices.Contains(c.relays, r) {
			c.missed(r.to, sip.StatusRequestTimeout)
		}
	})
}

// answerFor answers on behalf of a party who is offline, as her agent would. What
// only she could decide is refused, with a code that leaves the call standing.
func (c *Call) answerFor(q *request) {
	l, method := q.from, q.in.Method
	switch {
	case q.offer != nil && sdp.SameMedia(l.said, q.offer, c.other(l.party).said()):
		q.change = new(change)
		c.finishChange(q)
	case q.offer == nil && method == sip.INVITE && l.asked.Description == nil:
		c.offerFor(q)
	case q.offer == nil && method == sip.UPDATE:
		q.in.Send(c.ownOK(q.in, l))
	case method == sip.OPTIONS:
		q.in.Reply(sip.StatusOK)
	default:
		q.refuse(sipstack.Refusef(sip.StatusInternalServerError, "the other party is offline"))
	}
}

// offerFor answers a re-INVITE that has no offer with the session in force.
func (c *Call) offerFor(q *request) {
	l := q.from
	res, v := c.ownOK(q.in, l), c.current(l)
	v.Pad(l.said)
	l.asked = l.stamp(v)
	l.attach(res, v.Description)
	c.sendAnswer(l, q.in, res, func(ack *sipstack.Incoming) {
		if ack == nil {
			c.end(sipstack.Refusef(sip.StatusRequestTimeout, "no ACK"))
			return
		}
		l.told, l.asked = v, view{}
		c.hear(l, c.answerIn(ack.Request, l, v.Description))
	})
}

// ownOK starts a 200 of our own to an INVITE or UPDATE.
func (c *Call) ownOK(in *sipstack.Incoming, l *leg) *sip.Response {
	res := in.Response(sip.StatusOK, l.LocalTag)
	header.Add(res, "Contact", c.contact(l, c.opposite(l)))
	c.refresh.respond(in, res, l.party.side)
	return res
}
