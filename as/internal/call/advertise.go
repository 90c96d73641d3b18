package call

import (
	"net/netip"

	"github.com/trimplus/trimplus/internal/sdp"
)

// Readvertise has each call tell its parties of a new public address.
func (t *Table) Readvertise() {
	for _, c := range t.All() {
		c.loop.Post(func() { c.unsettled = true })
	}
}

// shown returns an address of the translator's as a leg's peer is to be told it.
func (c *Call) shown(l *leg, own netip.AddrPort) netip.AddrPort {
	if c.env.Advertised == nil {
		return own
	}
	return c.env.Advertised.Shown(own, c.inside(l))
}

// inside reports whether the media of a leg's peer is on our side of the NAT. A
// proxy on our network may speak for a device beyond it, so her description has
// the last word.
func (c *Call) inside(l *leg) bool {
	if l.Flow.Realm != 0 || !c.env.Advertised.Inside(l.Flow) {
		return false
	}
	for i := range c.anchor.streams {
		m := l.stream(i)
		if m == nil {
			continue
		}
		host := m.Addr.Addr()
		if host.IsUnspecified() { // on hold she stays where she was
			host = c.anchor.end(i, l.party.side).Remote.Addr()
		}
		if host.IsValid() {
			return c.env.Advertised.Local(host)
		}
	}
	return !l.party.trusted && len(l.Routes) == 0
}

// unshown returns where the translator sends what a peer wants at an address. Media
// for our own advertised address, in a call that passes here twice, stays on the host.
func (c *Call) unshown(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(c.env.Advertised.Pooled(a.Addr()), a.Port())
}

// ours reports whether an address is our host's, a translator's or a pool's.
func (c *Call) ours(a netip.Addr) bool { return c.env.OnHost(a) || c.inPool(a) }

// atPool reports whether a stream's address can be that of a binding in a realm.
// Where the pool shares the address with a host, only the pool's ports count.
func (c *Call) atPool(a netip.AddrPort, realm uint8) bool {
	own := c.unshown(a).Addr()
	shared := c.env.OnHost(own) || own != a.Addr()
	return c.env.Realms[realm].pools(own) &&
		(!shared || a.Port() == sdp.DiscardPort || c.env.Ports[0] <= a.Port() && a.Port() <= c.env.Ports[1])
}
