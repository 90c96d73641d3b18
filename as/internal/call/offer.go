package call

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/hide"
	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/trimsdp"
)

// offerIn returns the offer in a request. It returns none for a call without an
// anchor, whose descriptions pass untouched.
func (c *Call) offerIn(in *sipstack.Incoming, from *party) (*sdp.Description, *sipstack.Refusal) {
	if c.anchor == nil || in.Method != sip.INVITE && in.Method != sip.UPDATE && in.Method != sip.PRACK {
		return nil, nil
	}
	d, err := sdp.In(in.Request)
	if err != nil {
		return nil, sipstack.Refusef(sip.StatusBadRequest, "%v", err)
	}
	return c.vetOffer(d, from, in.Flow.Realm)
}

func (c *Call) vetOffer(d *sdp.Description, from *party, realm uint8) (*sdp.Description, *sipstack.Refusal) {
	if d.Len() > c.env.MaxStreams {
		return nil, sipstack.Refusef(sip.StatusNotAcceptableHere, "over the limit of %d streams", c.env.MaxStreams)
	}
	for i := range d.Len() {
		if err := c.vet(d.Stream(i), from, realm); err != nil {
			return nil, sipstack.Refusef(sip.StatusNotAcceptableHere, "stream %d: %v", i, err)
		}
	}
	return d, nil
}

// keepsStreams enforces RFC 3264 clause 8: an m= line is never taken away.
func keepsStreams(last, offer *sdp.Description) *sipstack.Refusal {
	if offer.Len() < last.Len() {
		return sipstack.Refusef(sip.StatusNotAcceptableHere, "the offer has %d m= lines, the session %d", offer.Len(), last.Len())
	}
	return nil
}

// vet keeps a description from turning the translator against its own host or
// network, or against itself.
func (c *Call) vet(m *sdp.Media, from *party, realm uint8) error {
	switch {
	case m == nil:
		return nil
	case !m.Addr.Addr().IsValid():
		return errors.New("c= must be an IP address")
	case m.Ports != 1:
		return errors.New("a range of ports cannot be anchored")
	case m.Addr.Addr().IsUnspecified():
		return nil
	case routable(trimsdp.TunnelOf(m).Outer):
		// Nothing is sent to this address. Behind a NAT64 it is of an IP version that we may
		// lack, and behind a NAT it may be the same as one of ours.
		return nil
	}
	addrs := append(make([]netip.AddrPort, 0, 2), m.Addr)
	if rtcp := m.RTCP(); rtcp.IsValid() {
		if !m.RTP() { // it has no RTCP, so nothing goes to that port
			rtcp = netip.AddrPortFrom(rtcp.Addr(), m.Addr.Port())
		}
		addrs = append(addrs, rtcp)
	}
	for _, to := range addrs {
		a := to.Addr()
		// Behind a core, a call between two of our subscribers passes here twice.
		twice := (from.trusted && !from.mobile() || from.server) && c.atPool(to, realm)
		switch {
		case !routable(a) || (c.ours(a) || c.env.Advertised.Has(a)) && !twice:
			return fmt.Errorf("media may not be sent to %v", a)
		case !c.env.Realms[realm].has(a) || a.Is4() != m.Addr.Addr().Is4():
			return fmt.Errorf("the translator has no address of the IP version of %v", a)
		}
	}
	return nil
}

func (c *Call) inPool(a netip.Addr) bool {
	return slices.ContainsFunc(c.env.Realms, func(r Realm) bool { return r.pools(a) })
}

// reserved is what is no host's address, though netip calls it global (RFC 6890).
var reserved = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("240.0.0.0/4"), netip.MustParsePrefix("::/96"),
}

func routable(a netip.Addr) bool {
	return a.IsGlobalUnicast() && !slices.ContainsFunc(reserved, func(p netip.Prefix) bool { return p.Contains(a) })
}

// sanitize refuses the streams that offerIn would not let pass. It is for
// descriptions in responses, which cannot be turned down as a whole.
func (c *Call) sanitize(d *sdp.Description, from *leg) {
	d.Media = d.Media[:min(d.Len(), c.env.MaxStreams)]
	for i := range d.Media {
		if err := c.vet(d.Stream(i), from.party, from.Flow.Realm); err != nil {
			c.log.Warn("stream refused", "stream", i, "reason", err)
			d.Refuse(i)
		}
	}
}

// answerIn returns the answer in a message. One that is missing or broken
// refuses every stream.
func (c *Call) answerIn(m header.Message, from *leg, offer *sdp.Description) *sdp.Description {
	d, err := sdp.In(m)
	if d == nil {
		c.log.Warn("no usable SDP answer", "error", err)
		return sdp.Refusal(offer)
	}
	c.sanitize(d, from)
	d.Media = d.Media[:min(d.Len(), offer.Len())]
	return d
}

// expect prepares for an offer from a leg. New addresses are not proven for a
// direct route, so any offer but a far TRIM+ node's change brings the anchor back.
func (c *Call) expect(from *leg, offer *sdp.Description) {
	if from.party.mobile() && from.said != nil && !sdp.SameTransport(from.said, offer) {
		c.moved()
	}
}

