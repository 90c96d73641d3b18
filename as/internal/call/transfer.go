package call

import (
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/trimsdp"
)

// maxLegs bounds a call's dialogs once it is established.
const maxLegs = 16

// move is a transfer that has been answered but not acknowledged. It keeps what
// it takes to go back.
type move struct {
	to      *leg
	before  []*leg
	carried []streamSet
	// byCore says that it came through the IMS core.
	byCore bool
}

// Transfer takes an INVITE that names a dialog, if it is an access transfer
// (paper, 3.4) or an attempt at one. Otherwise the dialog is the far end's
// business, and the INVITE an ordinary call. sender is nil for a stranger, and
// byCore says that the IMS core sent it.
func (t *Table) Transfer(in *sipstack.Incoming, ref dialog.Reference, sender *Subscriber, byCore bool) (taken bool) {
	owns := func(x claim) bool { return sender.is(x.owner) }
	x, found := t.find(ref.ID)
	mirror, mirrored := t.find(ref.Reversed())
	if mirrored && owns(mirror) && (!found || !owns(x)) { // devices differ on whose tag is "local"
		x, found, ref.ID = mirror, true, ref.Reversed()
	}
	var refusal *sipstack.Refusal
	switch {
	case found && (x.owner == nil || !x.owner.Mobility), !found && (mirrored || !t.meantAsTransfer(in, ref, sender)):
		return false
	case !found:
		refusal = sipstack.Refusef(sip.StatusCallTransactionDoesNotExists, "no such call")
	case !owns(x):
		refusal = sipstack.Refusef(sip.StatusForbidden, "only its own subscriber can transfer a call")
	case !x.call.admit(in, func() { x.call.transfer(in, ref, byCore) }):
		refusal = sipstack.Refusef(sip.StatusServiceUnavailable, "the call is busy")
	}
	if refusal != nil {
		t.count.failed.Add(1)
		in.Reject(refusal)
	}
	return true
}

// meantAsTransfer judges an INVITE that names no dialog of ours, so that a
// transfer of a call that has just ended does not ring the far end anew.
func (t *Table) meantAsTransfer(in *sipstack.Incoming, ref dialog.Reference, sender *Subscriber) bool {
	t.mu.RLock()
	known := len(t.claims[ref.CallID]) > 0
	t.mu.RUnlock()
	contact, _ := header.FirstAddress(in.Request, "Contact")
	uri, _ := header.ParseURI(in.URI) // the stack has checked it
	return known || uri.User == handover.ServiceUser ||
		sender != nil && sender.Mobility && handover.Tagged(contact.Params) && header.Get(in.Request, "Referred-By") == ""
}

func (c *Call) transfer(in *sipstack.Incoming, ref dialog.Reference, byCore bool) {
	var refusal *sipstack.Refusal
	if c.state == Ringing {
		refusal = c.transferRinging(in, ref, byCore)
	} else {
		refusal = c.transferEstablished(in, ref, byCore)
	}
	if refusal != nil {
		c.table.count.failed.Add(1)
		c.log.Info("transfer refused", "reason", refusal)
		in.Reject(refusal)
	}
}

func (c *Call) transferEstablished(in *sipstack.Incoming, ref dialog.Reference, byCore bool) *sipstack.Refusal {
	i := slices.IndexFunc(c.legs, func(l *leg) bool {
		return l.ID == ref.ID || ref.LocalTag == "" && l.CallID == ref.CallID && l.RemoteTag == ref.RemoteTag
	})
	if i < 0 || c.state == Ended || c.anchor == nil {
		return sipstack.Refusef(sip.StatusCallTransactionDoesNotExists, "no such call")
	}
	old := c.legs[i]
	p := old.party
	// A second move may name the old dialog still, if the first one's answer never came.
	again := !old.inUse() && p.move != nil && slices.Contains(p.move.before, old)
	layout := c.foldTransfer(in)
	offer, refusal := c.offerIn(in, p)
	switch {
	case !old.inUse() && !again:
		return sipstack.Refusef(sip.StatusCallTransactionDoesNotExists, "that dialog has been replaced")
	case refusal != nil:
		return refusal
	case ref.EarlyOnly:
		return sipstack.Refusef(sip.StatusBusyHere, "the call has been answered") // RFC 3891 clause 3
	case p.overtaken(offer, again):
		return sipstack.Refusef(sip.StatusRequestPending, "a later transfer has overtaken this one")
	case len(p.legs) >= maxLegs/2:
		return sipstack.Refusef(sip.StatusForbidden, "at the limit of %d dialogs for a party", maxLegs/2)
	}
	if refusal := fits(offer, c.other(p).said()); refusal != nil {
		return refusal
	}
	return c.replace(in, old, offer, layout, ref.Replace, again, byCore)
}

