package translator

import (
	"fmt"
	"net/netip"
)

// A listener usually sees the client's own port. That will not do where other
// ports than the pool's belong to the host, or are not forwarded by a router.
// There each connection leases a port from the pool's range.

// confinement returns the ports from which the connections to a listener must
// take theirs, or nil. Inside frames any port will do.
func (e *end) confinement() *poolPorts {
	space, _ := e.leases[version(e.Local.Addr())].space.(*poolPorts)
	framed := e.tunnel != nil && (e.tunnel.Wrap || e.tunnel.History)
	if space == nil || framed || !e.Confine && space.host == nil {
		return nil
	}
	return space
}

// confine gives a connection a lease for the port that its listener sees. One
// that the listener knows already keeps its number if it can.
func (t *table) confine(c *connection, space *poolPorts) bool {
	l := &c.leases[version(space.addr)]
	if l.space == space && l.port == c.port {
		return true
	}
	b, port := c.binding, c.port
	memo := connectionMemo{bindingKey{b.session.key, b.id}, c.client}.String()
	if !c.known || t.clashes(c.listener(), port) || space.claimFor(port, memo) != nil {
		// The same choice at a standby or a successor spares most connections a change of port.
		preferred := keyOf(memo)
		var err error
		if port, err = space.takeFor(preferred, memo); err != nil {
			return false
		}
	}
	l.free()
	*l, c.port = lease{space, port, 1}, port
	return true
}

type bindingKey struct {
	session uint64
	id      int
}

// connectionMemo stays with a port of the host, so that the next process can give
// it to the same connection. The TUN path has no other notes.
type connectionMemo struct {
	bindingKey
	client uint16
}

const memoFormat = "session %x binding %d client %d"

func (m connectionMemo) String() string { return fmt.Sprintf(memoFormat, m.session, m.id, m.client) }

// remembered has, by the client's port, those that a former process showed to a listener.
type remembered map[bindingKey]map[uint16]uint16

func parseMemos(memos map[netip.AddrPort]string) remembered {
	all := remembered{}
	for at, text := range memos {
		var m connectionMemo
		if _, err := fmt.Sscanf(text, memoFormat, &m.session, &m.id, &m.client); err != nil {
			continue
		}
		if all[m.bindingKey] == nil {
			all[m.bindingKey] = map[uint16]uint16{}
		}
		all[m.bindingKey][m.client] = at.Port()
	}
	return all
}

// reconnect enters the connections that a former process had for a binding, so
// that the listener may be the first to speak.
func (t *table) reconnect(b *binding, now instant) {
	key := bindingKey{b.session.key, b.id}
	for client, port := range t.remembered[key] {
		if b.kind.connects() && b.conns[client] == nil {
			c := &connection{binding: b, client: client, port: port, known: true}
			c.seen.Store(int64(now))
			t.enter(c)
		}
	}
	delete(t.remembered, key)
}

// forgetMemos reports whether no session of a former process is awaited any more.
func (t *table) forgetMemos() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.unclaimed) == 0 {
		t.remembered = nil
	}
	return len(t.unclaimed) == 0
}
