package call

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/state"
)

const (
	// seqSkip puts our CSeq above any that the last owner has used, or may yet. A
	// party who has heard from us then refuses hers (RFC 3261 12.2.2).
	seqSkip = 1000
	// ackLimit is how long a 2xx of the last owner's is repeated. Its ACK has most
	// likely come and gone, so none proves nothing.
	ackLimit = 2 * time.Second
)

// Resume implements cluster.Calls. adopted says that they were another node's.
func (t *Table) Resume(calls []state.Call, adopted bool) (unreadable []string) {
	var resuming sync.WaitGroup
	for _, s := range calls {
		r, c, err := t.read(s)
		if err != nil {
			t.env.Log.Error("a stored call cannot be read, and is left as it is", "call", s.ID, "error", err)
			unreadable = append(unreadable, s.ID)
			continue
		}
		if old := t.Get(s.ID); old != nil { // it has been another's since, and we had not noticed
			old.loop.Post(old.yield)
			<-old.loop.Dead()
		}
		resuming.Add(1)
		entered := make(chan struct{})
		c.loop.Post(func() {
			defer resuming.Done()
			if <-entered; r.State == Ringing {
				c.clear(r)
			} else {
				c.resume(r, adopted)
			}
		})
		if r.State != Ringing {
			t.enter(c)
		}
		close(entered)
	}
	resuming.Wait()
	return unreadable
}

// enter is admit for a call that exists, whatever the limits now say.
func (t *Table) enter(c *Call) {
	t.mu.Lock()
	t.list(c)
	t.mu.Unlock()
	for _, l := range c.legs {
		t.claim(c, l)
	}
	t.link(c)
}

// read makes the call of a record, with nothing running yet.
func (t *Table) read(s state.Call) (*record, *Call, error) {
	r := new(record)
	if err := json.Unmarshal(s.Data, r); err != nil {
		return nil, nil, err
	}
	c := t.newCall(s.ID, r.Method, r.CallID)
	c.started, c.answered, c.confirmed, c.expires = r.Started, r.Answered, r.Confirmed, r.Expires
	c.state, c.path, c.route, c.echoes, c.handovers, c.moves = r.State, r.Path, r.Route, r.Echoes, r.Handovers, r.Moves
	c.tallies = r.Tallies
	c.refresh = sessionTimer{interval: time.Duration(r.SessionSeconds) * time.Second, refresher: r.Refresher & 1, restarted: true, due: r.StandIn}
	c.anchor, c.stored.term = r.Anchor.anchor(s.ID, s.Term), s.Term
	for side, p := range r.Parties {
		c.parties[side] = &party{side: Side(side), address: p.Address, subscriber: p.Subscriber, trusted: p.Trusted, server: p.Server}
	}
	for i, h := range c.handovers { // the side is not stored, and matters only until the ACK
		if s := c.parties[Callee].subscriber; s != nil && s.Name == h.Subscriber {
			c.handovers[i].side = uint8(Callee)
		}
	}
	var rd reader
	for _, l := range r.Legs {
		if l.Dialog == nil || int(l.Flow.Realm) >= len(c.env.Realms) {
			return nil, nil, errors.New("a leg has no dialog, or is in a realm that is not configured")
		}
		c.legs = append(c.legs, rd.leg(l, c.parties[l.Side&1]))
	}
	for side, p := range r.Parties {
		c.parties[side].legs = rd.legs(c.legs, p.Legs...)
		if m := p.Move; m != nil {
			c.parties[side].move = &move{to: rd.legs(c.legs, m.To)[0], before: rd.legs(c.legs, m.Before...), carried: m.Carried}
		}
		if r.State != Ringing && (r.State != Established || len(p.Legs) == 0) {
			rd.err = errors.New("it neither rings nor is established")
		}
	}
	return r, c, rd.err
}

// reader keeps the last error of many steps.
type reader struct{ err error }

func (rd *reader) leg(r legRecord, p *party) *leg {
	l := &leg{
		Dialog: r.Dialog, party: p, carries: r.Carries, contact: r.Contact, update: r.Update,
		speaks: r.Speaks, path: r.Path, layout: r.Layout, passed: r.Passed, left: r.Left, closed: r.Closed, refers: r.Refers,
		said: rd.description(r.Said), offered: rd.description(r.Offered), sent: rd.description(r.Sent),
		told: rd.view(r.Told), asked: rd.view(r.Asked), unacked: r.Answer, device: r.Device,
	}
	if !r.Offline.IsZero() && p.subscriber != nil {
		l.outage = &outage{since: r.Offline, muted: true}
	}
	if l.sent == nil {
		l.sent = l.told.Description
	}
	if r.Invite != nil {
		l.invited = &r.Invite.invitation
	}
	return l
}

func (rd *reader) legs(all []*leg, numbers ...int) []*leg {
	legs := make([]*leg, len(numbers))
	for i, n := range numbers {
		if n < 0 || n >= len(all) {
			rd.err = fmt.Errorf("it has no leg %d", n)
		} else {
			legs[i] = all[n]
		}
	}
	return legs
}

