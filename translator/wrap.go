package translator

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator/internal/frame"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

const (
	// frameOverhead is what a frame adds to its packet, under an IPv6 header.
	frameOverhead = 40 + 8 + frame.Len
	// outage is the silence after which a gap in the marks is waited for. Without
	// one it is ordinary loss, which must not hold up the packets behind it.
	outage = instant(100 * time.Millisecond)
	// handBack is how long a party's packets stay out of the kernel after her last
	// frame, which they could otherwise overtake.
	handBack = instant(time.Second)
	longAgo  = -instant(time.Hour)
)

// route gives a packet the form that it has in a frame.
func (tn *tunnel) route(m match) packet.Route {
	var src, dst uint16 = frame.Port, frame.Port
	switch {
	case m.rtcp:
		src, dst = frame.RTCPPort, frame.RTCPPort
	case tn.end.listens():
		src = m.conn.port
	case tn.end.isClient():
		dst = m.conn.client
	}
	mtu := min(deviceMTU, cmp.Or(tn.via.mtu, ethernetMTU)-frameOverhead)
	r := packet.Route{
		Src: netip.AddrPortFrom(frame.Sender, src), Dst: netip.AddrPortFrom(frame.Receiver, dst),
		MTU: mtu, MSS: uint16(clampedMSS - (deviceMTU - mtu)), Split: true,
	}
	if m.unwrapped && !tn.onDevice {
		r.Hops = -1 // the kernel has aged only the frame
	}
	return r
}

// wrap puts in frames the packets of f.out from an index on. The fragments of a
// datagram share its mark.
func (f *forwarder) wrap(tn *tunnel, from int, h frame.Header) {
	for i := from; i < len(f.out.Packets); i++ {
		header, ends := h.Bytes(), !f.out.Packets[i].MoreFragments()
		f.out.Packets[i] = f.out.Enclose(tn.via.src, tn.via.dst, header[:], f.out.Packets[i])
		if ends && h.Mark.Origin != 0 {
			h.Mark.Number++
			h.First = false
		}
	}
}

// reply sends the ICMP errors in f.out back the way that a packet came.
func (f *forwarder) reply(m match) {
	via, replies := m.from.out, f.out.Replies
	if tn := m.from.tunnel; m.unwrapped {
		if tn == nil || tn.via.out == nil {
			return
		}
		header := frame.Header{To: tn.peerID}.Bytes()
		for i, p := range replies {
			replies[i] = f.out.Enclose(tn.via.src, tn.via.dst, header[:], p)
		}
		via = tn.via.out
	}
	if via != nil {
		f.transmit(via, replies)
	}
}

// tunnelled takes the datagram in f.view if it is for a tunnel. The kernel may
// have merged several.
func (f *forwarder) tunnelled(from *side) (taken bool) {
	v := &f.view
	if len(f.tunnels) == 0 && from.roams || from.tunnelPort == nil || v.Kind != packet.Data || v.Flow.Proto != packet.UDP ||
		!from.roams && v.Flow.Dst.Port() != gatewayTunnelPort {
		return false
	}
	outer, rest := v.Flow, v.Payload()
	for size := cmp.Or(int(v.Offload.SegmentSize), len(rest)); len(rest) > 0; {
		n := min(size, len(rest))
		data := rest[:n:n]
		rest = rest[n:]
		if h, ok := frame.Parse(data); ok && f.tunnelAt(h.To, outer.Dst) != nil {
			f.unwrap(f.tunnels[h.To], outer.Src.Addr(), h, data[frame.Len:])
		} else if !f.checked(from, outer, data) && !f.probed(outer, data) {
			if !taken {
				return false
			}
			f.drop(nil, packet.NoBinding)
		}
		taken = true
	}
	return taken
}

// tunnelAt returns the tunnel of an ID, if it receives at an address.
func (t *table) tunnelAt(id uint64, at netip.AddrPort) *tunnel {
	if tn := t.tunnels[id]; tn != nil {
		if local := tn.Local[version(at.Addr())]; local == at || tn.onDevice && local.Port() == at.Port() {
			return tn
		}
	}
	return nil
}

