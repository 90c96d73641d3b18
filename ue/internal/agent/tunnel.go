package agent

import (
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/trimsdp"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/mediapath"
)

// maxStandby bounds the links whose paths are kept proven.
const maxStandby = 4

// tunnel returns that of stream i. Every stream has one, since the peer may use
// it before we hear so. Whether we do is for the peer's description to say.
func (c *call) tunnel(i int, s *stream) translator.Tunnel {
	peer := s.tunnel
	way, leads := c.way(s)
	t := translator.Tunnel{
		Binding: i, End: network, Key: string(c.key), PeerKey: peer.Key,
		Wrap: peer.NAT || leads || way.carrier != nil, History: peer.History, Fresh: peer.Fresh, Roam: peer.NAT || peer.Roam,
	}
	if peer.Key != "" {
		t.Ways, t.PathMTU, t.Carrier = []translator.Way{way.Way}, way.size, way.carrier
		for _, other := range c.standby(s, way.Link) {
			t.Ways = append(t.Ways, other.Way)
		}
	}
	return t
}

// tunnelWay is a way of a tunnel, with what its path calls for.
type tunnelWay struct {
	translator.Way
	size    int
	carrier carrier.Line
}

// way returns that of a stream's packets, and whether they lead its transfer by
// a probe. When its link dies they do so at once, as even a look at the other
// links has to wait for the kernel to finish with that one.
func (c *call) way(s *stream) (way tunnelWay, leads bool) {
	via := s.access()
	if to := s.ahead; to != nil && !to.gone && to != via && s.tunnel.Roam && c.through(s, to).Remote.IsValid() {
		return c.through(s, to), true
	}
	if via.died {
		if others := c.standby(s, via.link); len(others) > 0 {
			return others[0], true
		}
	}
	return c.through(s, via), false
}

// through returns a stream's way from an access. What is known of the path home says
// nothing of a direct route.
func (c *call) through(s *stream, acc *access) tunnelWay {
	w := tunnelWay{Way: translator.Way{Link: acc.link, Local: acc.addr(), Remote: farEnd(s.tunnel, acc.addr(), acc.toward)}}
	if c.route != control.Anchored || s.tunnel.Key == "" {
		return w
	}
	if w.size = acc.passage.size(); acc.passage.path.Conn != nil {
		w.carrier = acc.passage.path.Conn
		w.Remote = farEnd(s.tunnel, acc.passage.path.Translator.Addr(), func(remote netip.Addr) netip.Addr { return remote })
	}
	return w
}

// farEnd returns where to send a peer's frames: to her address of the IP version of like,
// or else toward her other one.
func farEnd(peer trimsdp.Tunnel, like netip.Addr, toward func(netip.Addr) netip.Addr) netip.AddrPort {
	if at := peer.At(like); at.IsValid() {
		return at
	}
	for _, at := range peer.Addrs {
		if at.IsValid() && toward(at.Addr()).IsValid() {
			return netip.AddrPortFrom(toward(at.Addr()), at.Port())
		}
	}
	return netip.AddrPort{}
}

// standby returns the ways that a probe could move a stream to, the best first.
func (c *call) standby(s *stream, but string) (ways []tunnelWay) {
	if !s.tunnel.Roam {
		return nil
	}
	for _, name := range c.a.ranked() {
		l := c.a.link(name)
		if name == but || !l.addr.IsValid() || len(ways) == maxStandby {
			continue
		}
		w := tunnelWay{Way: translator.Way{Link: name, Local: l.addr, Remote: farEnd(s.tunnel, l.addr, l.toward)}}
		if c.a.home.Known() {
			w.size = mediapath.BaseSize
		}
		if w.Remote.IsValid() {
			ways = append(ways, w)
		}
	}
	return ways
}

// lead sends ahead the streams that a handover is about to direct to an access.
// With nil, those that have not been transferred go back.
func (a *Agent) lead(to *access, req order) {
	for _, c := range a.calls {
		for i, s := range c.streams {
			if s.ahead = nil; c.state == established && s.live && req.takes(c, i) {
				s.ahead = to
			}
		}
	}
}

// takes reports whether a handover is for stream i of a call.
func (o order) takes(c *call, i int) bool {
	return len(o.Streams) == 0 || slices.Contains(o.Streams, i) || c.streams[i].want.gone || c.state == dialing || c.phone != nil
}

// tunnelIn returns the peer's tunnel, less any address that media may not go to.
func (c *call) tunnelIn(m *sdp.Media) trimsdp.Tunnel {
	t := trimsdp.TunnelOf(m)
	for v, addr := range t.Addrs {
		if c.forbidden(addr.Addr()) {
			t.Addrs[v] = netip.AddrPort{}
		}
	}
	return t
}

// offerTunnels adds ours to a description of the streams at an access.
func (c *call) offerTunnels(d *sdp.Description, via *access) {
	for _, granted := range c.granted.Tunnels {
		if m, port := d.Stream(granted.Binding), granted.Local[0].Port(); m != nil && port != 0 {
			s := c.streams[granted.Binding]
			s.claim.described = s.outer(via)
			t := trimsdp.Tunnel{Key: granted.Key, Outer: s.claim.described}
			t.Add(netip.AddrPortFrom(via.addr(), port))
			trimsdp.SetTunnel(m, t)
		}
	}
}
