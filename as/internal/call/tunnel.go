package call

import (
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/trimsdp"
	"github.com/trimplus/trimplus/translator"
)

// tunnelling is a call's use of tunnels. Neither fact is ever taken back, since
// a party may be sending frames that rely on it.
type tunnelling struct {
	// keys has one for each side that has had a tunnel.
	keys [2]probe.Key
	// history says that a subscriber, here or at the far AS, has it on.
	history bool
}

// rekey starts the tunnels afresh. An agent probes at once for a new key.
func (t *tunnelling) rekey() {
	for side, key := range t.keys {
		if key != "" {
			t.keys[side] = probe.NewKey()
		}
	}
}

// rekeyed reports whether a stream's tunnel has another key than a peer was told, or
// has become the only way to her.
func rekeyed(told, now *sdp.Media) bool {
	was, is := trimsdp.TunnelOf(told), trimsdp.TunnelOf(now)
	return was.Key != is.Key && was.Key != "" && is.Key != "" || is.NAT && !was.NAT
}

// stream returns what the peer has said of stream i, or is offering.
func (l *leg) stream(i int) *sdp.Media {
	if m := l.said.Stream(i); m != nil {
		return m
	}
	return l.offered.Stream(i)
}

// outside returns the address that an agent's frames come from, if her stream passes
// only in frames. Unless she has checked her path and says so, her signalling must tell
// of a NAT. The address may be a relay's of our own: only a keyed probe gets packets sent there.
func (c *Call) outside(l *leg, m *sdp.Media) netip.Addr {
	if outer := trimsdp.TunnelOf(m).Outer; routable(outer) {
		return outer
	}
	source := l.Flow.Remote.Addr()
	if !l.behindNAT() || len(l.Routes) > 0 || m != nil && (m.Addr.Addr() == source || trimsdp.TunnelOf(m).Key == "") ||
		!routable(source) || c.ours(source) {
		return netip.Addr{}
	}
	return source
}

// natInPath reports whether a party can be reached only through her tunnel.
func (c *Call) natInPath() bool {
	return slices.ContainsFunc(c.inUse(), func(l *leg) bool {
		for i := range l.said.Len() {
			if m := l.said.Stream(i); m != nil && c.outside(l, m).IsValid() {
				return true
			}
		}
		return false
	})
}

func (p *party) followsProbes() bool { return p.mobile() && p.subscriber.FollowProbes }

// tunnels returns those that the ends of some bindings need.
func (c *Call) tunnels(bindings []translator.Binding) (all []translator.Tunnel) {
	a := c.anchor
	if last := len(bindings) - 1; last >= 0 && bindings[last].ID == probeBinding { // it comes last
		bindings = bindings[:last]
	}
	for _, b := range bindings {
		for _, p := range c.parties {
			a.history = a.history || p.mobile() && p.subscriber.History || !p.mobile() && trimsdp.TunnelOf(p.carrier(b.ID).stream(b.ID)).History
		}
	}
	for _, b := range bindings {
		for _, p := range c.parties {
			if t, ok := c.tunnelFor(p.carrier(b.ID), b.ID); ok {
				all = append(all, t)
			}
		}
	}
	return all
}

func (c *Call) tunnelFor(l *leg, i int) (t translator.Tunnel, needed bool) {
	a, p, m := c.anchor, l.party, l.stream(i)
	peer, nat, key := trimsdp.TunnelOf(m), c.outside(l, m), &a.keys[p.side]
	// A subscriber is offered one before it is known that her device is an agent.
	able := peer.Key != "" || m == nil && (p.mobile() || l.trim())
	wrap := nat.IsValid() || p.mobile() && c.listensConfined(p, i)
	if !able || *key == "" && !wrap && !a.history && !p.followsProbes() {
		return t, false
	}
	if *key == "" {
		*key = probe.NewKey()
	}
	t = translator.Tunnel{
		Binding: i, End: int(p.side), Key: string(*key), PeerKey: peer.Key, Wrap: wrap, History: a.history,
		Fresh: peer.Fresh, Roam: p.followsProbes() && c.route.Phase == handover.Anchored,
	}
	switch {
	case !c.route.InPath():
	case nat.IsValid():
		t.Ways = []translator.Way{{Remote: netip.AddrPortFrom(nat, 0)}}
	case m != nil:
		// On hold she describes no address, and stays where she was.
		host := m.Addr.Addr()
		if host.IsUnspecified() {
			host = a.end(i, p.side).Remote.Addr()
		}
		t.Ways = []translator.Way{{Remote: c.unshown(netip.AddrPortFrom(host, peer.At(host).Port()))}}
	}
	return t, true
}

// offerTunnels describes the translator's tunnels to a leg.
func (c *Call) offerTunnels(l *leg, d *sdp.Description) {
	for _, t := range c.anchor.granted.Tunnels {
		if m := d.Stream(t.Binding); m != nil && t.End == int(l.party.side) && t.Local != [2]netip.AddrPort{} {
			trimsdp.SetTunnel(m, trimsdp.Tunnel{
				Key: t.Key, Addrs: [2]netip.AddrPort{c.shown(l, t.Local[0]), c.shown(l, t.Local[1])},
				History: t.History, Fresh: c.anchor.planned,
				NAT: t.Wrap || c.outside(l, l.stream(t.Binding)).IsValid(), Roam: l.party.followsProbes(),
			})
		}
	}
}

// passHistory has the ends of a direct route keep the history in our place.
// What they sent to the translator as it was leaving is not to be sent again.
func (c *Call) passHistory(d *sdp.Description, leaving bool) {
	for i := range d.Len() {
		if t := trimsdp.TunnelOf(d.Stream(i)); t.Key != "" && c.anchor.history {
			t.History, t.Fresh = true, t.Fresh || leaving
			trimsdp.SetTunnel(d.Stream(i), t)
		}
	}
}