// unwrap forwards the packet of a frame.
func (f *forwarder) unwrap(tn *tunnel, src netip.Addr, h frame.Header, inner []byte) {
	v, now := &f.view, f.instant(f.now)
	if !tn.accepts(src, now) {
		f.drop(tn.end, packet.WrongSource)
		return
	}
	if !f.awaited(tn, h, now) {
		return
	}
	why := f.parse(packet.Packet{Buf: inner})
	if why == packet.None && v.Kind == packet.Fragment {
		var whole bool
		v.Scope = tn.id + uint64(h.Mark.Number)
		if whole, why = f.engine.Collect(v, f.now); !whole && why == packet.None {
			return
		}
		if whole && v.Flow.Proto == packet.TCP {
			why = v.Reassemble()
		}
	}
	if why == packet.None && h.Mark.Origin != 0 {
		var fresh bool
		if f.amongQueues(func() { fresh = tn.ledger.Add(h.Mark) }); !fresh {
			return
		}
	}
	var m match
	if why == packet.None {
		tn.heard.Store(int64(now))
		m, why = f.classifyInner(tn, v)
	}
	for why == packet.None && m.opens() {
		f.exclusively(func() {
			if m, why = f.classifyInner(tn, v); why == packet.None && m.opens() && f.connect(m.from, &v.Flow, now) == nil {
				why = packet.ConnectionLimit
			}
		})
		if why == packet.None {
			m, why = f.classifyInner(tn, v)
		}
	}
	if why != packet.None {
		f.drop(tn.end, why)
		return
	}
	m.unwrapped, m.mark = true, h.Mark
	f.pass(m)
}

// awaited reports whether a frame is neither a duplicate nor ahead of what an
// outage has lost. The sender's next probe finds that out, and she goes back.
func (f *forwarder) awaited(tn *tunnel, h frame.Header, now instant) bool {
	if h.Mark.Origin == 0 {
		return true
	}
	f.queueing.Lock()
	defer f.queueing.Unlock()
	switch {
	case tn.ledger.Has(h.Mark):
		f.note(packet.DuplicateRemoved)
	case !h.First && tn.ledger.Skips(h.Mark) && now-instant(tn.heard.Load()) > outage:
		f.note(packet.ReplayAwaited)
	default:
		return true
	}
	return false
}

// classifyInner is classify for a packet whose end is known.
func (t *table) classifyInner(tn *tunnel, v *packet.View) (match, packet.Reason) {
	e, b := tn.end, tn.end.binding
	m, port := match{from: e}, v.Flow.Src.Port()
	switch {
	case e.tunnel != tn || v.Flow.Proto != b.kind.proto() || !v.Flow.Src.Addr().Is4():
		return m, packet.NoBinding
	case !b.kind.connects():
		m.rtcp = b.kind == RTP && port == frame.RTCPPort
		return m, packet.None
	case e.isClient():
		m.conn = b.conns[port]
	default:
		port = v.Flow.Dst.Port()
		if m.conn = t.seenAs(e, port); m.conn == nil && (tn.onDevice || b.conns[port] != nil) {
			return m, packet.NoBinding
		}
	}
	switch {
	case m.conn != nil:
	case port == 0 || v.Kind == packet.Error:
		return m, packet.NoBinding
	case t.instant(time.Now()) < b.fullUntil:
		return m, packet.ConnectionLimit
	}
	return m, packet.None
}

// seenAs returns the connection that a listener knows by a port.
func (t *table) seenAs(listener *end, port uint16) *connection {
	b := listener.binding
	if c := b.conns[port]; c != nil && c.port == port {
		return c
	}
	for _, p := range listener.paths {
		if c := t.listeners[t.listenerKey(listener, p)].conns[port]; c != nil && c.binding == b {
			return c
		}
	}
	for _, c := range b.conns {
		if c.port == port {
			return c
		}
	}
	return nil
}

// offloadable reports whether the kernel may carry a match's packets.
func (t *table) offloadable(m match) bool {
	tn := m.from.tunnel
	return m.tap() == nil && !m.unwrapped && !m.from.peer().wraps() && (tn == nil || t.instant(time.Now())-instant(tn.heard.Load()) > handBack)
}

func (tn *tunnel) keyOf(reply bool) probe.Key {
	switch {
	case tn == nil:
		return ""
	case reply:
		return probe.Key(tn.PeerKey)
	}
	return probe.Key(tn.Key)
}
