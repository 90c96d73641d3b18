package cluster

import (
	"net/netip"

	"github.com/trimplus/trimplus/internal/sipstack"
)

// SentBy returns the address by which a flow's peer knows its listener, which may
// be that of another node, with a public address of its own.
func (n *Node) SentBy(f sipstack.Flow) netip.AddrPort {
	shown := n.Advertised.To(f, f.Local)
	if !n.Shared() || shown != f.Local || f.Realm != 0 || n.Advertised.Inside(f) {
		return shown
	}
	for _, p := range *n.peers.Load() {
		if p.listens(f) {
			return netip.AddrPortFrom(p.public(f.Local.Addr()), f.Local.Port())
		}
	}
	return shown
}

// public returns an address of the peer's as the outside knows it.
func (p peer) public(own netip.Addr) netip.Addr {
	for _, pair := range p.Advertised {
		if pair.Own == own {
			return pair.Public
		}
	}
	return own
}
