package call

import (
	"bytes"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// relay is a request that has been passed on, until its last response or ACK.
type relay struct {
	*request
	to  *leg
	seq uint32 // its CSeq on the leg to
	out *sipstack.Outgoing

	// heard is the last description in a response, which an INVITE's later
	// responses repeat, and passed what we made of it.
	heard  []byte
	passed *sdp.Description
	// undo restores the session if a re-INVITE fails after an unreliable answer.
	undo     func()
	ringing  *sip.Response // the last provisional response to a first INVITE
	answered bool
}

func (c *Call) relay(q *request) {
	from, to := q.from, c.opposite(q.from)
	if from.closed || to.closed && !to.offline() || c.state == Established && !from.inUse() {
		q.refuse(sipstack.Refusef(sip.StatusRequestTerminated, "the dialog has ended"))
		return
	}
	if to.offline() {
		c.answerFor(q)
		return
	}
	r := &relay{request: q, to: to, undo: c.snapshot(from, to)}
	var d *sdp.Description
	if q.offer != nil {
		if refusal := c.forwardOffer(from, to, q.offer); refusal != nil {
			r.undo()
			q.refuse(refusal)
			return
		}
		d = to.asked.Description
	} else if q.answers() {
		d = c.forwardAnswer(from, to, q.in.Request)
	}
	req := c.relayed(q.in, from, to, d)
	r.seq = to.LocalSeq
	c.followRefer(q.in)
	if q.in.Method == sip.INVITE {
		from.invite, to.invite = r, r
		q.limit = c.loop.After(c.env.Ring, func() { r.out.Cancel() })
	}
	if d != nil && c.state == Established {
		c.commit()
	}
	c.relays = append(c.relays, r)
	r.out = c.send(to, req, func(res *sip.Response) { c.relayResponse(r, res) })
	c.limitRelay(r)
}

func (c *Call) relayResponse(r *relay, res *sip.Response) {
	invite := res.IsSuccess() && res.CSeq().MethodName == sip.INVITE
	if !slices.Contains(c.relays, r) {
		if invite && !r.answered { // it crossed the end of the call or of its leg
			r.answered = true
			c.sendAck(r, r.to.Ack(r.seq))
		}
		return
	}
	if res.StatusCode == sip.StatusTrying {
		return
	}
	if !res.IsProvisional() {
		c.relays = slices.DeleteFunc(c.relays, func(x *relay) bool { return x == r })
		r.limit.Stop()
	}
	in := r.in
	if res.IsSuccess() && refreshesTarget(in.Method) {
		r.to.Retarget(res)
		r.to.note(res)
	}
	c.pass(r, res)
	c.followSubscription(in, res)
	if in.Method == sip.REFER {
		c.referAnswered(res)
	}
	if res.StatusCode == sip.StatusCallTransactionDoesNotExists && c.state == Established && r.to.inUse() &&
		(in.Method == sip.INVITE || in.Method == sip.UPDATE) { // RFC 3261 12.2.1.2
		c.end(sipstack.RefusalOf(res))
	}
}

// pass sends a response on to the party who asked.
func (c *Call) pass(r *relay, res *sip.Response) {
	var d *sdp.Description
	if res.StatusCode < 300 {
		d = c.describe(r, res)
		c.notePassed(r.to, r.in.Request)
		c.notePassed(r.from, res)
	} else {
		c.rollBack(r, res)
	}
	out := c.relayedResponse(r.in, r.from, r.to, res, d)
	if res.IsSuccess() && (r.in.Method == sip.INVITE || r.in.Method == sip.UPDATE) {
		c.refreshed(r.from.party, res)
	}
	if !res.IsSuccess() || r.in.Method != sip.INVITE {
		if d != nil && c.state == Established {
			c.commit()
		}
		r.in.Send(out)
		return
	}
	r.answered = true
	if !r.from.inUse() { // she has moved on, and will not acknowledge it there
		r.in.Send(out)
		c.acknowledge(r, nil)
		return
	}
	c.sendAnswer(r.from, r.in, out, func(ack *sipstack.Incoming) {
		c.acknowledge(r, ack)
		if ack == nil {
			c.end(sipstack.Refusef(sip.StatusRequestTimeout, "no ACK"))
		}
	})
}

// describe returns the description to pass on in place of a response's own.
func (c *Call) describe(r *relay, res *sip.Response) *sdp.Description {
	method := r.in.Method
	if c.anchor == nil || method != sip.INVITE && r.offer == nil {
		return nil
	}
	if header.Has(res, "Require", "100rel") {
		r.undo = nil // RFC 6141 3.3: what was agreed reliably stays
	}
	d, err := sdp.In(res)
	switch {
	case d == nil && err == nil:
		if res.IsSuccess() && r.offer != nil && r.passed == nil { // the answer never came
			r.from.offered, r.to.asked = nil, view{}
		}
		return nil
	case r.passed != nil && bytes.Equal(r.heard, res.Body()):
	case r.offer != nil || r.passed != nil && r.from.asked.Description == nil:
		r.passed = c.forwardAnswer(r.to, r.from, res)
	default:
		r.passed = c.forwardLateOffer(r.to, r.from, d)
	}
	r.heard = res.Body()
	return r.passed
}

// rollBack leaves the session as it was before a request that failed.
func (c *Call) rollBack(r *relay, res *sip.Response) {
	r.release()
	if r.offer == nil && r.passed == nil {
		return
	}
	r.from.offered, r.from.asked, r.to.offered, r.to.asked = nil, view{}, nil, view{}
	if r.undo != nil {
		r.undo()
	}
	if sipstack.Unanswered(res) {
		r.to.told = view{}
	}
	c.unsettled = true
}

func (c *Call) snapshot(a, b *leg) (restore func()) {
	if c.anchor == nil {
		return nil
	}
	aSaid, aTold, bSaid, bTold, streams := a.said, a.told, b.said, b.told, slices.Clone(c.anchor.streams)
	unplace := c.placedAs(a, b)
	return func() {
		unplace()
		a.said, a.told, b.said, b.told = aSaid, aTold, bSaid, bTold
		copy(c.anchor.streams, streams)
	}
}

// release lets both legs start another INVITE.
func (r *relay) release() {
	for _, l := range []*leg{r.from, r.to} {
		if l.invite == r {
			l.invite = nil
		}
	}
}

// acknowledge passes on the ACK of a 2xx, or makes one up if ack is nil.
func (c *Call) acknowledge(r *relay, ack *sipstack.Incoming) {
	r.release()
	out := r.to.Ack(r.seq)
	late := r.to.offered != nil && r.offer == nil
	switch {
	case ack != nil && late:
		c.copyMessage(out, ack.Request, r.from, r.to, c.forwardAnswer(r.from, r.to, ack.Request))
	case ack != nil:
		c.copyMessage(out, ack.Request, r.from, r.to, nil)
		c.notePassed(r.to, ack.Request)
	case late:
		r.from.asked = view{}
		r.to.attach(out, c.answerHere(r.to))
	}
	c.sendAck(r, out)
	// The stack keeps r for further 2xx. It need not keep the messages too.
	r.request, r.heard, r.passed, r.undo = nil, nil, nil, nil
	c.acknowledged()
}

func (c *Call) sendAck(r *relay, ack *sip.Request) {
	r.out.Acknowledge(ack, r.to.NextHop(c.env.Stack))
	c.stored.due = true
	if last := r.to.invited; last != nil && last.Seq == r.seq && last.Acked.IsZero() {
		last.Acked = time.Now()
	}
}

// detach frees a leg that is being replaced from the requests that involve it.
// Those that it had not answered wait for its successor.
func (c *Call) detach(l *leg) {
	l.quiet()
	if r := l.invite; r != nil && r.answered && r.from == l {
		l.answer.Stop()
		c.acknowledge(r, nil)
	}
	c.relays = slices.DeleteFunc(c.relays, func(r *relay) bool {
		if r.to != l {
			return false
		}
		r.out.Desist()
		r.release()
		r.limit.Stop()
		if r.offer != nil {
			r.from.offered, l.asked, l.told = r.offer, view{}, view{}
		}
		q := r.request
		q.limit = c.loop.After(patience, func() { c.giveUp(q) })
		c.waiting = append(c.waiting, q)
		return true
	})
}
