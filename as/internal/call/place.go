package call

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/placement"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// Interworking is this server's part in joining realms and IP versions.
type Interworking struct {
	// Realms has the core first, and often nothing else.
	Realms []Realm
	// Role, if set, applies the rules of package placement. Without one, all media
	// between two realms is translated.
	Role         Role
	TypeB        bool
	Alternatives Alternatives
	// Border is where a type B access sends the calls that it cannot connect.
	Border sipstack.Endpoint
}

// Role is a place in a provider's network.
type Role string

// The roles. An access node is originating or terminating as the call goes.
const (
	Access Role = "access"
	Border Role = "border"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Role) UnmarshalText(text []byte) error { return config.OneOf(r, text, Access, Border) }

func (w *Interworking) active() bool { return w.Role != "" || len(w.Realms) > 1 }

func familyOf(a netip.Addr) placement.Family {
	switch {
	case a.Is4():
		return placement.IPv4
	case a.Is6():
		return placement.IPv6
	}
	return 0
}

// like returns an address of an IP version, or the zero value.
func like(f placement.Family) netip.Addr {
	switch f {
	case placement.IPv4:
		return netip.IPv4Unspecified()
	case placement.IPv6:
		return netip.IPv6Unspecified()
	}
	return netip.Addr{}
}

// mobile reports whether the call is anchored for a subscriber's sake.
func (c *Call) mobile() bool {
	return c.method == sip.INVITE && (c.parties[Caller].mobile() || c.parties[Callee].mobile())
}

// placed reports whether the call's descriptions are ours to edit, though no party may move.
func (c *Call) placed(in *sipstack.Incoming, targets []Target) bool {
	crosses := func(t Target) bool { return t.Flows[0].Realm != in.Flow.Realm }
	return c.method == sip.INVITE && (c.env.Role != "" || slices.ContainsFunc(targets, crosses))
}

// bypassed reports whether the rules keep the media off our translator.
func (c *Call) bypassed() bool { return c.path.Rule != "" && !c.path.Translated }

// hop describes to the rules an offer from a party on one flow to the other party.
// speaks is the IP versions that the recipient is known to have, if any.
func (c *Call) hop(offerer Side, from, to sipstack.Flow, speaks placement.Family) placement.Hop {
	h := placement.Hop{From: c.side(offerer, from), To: c.side(1-offerer, to), TypeB: c.env.TypeB}
	pool := c.env.Realms[to.Realm].speaks()
	switch {
	case h.To.Kind == placement.Inside && (c.env.Role != "" || c.parties[1-offerer].trusted):
		// The core's own addresses say nothing of the device beyond it.
	case c.env.Role == Border && h.To.Kind == placement.Peer:
		h.To.Speaks = cmp.Or(speaks&pool, pool)
	default:
		h.To.Speaks = cmp.Or(speaks&pool, familyOf(to.Remote.Addr())&pool, pool)
	}
	if c.env.Role == "" && from.Realm != to.Realm {
		h.Anchor = placement.ALG
	} else if c.mobile() {
		h.Anchor = placement.Mobility
	}
	return h
}

func (c *Call) side(s Side, f sipstack.Flow) placement.Side {
	switch p := c.parties[s]; {
	case p.subscriber != nil && !p.trusted && !p.server, f.Realm != 0 && c.env.Role == Access:
		return placement.Side{Kind: placement.Device, Realm: f.Realm}
	case f.Realm != 0:
		return placement.Side{Kind: placement.Peer, Realm: f.Realm}
	}
	return placement.Side{Kind: placement.Inside}
}

// place returns the targets to ring, each with the paths to offer it.
func (c *Call) place(plan Plan) ([]Target, *sipstack.Refusal) {
	if c.anchor == nil {
		return plan.Targets, nil
	}
	var placed, rest []Target
	for _, target := range plan.Targets {
		if target = c.withPaths(target); target.paths != nil {
			placed = append(placed, target)
		} else {
			rest = append(rest, target)
		}
	}
	if plan.Targets = rest; rest != nil {
		if border, ok := c.detour(plan); ok {
			c.parties[Callee].server = placed == nil
			placed = append(placed, border)
		}
	}
	if placed == nil {
		return nil, sipstack.Refusef(sip.StatusNotAcceptableHere, "the callee has another IP version, and no border translates")
	}
	return placed, nil
}

