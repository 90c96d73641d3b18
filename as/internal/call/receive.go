package call

import (
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
)

const (
	// maxWaiting bounds a call's requests that have no final response yet.
	maxWaiting = 64
	// patience is how long a request waits for the other party to be reachable.
	// Its sender gives up after 32 s, and would then end the call.
	patience = 20 * time.Second
)

// request is a request in a dialog, on its way to the other party.
type request struct {
	in    *sipstack.Incoming
	from  *leg
	offer *sdp.Description
	// change is set if the offer only moves media, and so ends here.
	change  *change
	arrived time.Time
	limit   *loop.Timer
}

// answers reports whether the request is a PRACK with the answer to the offer
// in a reliable provisional response (RFC 3262 clause 5).
func (q *request) answers() bool {
	l := q.from
	return q.in.Method == sip.PRACK && l.asked.Description != nil && l.invite != nil &&
		l.invite.passed == l.asked.Description && sdp.Carried(q.in.Request)
}

func (c *Call) leg(id dialog.ID) *leg {
	for _, l := range c.legs {
		if l.ID == id {
			return l
		}
	}
	return nil
}

// deliver queues a request for receive, from any goroutine.
func (c *Call) deliver(in *sipstack.Incoming) {
	if !c.admit(in, func() { c.receive(in) }) {
		in.Refuse(sip.StatusServiceUnavailable, sipstack.RetryAfter(1))
	}
}

// receive takes a request in one of the call's dialogs.
func (c *Call) receive(in *sipstack.Incoming) {
	l := c.leg(dialog.IDOf(in))
	switch {
	case l != nil && in.Method == sip.ACK:
		c.fold(l, in.Request)
		l.answer.Acknowledge(in)
	case c.heir != nil && (in.Method == sip.NOTIFY || in.Method == sip.SUBSCRIBE): // it crossed the BYE
		c.heir.deliver(in)
	case l == nil && in.Method == sip.NOTIFY && c.state == Ringing && len(c.setup.early) < maxWaiting:
		c.setup.early = append(c.setup.early, in) // RFC 6665 4.1.2.4
	case l == nil || l.closed:
		in.Refuse(sip.StatusCallTransactionDoesNotExists)
	case !c.authentic(l, in):
	case !l.Admit(in):
		in.Reject(sipstack.Refusef(sip.StatusInternalServerError, "CSeq is out of order"))
	case in.Method == sip.BYE:
		c.bye(l, in)
	default:
		c.backOnline(l)
		if refusal := c.enqueue(l, in); refusal != nil {
			in.Reject(refusal)
		}
	}
}

// authentic demands credentials of a request that would move a subscriber's
// dialog or media. The tags alone are no proof: anyone on the old path saw them.
func (c *Call) authentic(l *leg, in *sipstack.Incoming) bool {
	if l.party.subscriber == nil || l.toServer() || !refreshesTarget(in.Method) && in.Method != sip.PRACK {
		return true
	}
	d, _ := sdp.In(in.Request) // enqueue refuses a broken one
	if d != nil && c.folds() {
		d = l.layout.Fold(d, like(l.speaks))
	}
	if in.Flow.Realm == l.Flow.Realm && in.Flow.Remote.Addr() == l.Flow.Remote.Addr() && (c.anchor == nil || sdp.SameHosts(l.said, d)) {
		return true
	}
	return c.env.Auth.Verify(in, l.party.subscriber)
}

func refreshesTarget(m sip.RequestMethod) bool {
	return m == sip.INVITE || m == sip.UPDATE || m == sip.SUBSCRIBE || m == sip.NOTIFY
}

