package call

import (
	"net/netip"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/placement"
	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/translator"
)

// record is a call as it is stored, in JSON. Keys may be added. Any other change,
// also to the types that it borrows, needs a new state.Format; testdata holds it so.
//
// Of a call that rings it has only what it takes to clear it.
type record struct {
	Method    sip.RequestMethod `json:"method"`
	CallID    string            `json:"call_id"`
	State     State             `json:"state"`
	Started   time.Time         `json:"started"`
	Answered  time.Time         `json:"answered,omitzero"`
	Confirmed bool              `json:"confirmed,omitempty"`
	// Expires is for a subscription.
	Expires time.Time `json:"expires,omitzero"`

	Parties [2]partyRecord `json:"parties"`
	Legs    []legRecord    `json:"legs"`
	// Refusals are for the INVITEs that have no final response yet.
	Refusals []sipstack.Reply `json:"refusals,omitempty"`

	Anchor *anchorRecord  `json:"anchor,omitempty"`
	Path   placement.Path `json:"path,omitzero"`
	Route  handover.Route `json:"route"`
	Echoes int            `json:"echoes,omitempty"`

	Handovers []Handover `json:"handovers,omitempty"`
	Moves     int        `json:"moves,omitempty"`
	Tallies   [2]tally   `json:"tallies,omitzero"`

	SessionSeconds int       `json:"session_seconds,omitempty"`
	Refresher      Side      `json:"refresher,omitempty"`
	StandIn        time.Time `json:"stand_in,omitzero"`
}

// partyRecord names legs by their place in record.Legs.
type partyRecord struct {
	Address    header.Address `json:"address"`
	Subscriber *Subscriber    `json:"subscriber,omitempty"`
	Trusted    bool           `json:"trusted,omitempty"`
	Server     bool           `json:"server,omitempty"`
	Legs       []int          `json:"legs,omitempty"`
	Move       *moveRecord    `json:"move,omitempty"`
}

type moveRecord struct {
	To      int         `json:"to"`
	Before  []int       `json:"before"`
	Carried []streamSet `json:"carried"`
}

type legRecord struct {
	*dialog.Dialog
	Side    Side          `json:"side"`
	Carries streamSet     `json:"carries"`
	Contact header.Params `json:"contact,omitempty"`
	Update  bool          `json:"update,omitempty"`

	Speaks placement.Family `json:"speaks,omitempty"`
	Path   placement.Path   `json:"path,omitzero"`
	Layout sdp.Layout       `json:"layout,omitempty"`

	// Descriptions are bytes, since they need not be UTF-8. Sent is left out if it
	// is that of Told, and Offered and Asked unless an ACK is to answer them.
	Said    []byte      `json:"said,omitempty"`
	Told    *viewRecord `json:"told,omitempty"`
	Sent    []byte      `json:"sent,omitempty"`
	Offered []byte      `json:"offered,omitempty"`
	Asked   *viewRecord `json:"asked,omitempty"`
	Passed  []byte      `json:"passed,omitempty"`

	// Answer is our 2xx that she has not acknowledged.
	Answer *sipstack.Reply `json:"answer,omitempty"`
	Invite *inviteRecord   `json:"invite,omitempty"`

	// Left is when the hold began, if there is one.
	Left   time.Time         `json:"left,omitzero"`
	Closed bool              `json:"closed,omitempty"`
	Refers map[string]string `json:"refers,omitempty"`

	// Offline is when her outage began, if there is one.
	Offline time.Time `json:"offline,omitzero"`
	Device  device    `json:"device,omitzero"`
}

type viewRecord struct {
	Description []byte `json:"sdp"`
	Anchored    bool   `json:"anchored,omitempty"`
}

// invitation is our last INVITE on a leg.
type invitation struct {
	sipstack.Sent
	Seq uint32 `json:"cseq"`
	// Offers says that it had a description, and Acked when we acknowledged its 2xx.
	Offers bool      `json:"offers,omitempty"`
	Acked  time.Time `json:"acked,omitzero"`
}

type inviteRecord struct {
	invitation
	// Pending says that it has had no final response, and Accepted that its 2xx
	// has been passed on but not acknowledged.
	Pending  bool `json:"pending,omitempty"`
	Accepted bool `json:"accepted,omitempty"`
}

type anchorRecord struct {
	Streams  []streamRecord       `json:"streams"`
	Bindings []translator.Binding `json:"bindings"`
	Tunnels  []translator.Tunnel  `json:"tunnels,omitempty"`
	Keys     [2]probe.Key         `json:"keys,omitzero"`
	History  bool                 `json:"history,omitempty"`
}

type streamRecord struct {
	Kind     translator.Kind `json:"kind"`
	Listener Side            `json:"listener,omitempty"`
}