// withPaths leaves a target with none if we cannot connect it.
func (c *Call) withPaths(target Target) Target {
	s, speaks := c.setup, placement.Family(0)
	if target.DualStack {
		speaks = placement.DualStack
	} else if target.Device != "" { // a phone, even in a realm of peers
		speaks = familyOf(target.Flows[0].Remote.Addr())
	}
	h := c.hop(Caller, s.in.Flow, target.Flows[0], speaks)
	for _, offer := range []*sdp.Description{s.offer, s.alternative} {
		if f := familyOf(firstHost(offer)); f != 0 {
			h.Offer = append(h.Offer, f)
		}
	}
	if h.Offer == nil { // reconsider will see the offer when it comes
		target.paths = []placement.Path{{Translated: h.Anchor != "", Rule: cmp.Or(h.Anchor, placement.None)}}
		return target
	}
	h.Border, h.Alternatives = c.env.Role == Border, c.env.Realms[0].speaks() == placement.DualStack
	target.paths = placement.Decide(h)
	target.singly = c.env.Role == "" || c.env.Alternatives == NoAlternatives || c.env.Alternatives == ANAT && s.offer.Named()
	return c.goOn(target)
}

// reconsider brings the translator in for an offer that the other party could not
// use as it is: one that comes late, or one that changes the IP version.
func (c *Call) reconsider(from, to *leg, offer *sdp.Description) {
	host := firstHost(offer)
	if !c.bypassed() || !host.IsValid() || host.IsUnspecified() {
		return
	}
	h := c.hop(from.party.side, from.Flow, to.Flow, to.speaks)
	h.Offer, h.To.Speaks = []placement.Family{familyOf(host)}, cmp.Or(to.speaks, h.To.Speaks)
	if paths := placement.Decide(h); paths != nil && paths[0].Translated {
		c.path, to.speaks = paths[0], paths[0].Out
		from.path, to.path = c.path, c.path
	}
}

// placedAs returns what undoes reconsider, should the offer fail.
func (c *Call) placedAs(a, b *leg) (restore func()) {
	aPath, aSpeaks, bPath, bSpeaks := a.path, a.speaks, b.path, b.speaks
	return func() {
		if a.path != aPath || b.path != bPath {
			a.path, a.speaks, b.path, b.speaks = aPath, aSpeaks, bPath, bSpeaks
			c.path = c.parties[Callee].legs[0].path
		}
	}
}

// detourParam, in our own Route entry, names the call that is coming back.
const detourParam = "detour"

// detour sends a call to the border, to come back in the other IP version (T2).
func (c *Call) detour(plan Plan) (border Target, ok bool) {
	flow, err := c.env.Stack.FlowTo(c.env.Border)
	if !c.env.Border.Addr.IsValid() || err != nil || plan.returned {
		return Target{}, false
	}
	plan.Subscribers[Caller], plan.Servers[Caller], plan.returned = nil, true, true
	c.returning.Store(&plan)
	there := sipstack.Flow{Transport: flow.Transport, Local: flow.Remote}
	family := familyOf(firstHost(c.setup.offer))
	return Target{
		URI: c.setup.in.URI, Flows: []sipstack.Flow{flow},
		Routes: []string{"<" + there.URI("border") + ";lr>", "<" + c.env.Stack.URI(flow, "access") + ";lr;" + detourParam + "=" + c.id + ">"},
		paths:  []placement.Path{{In: family, Out: family, Rule: placement.T2}},
	}, true
}

// toServer reports whether a leg's peer is a server. Of a subscriber's forks, one may be a detour.
func (l *leg) toServer() bool { return l.party.server || l.path.Rule == placement.T2 }

// Returned gives the plan for a request that is back from a detour, once.
func (t *Table) Returned(in *sipstack.Incoming) (Plan, bool) {
	route, _ := header.FirstAddress(in.Request, "Route") // what is missing or bad names no call
	uri, _ := header.ParseURI(route.URI)
	if c := t.Get(uri.Params.Get(detourParam)); c != nil {
		if plan := c.returning.Swap(nil); plan != nil {
			return *plan, true
		}
	}
	return Plan{}, false
}

// Placement says what this server does to a call's media, and why.
type Placement struct {
	Rule placement.Rule `json:"rule"`
	// Translator is "none", "napt" or "napt-pt".
	Translator string    `json:"translator"`
	Realms     [2]string `json:"realms"`
}

func (c *Call) placement() Placement {
	p := Placement{Rule: cmp.Or(c.path.Rule, placement.None), Translator: "none"}
	for _, l := range c.inUse() {
		p.Realms[l.party.side] = c.realm(l).Name
	}
	if c.anchor == nil || c.bypassed() {
		return p
	}
	if c.env.Role == "" && p.Realms[Caller] != p.Realms[Callee] {
		p.Rule = placement.ALG
	} else if c.env.Role == "" && c.mobile() {
		p.Rule = placement.Mobility
	}
	for _, b := range c.anchor.granted.Bindings {
		if p.Translator != "napt-pt" && c.route.InPath() {
			p.Translator = "napt"
			if b.Ends[Caller].Local.Addr().Is4() != b.Ends[Callee].Local.Addr().Is4() {
				p.Translator = "napt-pt"
			}
		}
	}
	return p
}