func (c *Call) enqueue(l *leg, in *sipstack.Incoming) *sipstack.Refusal {
	switch {
	case c.state == Ended:
		return sipstack.Refusef(sip.StatusCallTransactionDoesNotExists, "the call has ended")
	case !c.IsCall() && (in.Method == sip.INVITE || in.Method == sip.UPDATE): // its media would not be anchored
		return sipstack.Refusef(sip.StatusCallTransactionDoesNotExists, "this dialog has no session")
	case c.state == Established && !l.inUse():
		return sipstack.Refusef(sip.StatusRequestPending, "this dialog is being replaced")
	case Hops(in) <= 0:
		return sipstack.Refusef(sip.StatusTooManyHops, "Max-Forwards is used up")
	case len(c.waiting)+len(c.relays) >= maxWaiting:
		return sipstack.Refusef(sip.StatusServiceUnavailable, "%d requests are pending in this call", maxWaiting)
	}
	c.fold(l, in.Request)
	q := &request{in: in, from: l, arrived: time.Now()}
	if q.answers() {
		c.waiting = append(c.waiting, q)
		return nil
	}
	var refusal *sipstack.Refusal
	if q.offer, refusal = c.offerIn(in, l.party); refusal != nil {
		return refusal
	}
	if q.offer != nil {
		if refusal := keepsStreams(l.said, q.offer); refusal != nil {
			return refusal
		}
		q.change = c.changeIn(q)
	}
	if refusal := c.glare(q); refusal != nil {
		return refusal
	}
	if refreshesTarget(in.Method) {
		l.Retarget(in.Request)
		l.note(in.Request)
		l.Flow = in.Flow
	} else if in.Method == sip.OPTIONS && l.namesAnyNode() {
		l.Flow = in.Flow
	}
	if q.offer != nil {
		l.offered, c.echoes = q.offer, 0
		c.expect(l, q.offer)
	}
	q.limit = c.loop.After(patience, func() { c.giveUp(q) })
	if in.Method == sip.INVITE {
		in.Reply(sip.StatusTrying)
		in.OnCancel(func() { c.loop.Post(func() { c.cancel(q) }) })
	}
	c.waiting = append(c.waiting, q)
	return nil
}

// glare refuses an offer or INVITE while another is open (RFC 3261 14.2, RFC
// 3311 5.2). Our own offer to the other party is no reason: the request waits.
func (c *Call) glare(q *request) *sipstack.Refusal {
	l, invite := q.from, q.in.Method == sip.INVITE
	if q.offer == nil && !invite {
		return nil
	}
	opens := func(from *leg) func(*request) bool {
		return func(x *request) bool { return x.from == from && (x.offer != nil || x.in.Method == sip.INVITE) }
	}
	switch {
	case l.asked.Description != nil, invite && l.invite != nil && l.invite.to == l && !l.invite.answered:
		return sipstack.Refusef(sip.StatusRequestPending, "our offer is pending")
	case l.offered != nil, slices.ContainsFunc(c.waiting, opens(l)), invite && l.invite != nil && !l.invite.answered:
		return sipstack.Refusef(sip.StatusInternalServerError, "your last offer is pending")
	case q.change == nil && slices.ContainsFunc(c.waiting, opens(c.opposite(l))):
		return sipstack.Refusef(sip.StatusRequestPending, "the other party's offer is pending")
	}
	return nil
}

// withdraw refuses a request that is still waiting.
func (c *Call) withdraw(q *request, why *sipstack.Refusal) {
	if i := slices.Index(c.waiting, q); i >= 0 {
		c.waiting = slices.Delete(c.waiting, i, i+1)
		q.refuse(why)
	}
}

func (c *Call) giveUp(q *request) {
	c.withdraw(q, sipstack.Refusef(sip.StatusInternalServerError, "the other party is out of reach"))
}

func (q *request) refuse(why *sipstack.Refusal) {
	q.limit.Stop()
	if q.offer != nil {
		q.from.offered = nil
	}
	q.in.Reject(why)
}

func (c *Call) cancel(q *request) {
	c.withdraw(q, sipstack.Refusef(sip.StatusRequestTerminated, "cancelled"))
	for _, r := range c.relays {
		if r.request == q {
			r.out.Cancel(c.carried(q.in.Cancellation(), r.from, r.to)...)
		}
	}
}

// serveWaiting moves on every request whose turn has come.
func (c *Call) serveWaiting() {
	for i := 0; i < len(c.waiting); {
		q := c.waiting[i]
		if !c.ready(q) {
			i++
			continue
		}
		c.waiting = slices.Delete(c.waiting, i, i+1)
		q.limit.Stop()
		if q.change != nil {
			c.finishChange(q)
		} else {
			c.relay(q)
		}
		i = 0 // it may have been what an earlier one waited for
	}
}

func (c *Call) ready(q *request) bool {
	to := c.opposite(q.from)
	switch {
	case q.from.closed || c.state == Established && !q.from.inUse():
		return true // to be refused
	case q.in.Method == sip.INVITE && q.from.answer.Waiting():
		return false // it overtook its sender's ACK
	case q.change != nil:
		return c.advanceChange(q)
	case to.offline():
		return true // to be answered here
	case !to.reachable():
		return false
	case q.in.Method == sip.INVITE && to.invite != nil:
		return false
	}
	return q.offer == nil && q.in.Method != sip.INVITE || to.asked.Description == nil && to.offered == nil
}