// overtaken orders transfers that overlap by their o= lines. Our agent's version
// rises over all of a call's dialogs; another device's may start anew in each.
func (p *party) overtaken(offer *sdp.Description, overlaps bool) bool {
	if _, agent := trimsdp.ProbeOf(offer); offer == nil || !agent && !overlaps {
		return false
	}
	session, version := offer.Version()
	return slices.ContainsFunc(p.legs, func(l *leg) bool {
		if l.said == nil {
			return false
		}
		s, v := l.said.Version()
		return s == session && v > version
	})
}

// fits checks that a transfer's streams can be joined to the other party's.
func fits(offer, peer *sdp.Description) *sipstack.Refusal {
	if liveStreams(offer)&liveStreams(peer) == 0 {
		return sipstack.Refusef(sip.StatusNotAcceptableHere, "a transfer must offer one of the call's streams")
	}
	for i := range offer.Len() {
		if m, p := offer.Stream(i), peer.Stream(i); m != nil && p != nil && !sdp.Compatible(m, p) {
			return sipstack.Refusef(sip.StatusNotAcceptableHere, "stream %d does not match that of the call", i)
		}
	}
	return keepsStreams(peer, offer)
}

// replace moves the offered streams to a new leg. Replaces ends the old leg;
// Target-Dialog leaves it the streams that were offered with port 0 (TS 24.237).
func (c *Call) replace(in *sipstack.Incoming, old *leg, offer *sdp.Description, layout sdp.Layout, whole, again, byCore bool) *sipstack.Refusal {
	p := old.party
	l := c.newLeg(p, dialog.Accept(in, in.Tag), in.Request)
	l.said, l.offered, l.layout = agreed(offer, c.other(p).said()), offer, layout

	present := p.remember(l)
	if again {
		p.move.restore(p)
	}
	m := p.remember(l)
	p.hand(l, old, whole)
	route, unacked, trusted := c.route, p.move, p.trusted
	p.move, m.byCore, p.trusted = m, byCore, trusted && byCore
	c.moved()
	if err := c.bind(); err != nil {
		present.restore(p)
		c.route, p.move, p.trusted = route, unacked, trusted
		c.drop(l)
		return translatorRefusal(err)
	}

	if again { // the device has given that dialog up
		c.detach(unacked.to)
		c.drop(unacked.to)
	} else if unacked != nil { // she goes on from there, so its 200 has arrived
		unacked.to.answer.Stop()
		unacked.to.endOutage()
	}
	c.record(old, l.said)
	for _, gone := range m.before {
		if !gone.inUse() {
			c.detach(gone)
		}
	}
	c.echoes = 0
	c.table.link(c)
	c.accept(in, l, func(acked bool) { c.finishMove(p, acked) })
	return nil
}

func (p *party) remember(to *leg) *move {
	m := &move{to: to, before: slices.Clone(p.legs)}
	for _, l := range p.legs {
		m.carried = append(m.carried, l.carries)
	}
	return m
}

func (m *move) restore(p *party) {
	p.legs = slices.Clone(m.before)
	for i, l := range p.legs {
		l.carries = m.carried[i]
	}
}

// hand gives a new leg its streams, and keeps the other legs that still have any.
func (p *party) hand(l, old *leg, whole bool) {
	l.carries = liveStreams(l.said)
	p.legs = append(slices.DeleteFunc(slices.Clone(p.legs), func(x *leg) bool {
		x.carries &^= l.carries
		return whole && x == old || x.carries&liveStreams(x.said) == 0
	}), l)
	p.promote()
}

// promote lets the first leg carry every stream that no other does, new ones too.
func (p *party) promote() {
	p.legs[0].carries = allStreams
	for _, l := range p.legs[1:] {
		p.legs[0].carries &^= l.carries
	}
}

