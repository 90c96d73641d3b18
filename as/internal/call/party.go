package call

import (
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/as/internal/placement"
	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// Side names a party, and is the index of her end in each binding.
type Side int

// The sides.
const (
	Caller Side = iota
	Callee
)

// MaxStreams is the most that a streamSet can hold.
const MaxStreams = 64

// streamSet has a bit for each m= line.
type streamSet uint64

const allStreams = ^streamSet(0)

func (s streamSet) has(i int) bool { return s>>i&1 != 0 }

func liveStreams(d *sdp.Description) (s streamSet) {
	for i := range d.Len() {
		if d.Stream(i) != nil {
			s |= 1 << i
		}
	}
	return s
}

// party is one end of a call. She outlives her dialogs.
type party struct {
	side       Side
	address    header.Address
	subscriber *Subscriber // nil if she is not served here
	trusted    bool        // reached only through the IMS core
	server     bool        // a next hop, which may bring back media that has passed here
	// legs are her dialogs in use. The first carries what is relayed; there are
	// more only after a partial transfer.
	legs []*leg
	move *move // a transfer that awaits its ACK
}

func (p *party) mobile() bool { return p.subscriber != nil && p.subscriber.Mobility }

// carrier returns the leg that carries stream i, or nil.
func (p *party) carrier(i int) *leg {
	for _, l := range p.legs {
		if l.carries.has(i) {
			return l
		}
	}
	return nil
}

// said returns the party's description in force.
func (p *party) said() *sdp.Description { return p.saying(nil, nil) }

// saying returns her description as it would be if one leg said d.
func (p *party) saying(on *leg, d *sdp.Description) *sdp.Description {
	of := func(l *leg) *sdp.Description {
		if l == on {
			return d
		}
		return l.said
	}
	whole := of(p.legs[0])
	if whole == nil || p.legs[0].carries == allStreams {
		return whole
	}
	whole = whole.Clone()
	for i := range whole.Media {
		if l := p.carrier(i); l == nil || of(l).Stream(i) == nil {
			whole.Refuse(i)
		} else if l != p.legs[0] {
			whole.Take(of(l), i)
		}
	}
	return whole
}

// leg is one dialog with a party, and the offers and answers in it.
type leg struct {
	*dialog.Dialog
	party   *party
	carries streamSet
	mate    *leg // the other half of an early fork

	contact header.Params // the feature tags that the peer showed
	update  bool          // the peer takes UPDATE

	// speaks is the IP version of her media, path what the rules chose for a
	// callee's, and layout where her descriptions have alternatives.
	speaks placement.Family
	path   placement.Path
	layout sdp.Layout

	// said is the peer's description in force, and offered her offer that we
	// have not answered.
	said, offered *sdp.Description
	// told is our description in force, and asked our offer that she has not
	// answered. told is empty if we cannot be sure what she knows.
	told, asked view
	sent        *sdp.Description // our last description, for its version

	invite *relay         // the INVITE that is being relayed to or from her
	answer *dialog.Answer // our 2xx that she has not acknowledged
	push   *sipstack.Outgoing
	// These three are for a successor. answering is set while its 2xx waits for the store.
	unacked   *sipstack.Reply
	answering *sipstack.Incoming
	invited   *invitation
	// unaware says that she takes another node for the call's. passed is the last
	// description that she got in a call without an anchor.
	unaware bool
	passed  []byte
	// pause keeps us from offering, after glare or a failure.
	pause    *loop.Timer
	failures int

	// away runs from a handover notice to the transfer.
	away *loop.Timer
	left time.Time
	// outage is set while her agent is offline, and device tells which agent that is.
	outage *outage
	device device
	// closed says that the dialog is over, though its streams may await a transfer.
	closed bool
	refers map[string]string // her REFERs' CSeq as she wrote them, by ours
}

// view is a description made for one leg.
type view struct {
	*sdp.Description
	anchored bool // it names the translator
}

func (c *Call) newLeg(p *party, d *dialog.Dialog, first header.Message) *leg {
	l := &leg{Dialog: d, party: p, carries: allStreams}
	l.note(first)
	c.legs = append(c.legs, l)
	c.table.claim(c, l)
	return l
}

// drop forgets a dialog.
func (c *Call) drop(l *leg) {
	l.closed = true
	l.quiet()
	l.answer.Stop()
	c.legs = slices.DeleteFunc(c.legs, func(x *leg) bool { return x == l })
	c.table.unclaim(c, l.ID)
}

// note takes in what a message tells of the peer's abilities.
func (l *leg) note(m header.Message) {
	if contact, ok := header.FirstAddress(m, "Contact"); ok {
		l.contact = contact.Params
	}
	l.update = l.update || header.Has(m, "Allow", "UPDATE")
}

// quiet stops the leg's timers and our own offer.
func (l *leg) quiet() {
	l.away.Stop()
	l.endOutage()
	l.pause.Stop()
	if l.push != nil {
		l.push.Desist()
		l.push, l.asked, l.told = nil, view{}, view{}
	}
}

func (l *leg) trim() bool { return handover.Tagged(l.contact) }

func (l *leg) takesUpdate() bool { return l.trim() || l.update }

func (l *leg) inUse() bool { return slices.Contains(l.party.legs, l) }

// reachable reports whether a request sent now can be expected to arrive.
func (l *leg) reachable() bool {
	return !l.closed && !l.away.Running() && !l.offline() && l.party.move == nil
}

// engaged reports whether something is under way on the leg that will soon be over.
func (l *leg) engaged() bool { return !l.idle() && !l.offline() }

// idle reports whether we may make an offer (RFC 3261 14.1, RFC 3311 5.1).
func (l *leg) idle() bool {
	return l.reachable() && l.offered == nil && l.asked.Description == nil &&
		l.invite == nil && !l.answer.Waiting() && !l.pause.Running()
}

// expectsAnchor reports whether the peer is sure to accept the translator's packets.
func (l *leg) expectsAnchor() bool {
	return l.told.anchored && (l.asked.Description == nil || l.asked.anchored)
}

// at reports whether the leg's signalling or media uses an address.
func (l *leg) at(addr netip.Addr) bool {
	for i := range l.said.Len() {
		if m := l.said.Stream(i); m != nil && l.carries.has(i) && m.Addr.Addr() == addr {
			return true
		}
	}
	return !l.party.trusted && l.Flow.Remote.Addr() == addr
}