func (c *Call) toRecord() *record {
	r := &record{
		Method: c.method, CallID: c.listing.callID, State: c.state, Started: c.started, Answered: c.answered,
		Confirmed: c.confirmed, Expires: c.expires, Path: c.path, Route: c.route, Echoes: c.echoes,
		Handovers: c.handovers, Moves: c.moves, Tallies: c.tallies, SessionSeconds: int(c.refresh.interval.Seconds()), Refresher: c.refresh.refresher,
		StandIn: c.refresh.due, Anchor: c.anchor.toRecord(),
	}
	for _, in := range c.owed.list() {
		if in.Method == sip.INVITE && !slices.ContainsFunc(c.legs, func(l *leg) bool { return l.answering == in }) {
			why := sipstack.Refusef(sip.StatusInternalServerError, "the server was restarted")
			r.Refusals = append(r.Refusals, in.Prepare(in.Response(why.Code, in.Tag, why.Fields()...)))
		}
	}
	for side, p := range c.parties {
		r.Parties[side] = partyRecord{Address: p.address, Subscriber: p.subscriber, Trusted: p.trusted, Server: p.server}
	}
	if c.state == Ringing {
		for _, b := range c.setup.branches {
			if !b.over {
				r.Legs = append(r.Legs, legRecord{Dialog: b.first.Dialog, Side: Callee, Invite: &inviteRecord{invitation: *b.first.invited, Pending: true}})
			}
		}
		return r
	}
	for _, l := range c.legs {
		r.Legs = append(r.Legs, l.toRecord())
	}
	for side, p := range c.parties {
		r.Parties[side].Legs = c.numbers(p.legs)
		if m := p.move; m != nil && !slices.Contains(c.numbers(m.before), -1) {
			r.Parties[side].Move = &moveRecord{slices.Index(c.legs, m.to), c.numbers(m.before), m.carried}
		}
	}
	return r
}

func (c *Call) numbers(legs []*leg) (all []int) {
	for _, l := range legs {
		all = append(all, slices.Index(c.legs, l))
	}
	return all
}

func (l *leg) toRecord() legRecord {
	r := legRecord{
		Dialog: l.Dialog, Side: l.party.side, Carries: l.carries, Contact: l.contact, Update: l.update,
		Speaks: l.speaks, Path: l.path, Layout: l.layout, Said: text(l.said), Passed: l.passed, Closed: l.closed, Refers: l.refers,
		Device: l.device,
	}
	relay := l.invite
	accepted := relay != nil && relay.answered
	if accepted {
		r.Offered, r.Asked = text(l.offered), l.asked.toRecord()
	}
	if accepted || l.asked.Description == nil { // or else she may or may not take our offer
		r.Told = l.told.toRecord()
	}
	if r.Told == nil || l.sent != l.told.Description {
		r.Sent = text(l.sent)
	}
	if l.answer.Waiting() || l.answering != nil {
		r.Answer = l.unacked
	}
	if l.invited != nil {
		ours := relay != nil && relay.to == l
		r.Invite = &inviteRecord{*l.invited, ours && !accepted || l.push != nil && !l.takesUpdate(), ours && accepted}
	}
	if l.away.Running() {
		r.Left = l.left
	}
	if l.offline() {
		r.Offline = l.outage.since
	}
	return r
}

func text(d *sdp.Description) []byte {
	if d == nil {
		return nil
	}
	return d.Bytes()
}

func (v view) toRecord() *viewRecord {
	if v.Description == nil {
		return nil
	}
	return &viewRecord{v.Bytes(), v.anchored}
}

func (a *anchor) toRecord() *anchorRecord {
	if a == nil {
		return nil
	}
	r := &anchorRecord{Bindings: a.granted.Bindings, Tunnels: a.granted.Tunnels, Keys: a.keys, History: a.history}
	for _, s := range a.streams {
		r.Streams = append(r.Streams, streamRecord{s.kind, s.listener})
	}
	return r
}

// anchor returns the anchor for the owner of a term, whose generations are above
// those of all before her.
func (r *anchorRecord) anchor(id string, term uint32) *anchor {
	if r == nil {
		return nil
	}
	a := &anchor{granted: translator.Session{ID: id, Generation: uint64(term) << 32, Bindings: r.Bindings, Tunnels: r.Tunnels}}
	a.keys, a.history = r.Keys, r.History
	for _, s := range r.Streams {
		a.streams = append(a.streams, stream{s.Kind, s.Listener})
	}
	for _, b := range r.Bindings {
		for side, e := range b.Ends {
			b.Ends[side].Local = netip.AddrPortFrom(sdp.Unspecified(e.Local.Addr()), 0)
		}
		a.wanted = append(a.wanted, b)
	}
	return a
}
