package call

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sipstack"
)

const (
	statusUnavailable = sip.StatusTemporarilyUnavailable
	// nextBye is how long after one of a party's dialogs her others may end,
	// before the other party is told that streams are gone.
	nextBye = 500 * time.Millisecond
)

func (c *Call) bye(l *leg, in *sipstack.Incoming) {
	l.closed = true
	switch {
	case c.state == Ringing && len(c.legs) > 2:
		c.byeEarly(l, in)
	case c.state == Ringing:
		c.end(sipstack.Refusef(sip.StatusRequestTerminated, "hung up"))
	case c.state == Ended:
		c.drop(l)
	case !l.inUse():
		if l.party.move == nil { // or else a second move may yet name it
			c.drop(l)
		}
	case l.offline() && l.party.trusted && releasedByCore(in): // her registration has run out
	case c.anchor != nil && l.party.mobile() && l.party.trusted && releasedByCore(in):
		c.log.Info("the core ended the subscriber's dialog; holding for a transfer")
		c.detach(l)
		c.leave(l)
	default:
		c.loseLeg(l, in, nil)
	}
	if c.state == Established {
		c.commit()
	}
	c.awaitErasure()
	in.Reply(sip.StatusOK)
}

// releasedByCore tells a BYE that the core sends when a device has registered
// anew or lost its bearer (TS 24.237 10.3.4) from the user's own. Kamailio
// gives no cause; a lone Via then shows that the BYE began at the S-CSCF.
func releasedByCore(in *sipstack.Incoming) bool {
	explained := false
	for _, reason := range header.List(in.Request, "Reason") {
		protocol, params := header.Cut(reason)
		if cause := params.Get("cause"); strings.EqualFold(protocol, "SIP") && (cause == "480" || cause == "503") {
			return true
		}
		explained = explained || params.Has("cause")
	}
	return !explained && len(header.List(in.Request, "Via")) == 1
}

// loseLeg removes a closed leg's streams, and ends the call if it had the last.
func (c *Call) loseLeg(l *leg, bye *sipstack.Incoming, why *sipstack.Refusal) {
	p := l.party
	if len(p.legs) == 1 || p.move != nil {
		c.finish(l, bye, why)
		return
	}
	c.detach(l)
	c.drop(l)
	p.legs = slices.DeleteFunc(p.legs, func(x *leg) bool { return x == l })
	p.legs[0].said = agreed(p.legs[0].said, p.said())
	p.promote()
	c.table.link(c)
	far := c.other(p).legs[0]
	far.pause.Stop()
	far.pause, c.unsettled = c.loop.After(nextBye, nil), true
}

// end ends the call for a reason of our own.
func (c *Call) end(why *sipstack.Refusal) { c.finish(nil, nil, why) }

// finish frees all that the call holds (TS 29.162 9.1.4), and tells each party
// who does not know yet. bye, if not nil, came on the leg from and is passed on.
func (c *Call) finish(from *leg, bye *sipstack.Incoming, why *sipstack.Refusal) {
	if c.state == Ended {
		return
	}
	was := c.state
	c.state = Ended
	c.sumUp(from, why)
	c.unbind()
	c.stopTimers()
	if c.method == sip.INVITE {
		c.logEnd(was, why)
		if bye != nil && c.referring {
			c.leaveToRefer()
		}
	}
	if was == Ringing {
		s := c.conclude()
		s.in.Reject(why)
		for _, notify := range s.early {
			notify.Reply(sip.StatusCallTransactionDoesNotExists)
		}
	}
	for _, r := range c.relays {
		r.out.Cancel()
		c.waiting = append(c.waiting, r.request)
	}
	for _, q := range c.waiting {
		q.refuse(sipstack.Refusef(sip.StatusRequestTerminated, "the call has ended")) // RFC 3261 15.1.2
	}
	c.relays, c.waiting = nil, nil
	for _, l := range c.legs {
		if r := l.invite; r != nil && r.answered && r.to == l {
			c.acknowledge(r, nil)
		}
	}
	for _, l := range slices.Clone(c.legs) {
		if bye != nil && l.party != from.party {
			c.hangUp(l, func(req *sip.Request) { c.copyMessage(req, bye.Request, from, l, nil) }, nil)
		} else {
			c.hangUp(l, nil, why)
		}
	}
	c.erase() // after the BYEs: should we die in between, a successor sends them
	c.table.retire(c)
}

func (c *Call) stopTimers() {
	c.watchdog.Stop()
	c.keepAlive.Stop()
	c.optimize.Stop()
	c.refresh.timer.Stop()
	c.stored.later.Stop()
}

// abort gives up a call whose own code has failed, so that the others go on.
// Its parties get 481 to whatever they send next.
func (c *Call) abort(report string) {
	c.log.Error("internal error; the call is dropped", "panic", report)
	c.table.count.aborted.Add(1)
	c.sumUpAborted()
	for _, in := range c.owed.list() {
		in.Reply(sip.StatusInternalServerError)
	}
	c.erase()
	c.unbind()
	c.table.retire(c)
	c.table.forget(c)
}

func (c *Call) logEnd(was State, why *sipstack.Refusal) {
	reason := "hung up"
	if why != nil {
		reason = why.Error()
	}
	c.log.Info("call ended", "caller", c.parties[Caller].address.URI, "callee", c.parties[Callee].address.URI,
		"answered", was == Established, "seconds", time.Since(c.started).Round(time.Millisecond).Seconds(),
		"handovers", c.moves, "reason", reason)
}

// hangUp ends one dialog. The BYE waits for the ACK of our 2xx (RFC 3261 clause 15).
func (c *Call) hangUp(l *leg, fill func(*sip.Request), why *sipstack.Refusal) {
	if l.answer.Waiting() && !l.closed {
		l.quiet()
		l.answer.Then(func(*sipstack.Incoming) { c.hangUp(l, fill, why) })
		return
	}
	if !l.closed && c.method == sip.INVITE {
		c.repeatBye(l, c.byeDeadline(l), func() *sip.Request {
			req := l.Request(sip.BYE)
			if fill != nil {
				fill(req)
			} else if why != nil {
				header.Add(req, "Reason", "SIP;cause="+strconv.Itoa(why.Code)+";text="+header.Quote(c.masked("Reason", why.Reason, c.other(l.party).legs[0], l)))
			}
			return req
		})
	}
	c.drop(l)
}

// HangUp ends the call at the operator's wish.
func (c *Call) HangUp(ctx context.Context, reason string) error {
	_, err := loop.Ask(ctx, &c.loop, func(reply func(struct{}, error)) {
		c.end(sipstack.Refusef(statusUnavailable, "%s", reason))
		reply(struct{}{}, nil)
	})
	return err
}

// shed has the stack let go of a call that is over. At a thousand calls a second,
// its transactions would keep 32,000 of them in memory.
func (c *Call) shed() { c.invites = slices.DeleteFunc(c.invites, c.env.Stack.Disown) }