// forwardOffer binds the new streams of an offer (TS 29.162 9.1.1.1, 9.1.3) and
// leaves the offer for the other leg in to.asked.
func (c *Call) forwardOffer(from, to *leg, offer *sdp.Description) *sipstack.Refusal {
	if c.state == Ringing {
		c.choose(from, to)
	} else if !sdp.SameTransport(from.said, offer) {
		c.moved()
	}
	c.reconsider(from, to, offer)
	from.offered = offer
	whole := from.party.saying(from, offer)
	c.anchor.plan(whole, nil, from.party.side, func(i int) bool { return to.party.said().Stream(i) == nil })
	// The bindings are to expect her answer, though what she is asked depends on them.
	asked := to.asked
	to.asked = view{whole, c.anchored()}
	if err := c.bind(); err != nil {
		from.offered, to.asked = nil, asked
		return translatorRefusal(err)
	}
	to.asked = to.stamp(c.render(to, whole))
	return nil
}

// forwardLateOffer is forwardOffer for an offer in a response.
func (c *Call) forwardLateOffer(from, to *leg, offer *sdp.Description) *sdp.Description {
	if offer == nil {
		c.log.Warn("no usable SDP offer")
		offer = sdp.Refusal(new(sdp.Description))
	}
	c.sanitize(offer, from)
	if refusal := c.forwardOffer(from, to, offer); refusal != nil {
		c.log.Warn("offer not anchored", "reason", refusal.Reason)
		from.offered, to.asked = offer, to.stamp(view{sdp.Refusal(offer), true})
	}
	return to.asked.Description
}

// forwardAnswer puts an offer and its answer in force on both legs (TS 29.162
// 9.1.1.2), and returns the answer for the party who offered.
func (c *Call) forwardAnswer(from, to *leg, m header.Message) *sdp.Description {
	// Some peers revise the answer of a 183 in the 200; no offer is open then.
	offer := to.offered
	if offer == nil {
		offer = to.said
	}
	if from.asked.Description != nil {
		from.told, from.asked = from.asked, view{}
	}
	if c.state == Ringing {
		c.choose(from, to)
	}
	c.hear(from, c.answerIn(m, from, offer))
	whole := from.party.saying(from, from.said)
	to.offered = nil
	c.hear(to, agreed(offer, whole))
	c.anchor.plan(to.party.saying(to, offer), whole, to.party.side, func(int) bool { return true })
	_ = c.bind() // settle tries again, and ends the call if it must
	to.told = to.stamp(c.render(to, whole))
	return to.told.Description
}

// answerHere answers a leg's offer with what the other party said last, who
// hears nothing of it.
func (c *Call) answerHere(l *leg) *sdp.Description {
	offer := l.offered
	l.offered = nil
	c.hear(l, agreed(offer, c.other(l.party).said()))
	_ = c.bind() // as in forwardAnswer
	v := c.current(l)
	if v.Description == nil {
		v.Description = sdp.Refusal(offer)
	}
	v.Narrow(offer)
	l.told = l.stamp(v)
	return v.Description
}

// agreed returns an offer less the streams that its answer refused.
func agreed(offer, answer *sdp.Description) *sdp.Description {
	if liveStreams(offer)&^liveStreams(answer) == 0 && !trimsdp.ProofAsked(offer) {
		return offer
	}
	d := offer.Clone()
	trimsdp.DropProof(d)
	for i := range d.Media {
		if answer.Stream(i) == nil {
			d.Refuse(i)
		}
	}
	return d
}

// hear puts a peer's description in force.
func (c *Call) hear(l *leg, d *sdp.Description) {
	if !sdp.SameHosts(l.said, d) && l.inUse() {
		if l.party.mobile() {
			c.movedInDialog(l, d)
		} else {
			c.route.Reconsider(c.nextTry())
		}
	}
	if host := firstHost(d); host.IsValid() && !host.IsUnspecified() {
		l.speaks = familyOf(host)
	}
	l.said, c.unsettled = d, true
}

// render makes a description of the other party's fit for a leg: with the
// translator's addresses while it is in the path, and only that leg's streams.
func (c *Call) render(l *leg, d *sdp.Description) view {
	v := view{d.Clone(), c.anchored()}
	if !v.anchored {
		c.passHistory(v.Description, c.route.Phase == handover.Leaving)
		return v
	}
	trimsdp.DropSecrets(v.Description)
	if apart(l, c.other(l.party).legs[0]) {
		v.Mask(hide.Line)
	}
	v.Relocate(func(i int) netip.AddrPort {
		if !l.carries.has(i) {
			return netip.AddrPort{}
		}
		return c.shown(l, c.anchor.local(i, l.party.side))
	})
	c.offerTunnels(l, v.Description)
	host, _ := trimsdp.Host(v.Description)
	if !host.IsValid() {
		host = netip.IPv4Unspecified()
	}
	v.HideOrigin(host)
	return v
}

// anchored reports whether descriptions are to name the translator.
func (c *Call) anchored() bool { return c.route.InPath() && !c.bypassed() }

// current renders the session in force, for an offer or answer of our own.
func (c *Call) current(l *leg) view {
	said := c.other(l.party).said()
	if said == nil {
		return view{}
	}
	v := c.render(l, said)
	c.anchor.restate(v.Description, 1-l.party.side)
	return v
}

// stamp gives a description its place in the dialog's sequence of versions.
func (l *leg) stamp(v view) view {
	v.Follow(l.sent)
	l.sent = v.Description
	return v
}