func (c *Call) finishMove(p *party, acked bool) {
	m := p.move
	switch {
	case acked:
		p.move, c.unsettled = nil, true
		p.trusted = p.trusted || m.byCore && len(p.legs) == 1
		c.recordAck(p)
	case c.waitsFor(m.to) && !m.abandoned():
		// Only the ACK may be lost, so both dialogs stay until she says which she has.
		c.goOffline(m.to)
	default:
		c.undoMove(p)
	}
}

// irreversible reports whether a dialog to go back to has ended.
func (m *move) irreversible() bool {
	return slices.ContainsFunc(m.before, func(l *leg) bool { return l.closed })
}

// abandoned reports whether the party herself has ended such a dialog, as she does when she
// hangs up with no answer to her transfer. A core ends it as a matter of course.
func (m *move) abandoned() bool { return m.irreversible() && !m.byCore }

func (c *Call) undoMove(p *party) {
	m := p.move
	p.move, c.unsettled = nil, true
	c.table.count.failed.Add(1)
	c.log.Warn("transfer not acknowledged; the call goes back")
	if m.irreversible() {
		c.end(sipstack.Refusef(sip.StatusRequestTimeout, "no ACK"))
		return
	}
	m.restore(p)
	c.detach(m.to)
	c.table.link(c)
	c.moved()
}

// closeReplaced ends the dialogs that transfers have left without streams. The
// device takes that as leave to let go of the old link, so it waits until no
// direct route can deliver there.
func (c *Call) closeReplaced() {
	if c.route.Phase == handover.Returning && len(c.legs) < maxLegs {
		return
	}
	for _, l := range slices.Clone(c.legs) {
		if !l.inUse() && l.party.move == nil {
			c.hangUp(l, nil, nil)
		}
	}
}

// transferRinging lets a caller move before the answer: the new INVITE takes
// the place of her first. A callee who moves is rung again instead.
func (c *Call) transferRinging(in *sipstack.Incoming, ref dialog.Reference, byCore bool) *sipstack.Refusal {
	s := c.setup
	if c.anchor == nil || ref.CallID != s.in.CallID || ref.RemoteTag != s.in.From.Tag() {
		return sipstack.Refusef(sip.StatusCallTransactionDoesNotExists, "no such call")
	}
	layout := c.foldTransfer(in)
	offer, refusal := c.offerIn(in, c.parties[Caller])
	if refusal != nil {
		return refusal
	}
	if s.offer == nil || offer.Len() != s.offer.Len() || fits(offer, s.offer) != nil {
		return sipstack.Refusef(sip.StatusNotAcceptableHere, "the offer must have the streams of the first")
	}
	first := s.in
	c.record(c.parties[Caller].legs[0], offer)
	s.in, s.offer, s.alternative, s.layout = in, offer, nil, layout
	c.parties[Caller].trusted = byCore
	c.claimRequest(in)
	c.heed(in)
	first.Reject(sipstack.Refusef(sip.StatusRequestTerminated, "replaced"))

	chosen := c.parties[Callee].legs[0]
	c.choose(c.callerLeg(in.Tag), chosen)
	for _, b := range s.branches {
		for _, r := range b.forks {
			c.drop(r.from)
			c.pair(r, r.to == chosen)
			r.heard, r.passed = nil, nil
			c.ringOn(r)
		}
	}
	if chosen.mate != nil {
		c.choose(chosen.mate, chosen)
	}
	return nil
}

// ringOn repeats a fork's last provisional response in the caller's new dialog,
// with the answer if there was one.
func (c *Call) ringOn(r *relay) {
	res := r.in.Response(r.ringing.StatusCode, r.from.LocalTag)
	res.Reason = r.ringing.Reason
	header.Add(res, "Contact", c.contact(r.from, r.to))
	if r.to.said != nil {
		c.choose(r.from, r.to)
		r.passed = c.answerHere(r.from)
		r.from.attach(res, r.passed)
	}
	r.in.Send(res)
}

// movedInDialog records a move that a party made within her dialog.
func (c *Call) movedInDialog(l *leg, d *sdp.Description) {
	c.record(l, d)
	l.away.Stop()
	c.moved()
}
