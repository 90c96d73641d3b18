package translator

import (
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

// socket is one of our own transport addresses, in a form that is quick to hash.
type socket struct {
	addr  [16]byte
	port  uint16
	proto packet.Proto
	realm uint8 // and, in the lowest bit, the IP version
}

func socketOf(a netip.AddrPort, proto packet.Proto, realm uint8) socket {
	return socket{a.Addr().As16(), a.Port(), proto, realm<<1 | uint8(version(a.Addr()))}
}

func (t *table) socket(e *end, local netip.AddrPort) socket {
	return socketOf(local, e.binding.kind.proto(), t.sides[e.index].realm)
}

// listenerKey names a listener as seen from one of our addresses. Our port is
// no part of it, for that is the client's.
type listenerKey struct {
	local socket
	addr  [16]byte
	port  uint16
}

func listenerKeyOf(local socket, remote netip.AddrPort) listenerKey {
	local.port = 0
	return listenerKey{local, remote.Addr().As16(), remote.Port()}
}

// listeners is all that goes to one listener from one address. It has several
// ends when several calls go to the same server.
type listeners struct {
	ends  []*end
	conns map[uint16]*connection // by the port that the listener sees
}

// match says whose a packet is.
type match struct {
	from *end
	conn *connection
	rtcp bool
	// unwrapped says that it came in a frame, and again that it has been sent before.
	unwrapped, again bool
	// kept is the number of datagrams that it made, once it is in a history, and
	// mark that of the first.
	kept uint16
	mark probe.Mark
}

// opens reports whether the packet is the first of a connection.
func (m match) opens() bool { return m.conn == nil && m.from.binding.kind.connects() }

func (m match) muted() bool { return m.from.peer().Mute && !m.rtcp }

// classify finds the end that a flow comes from. With WrongSource, from is the
// end whose port the packet was sent to.
func (t *table) classify(flow *packet.Tuple, realm uint8) (match, packet.Reason) {
	at := socketOf(flow.Dst, flow.Proto, realm)
	e, rtcp := t.fixedAt(at)
	accepted := e != nil && e.accepts(flow.Src, flow.Dst, rtcp)
	if accepted && !e.isClient() {
		return match{from: e, rtcp: rtcp}, packet.None
	}
	// Our port may be a client's, kept end to end, and by chance also some Local.
	// The listener's address and port then say more than a client's address does.
	why := packet.NoBinding
	for _, port := range [...]uint16{flow.Src.Port(), 0} {
		l := t.listeners[listenerKeyOf(at, netip.AddrPortFrom(flow.Src.Addr(), port))]
		if l == nil {
			continue
		}
		if c := l.conns[at.port]; c != nil {
			return match{from: c.listener(), conn: c}, packet.None
		}
		// A translator that joins a connection may hear the listener first.
		switch only := l.ends[0]; {
		case t.sides[only.index].clientPorts != nil, only.confinement() != nil: // there, our port says nothing of the client's
		case len(l.ends) > 1:
			why = packet.Ambiguous
		case only.binding.conns[at.port] == nil && at.port != 0:
			return match{from: only}, packet.None
		}
	}
	switch {
	case accepted && flow.Src.Port() != 0:
		return match{from: e, conn: e.binding.conns[flow.Src.Port()]}, packet.None
	case e != nil:
		return match{from: e}, packet.WrongSource
	}
	return match{}, why
}

// fixedAt returns the end that owns a port, and whether the port is its RTCP's.
func (t *table) fixedAt(at socket) (e *end, rtcp bool) {
	if e := t.fixed[at]; e != nil || at.port%2 == 0 {
		return e, false
	}
	at.port--
	if e := t.fixed[at]; e != nil && e.binding.kind == RTP {
		return e, true
	}
	return nil, false
}

func (t *table) index(b *binding) {
	for i := range b.ends {
		e := &b.ends[i]
		if e.listens() {
			t.indexListener(e)
			continue
		}
		for _, p := range e.paths {
			if at := t.socket(e, p.local); t.fixed[at] == nil { // a path in its grace displaces nobody
				t.fixed[at] = e
			}
		}
		t.fixed[t.socket(e, e.Local)] = e
	}
}

func (t *table) indexListener(e *end) {
	for _, p := range e.paths {
		key := t.listenerKey(e, p)
		l := t.listeners[key]
		if l == nil {
			l = &listeners{}
			t.listeners[key] = l
		}
		if !slices.Contains(l.ends, e) {
			l.ends = append(l.ends, e)
		}
	}
	for _, c := range e.binding.conns {
		if !t.seat(c) {
			t.disconnect(c)
		}
	}
}

func (t *table) listenerKey(e *end, p path) listenerKey {
	return listenerKeyOf(t.socket(e, p.local), p.remote)
}

func (t *table) unindex(b *binding) {
	for _, c := range b.conns {
		t.unseat(c)
	}
	for i := range b.ends {
		e := &b.ends[i]
		unfix := func(local netip.AddrPort) {
			if at := t.socket(e, local); t.fixed[at] == e {
				limit.Delete(&t.fixed, at)
			}
		}
		unfix(e.Local)
		for _, p := range e.paths {
			unfix(p.local)
			key := t.listenerKey(e, p)
			if l := t.listeners[key]; l != nil {
				if l.ends = slices.DeleteFunc(l.ends, func(other *end) bool { return other == e }); len(l.ends) == 0 {
					delete(t.listeners, key)
				}
			}
		}
	}
}