func (rd *reader) description(text []byte) *sdp.Description {
	if text == nil {
		return nil
	}
	d, err := sdp.Parse(text)
	if err != nil {
		rd.err = err
	}
	return d
}

func (rd *reader) view(r *viewRecord) view {
	if r == nil {
		return view{}
	}
	return view{rd.description(r.Description), r.Anchored}
}

// clear ends a call that was ringing. What its forks had said is gone with its
// last owner, so it cannot be completed.
func (c *Call) clear(r *record) {
	branches := c.legs
	c.state, c.legs = Ended, nil
	if c.anchor != nil && len(c.anchor.granted.Bindings) > 0 {
		c.heedFence(c.restore()) // which tells the pool where they are
	}
	c.sumUp(nil, sipstack.Refusef(sip.StatusInternalServerError, "it was ringing when its server stopped"))
	c.unbind()
	for _, refusal := range r.Refusals {
		c.env.Stack.Resend(refusal)
	}
	for _, l := range slices.DeleteFunc(branches, func(l *leg) bool { return l.invited == nil }) {
		b := &branch{first: l, offers: l.invited.Offers, over: true}
		l.Flow = c.env.Stack.Rehome(l.Flow)
		b.out = c.env.Stack.Resume(l.invited.Sent, l.Invite(l.invited.Seq), nil, func(res *sip.Response) {
			c.post(res, func() { c.branchResponse(b, res) })
		})
	}
	c.erase()
	c.log.Info("call cleared", "reason", "it was ringing when its server stopped")
}

// resume goes on with an established call. What was under way is finished if it
// had been answered, and given up if not; settle then mends what a party may lack.
func (c *Call) resume(r *record, adopted bool) {
	if a := c.anchor; a != nil {
		if len(a.granted.Bindings) > 0 {
			err := c.restore()
			if c.heedFence(err); err != nil {
				c.relocate()
			}
		}
		c.route.Interrupted(time.Now())
		c.unsettled = true
	}
	for _, refusal := range r.Refusals {
		c.env.Stack.Resend(refusal)
	}
	c.rehome()
	for i, l := range c.legs {
		l.LocalSeq += seqSkip
		l.RemoteSeq = max(l.RemoteSeq, 1) - 1 // her last request may be unanswered, and come again
		l.unaware = l.unaware || adopted
		c.resumeInvite(l, r.Legs[i].Invite)
	}
	for _, l := range c.legs {
		if l.offline() {
			c.startOutage(l, l.outage)
			continue
		}
		c.resumeAnswer(l)
		if left := l.left; !left.IsZero() && c.anchor != nil {
			c.leave(l) // she gets the whole time again, since nobody listened for part of it
			l.left = left
		}
	}
	if c.method != sip.INVITE {
		c.expireAt(c.expires)
		return
	}
	if c.answered.IsZero() {
		c.answered = c.started
	}
	if c.watch(traffic{}); c.anchor != nil && c.refresh.interval > 0 {
		c.standIn()
	}
	c.log.Debug("call resumed", "adopted", adopted)
}

// resumeInvite sees the last owner's INVITE to its end: its 2xx must be acknowledged.
func (c *Call) resumeInvite(l *leg, last *inviteRecord) {
	if last == nil || !last.Pending && !last.Accepted && time.Since(last.Acked) > sip.Timer_B {
		return
	}
	r := &relay{request: new(request), to: l, seq: last.Seq, answered: last.Accepted}
	if from := c.opposite(l); last.Accepted && from.unacked != nil {
		r.from, from.invite, l.invite = from, r, r
	} else {
		l.offered, l.asked = nil, view{}
	}
	var cancel *sip.Request
	if last.Pending {
		cancel = l.Invite(last.Seq)
	}
	r.out = c.env.Stack.Resume(last.Sent, cancel, c.tracer(l.party.side), func(res *sip.Response) {
		c.post(res, func() {
			if res.IsSuccess() && l.invite != r {
				c.sendAck(r, l.Ack(r.seq))
			}
		})
	})
	if !last.Pending && l.invite != r && (last.Accepted || !c.env.Stack.Listens(last.Flow)) { // her repeats go to the last owner's address
		c.sendAck(r, l.Ack(r.seq))
	}
}

func (c *Call) resumeAnswer(l *leg) {
	p, reply := l.party, l.unacked
	if l.invite == nil {
		l.offered, l.asked = nil, view{}
	}
	finish := func(ack *sipstack.Incoming) {
		if l.unacked = nil; l.invite != nil && l.invite.from == l && l.invite.answered {
			c.acknowledge(l.invite, ack)
		}
		if p.move != nil && p.move.to == l {
			c.finishMove(p, true)
		}
	}
	if reply == nil {
		finish(nil)
		return
	}
	l.answer = dialog.RepeatAnswer(&c.loop, reply.Seq, ackLimit, func() { c.env.Stack.Resend(*reply) }, finish)
}
