package translator

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/trimplus/trimplus/translator/internal/packet"
)

const (
	maxConnections = 1024 // of one binding
	maxTotal       = 1 << 20

	// The idle times after which a connection is forgotten: RFC 5382 REQ-5 for
	// TCP and RFC 4787 REQ-5 for UDP. A closed one stays for its last retransmissions.
	tcpIdle    = instant(2*time.Hour + 4*time.Minute)
	udpIdle    = instant(5 * time.Minute)
	closedIdle = instant(30 * time.Second)
	// A binding keeps so many connections however idle they are, since either party
	// may be offline for days, and a connection made anew may get another port.
	keptTCP = 256
	keptUDP = 32
	// evictableIdle makes a connection yield its place in a full binding.
	evictableIdle = instant(time.Minute)
	// fullPause is how long a binding without room refuses connections unseen.
	fullPause = instant(100 * time.Millisecond)

	// A remapped port is drawn from the dynamic range of RFC 6335.
	firstDynamicPort = 49152
	remapAttempts    = 128
)

// connection is one client port of a TCP or UDP stream. It follows no TCP state
// but the close, as a translator may join a connection at any point.
type connection struct {
	binding  *binding
	client   uint16 // the port that the client sends from
	port     uint16 // the port that the listener sees
	recorded uint16 // as the kernel's note has it
	// known says that the listener may have seen port. leases has it, by IP version, if it is confined.
	known  bool
	leases [2]lease

	seen     atomic.Int64  // an instant
	finished atomic.Uint32 // a bit for each end that has closed

	cache   cache
	carried uint64 // by the kernel, when last asked
}

const bothFinished = 0b11

func (c *connection) listener() *end { return &c.binding.ends[c.binding.listener] }

func (c *connection) observe(from *end, tcpFlags uint8, now instant) {
	c.seen.Store(int64(now))
	switch {
	case tcpFlags&packet.RST != 0:
		c.finished.Store(bothFinished)
	case tcpFlags&packet.FIN != 0:
		c.finished.Or(1 << from.index)
	case tcpFlags&packet.SYN != 0:
		c.finished.Store(0)
	}
}

func (c *connection) closed() bool { return c.finished.Load() == bothFinished }

// connect opens the connection of a packet whose match opens one.
func (t *table) connect(from *end, flow *packet.Tuple, now instant) *connection {
	b := from.binding
	c := &connection{binding: b, client: flow.Src.Port()}
	if from.listens() {
		c.client, c.known = flow.Dst.Port(), true
	}
	c.port = c.client
	c.seen.Store(int64(now))
	if (len(b.conns) >= maxConnections || t.conns >= maxTotal) && !t.evict(b, now) {
		return nil
	}
	if own := t.sides[b.listener].clientPorts; own != nil {
		var err error
		if c.port, err = own.take(1); err != nil && t.evict(b, now) {
			c.port, err = own.take(1)
		}
		if err != nil {
			return nil
		}
	}
	if space := c.listener().confinement(); space != nil && !t.confine(c, space) && (!t.evict(b, now) || !t.confine(c, space)) {
		b.fullUntil = now + fullPause
		return nil
	}
	return t.enter(c)
}

// enter adds a connection to its binding, or returns nil if it finds no seat.
func (t *table) enter(c *connection) *connection {
	b := c.binding
	if b.conns == nil {
		b.conns = map[uint16]*connection{}
		t.connected[b] = struct{}{}
	}
	b.conns[c.client] = c
	t.conns++
	if !t.seat(c) {
		t.disconnect(c)
		return nil
	}
	return c
}

// evict forgets the connection of b that will be missed least, if any can go.
func (t *table) evict(b *binding, now instant) bool {
	var victim *connection
	for _, c := range b.conns {
		if !c.closed() && !t.idleFor(c, evictableIdle, now) {
			continue
		}
		if victim == nil || c.closed() && !victim.closed() || c.closed() == victim.closed() && c.seen.Load() < victim.seen.Load() {
			victim = c
		}
	}
	if victim == nil {
		b.fullUntil = now + fullPause
		return false
	}
	t.note(packet.ConnectionEvicted)
	t.disconnect(victim)
	return true
}

// idleFor asks the kernel only about a connection that seems idle, so one that
// it carried may linger for twice the limit.
func (t *table) idleFor(c *connection, limit, now instant) bool {
	if now-instant(c.seen.Load()) < limit {
		return false
	}
	var kernel Counters
	t.addCarried(&kernel, &c.cache)
	if carried := kernel.Packets[0] + kernel.Packets[1]; carried != c.carried {
		c.carried = carried
		c.seen.Store(int64(now))
		return false
	}
	return true
}

func (t *table) expireConnections(now instant) {
	for b := range t.connected {
		limit, kept := udpIdle, keptUDP
		if b.kind == TCP {
			limit, kept = tcpIdle, keptTCP
		}
		var idle []*connection
		for _, c := range b.conns {
			switch {
			case c.closed() && t.idleFor(c, closedIdle, now):
				t.disconnect(c)
			case len(b.conns) > kept && t.idleFor(c, limit, now):
				idle = append(idle, c)
			}
		}
		slices.SortFunc(idle, func(x, y *connection) int { return cmp.Compare(x.seen.Load(), y.seen.Load()) })
		for _, c := range idle {
			if len(b.conns) > kept {
				t.disconnect(c)
			}
		}
	}
}

func (t *table) disconnect(c *connection) {
	b := c.binding
	t.unseat(c)
	t.forget(b, &c.cache)
	t.unrecordConnection(c)
	if own := t.sides[b.listener].clientPorts; own != nil {
		own.free(c.port)
	}
	c.leases[0].free()
	c.leases[1].free()
	t.conns--
	if delete(b.conns, c.client); len(b.conns) == 0 {
		b.conns = nil
		delete(t.connected, b)
	}
}

// seat enters a connection where its listener's packets will find it. It keeps
// its port, unless that listener already sees the port for something else.
func (t *table) seat(c *connection) bool {
	e := c.listener()
	if space := e.confinement(); space != nil {
		if !t.confine(c, space) || t.clashes(e, c.port) {
			return false
		}
	} else if t.clashes(e, c.port) {
		t.note(packet.PortRemapped)
		for attempt := 0; t.clashes(e, c.port); attempt++ {
			if attempt == remapAttempts || t.sides[e.index].clientPorts != nil {
				return false
			}
			c.port = uint16(firstDynamicPort + rand.N(1<<16-firstDynamicPort))
		}
	}
	for _, p := range e.paths {
		l := t.listeners[t.listenerKey(e, p)]
		if l.conns == nil {
			l.conns = map[uint16]*connection{}
		}
		l.conns[c.port] = c
	}
	c.known = true
	t.recordConnection(c)
	return true
}

func (t *table) clashes(e *end, port uint16) bool {
	for _, p := range e.paths {
		if t.listeners[t.listenerKey(e, p)].conns[port] != nil {
			return true
		}
		local := netip.AddrPortFrom(p.local.Addr(), port)
		if t.inherited[packet.Tuple{Src: p.remote, Dst: local, Proto: e.binding.kind.proto()}] != nil {
			return true
		}
		if other, rtcp := t.fixedAt(t.socket(e, local)); other != nil && !other.isClient() && other.accepts(p.remote, local, rtcp) {
			return true
		}
	}
	return false
}

func (t *table) unseat(c *connection) {
	e := c.listener()
	for _, p := range e.paths {
		if l := t.listeners[t.listenerKey(e, p)]; l != nil && l.conns[c.port] == c {
			delete(l.conns, c.port)
		}
	}
}
