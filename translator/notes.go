package translator

import (
	"hash/fnv"
	"net/netip"
	"time"

	"github.com/trimplus/trimplus/translator/internal/fastpath"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

// A lasting Gateway notes in the kernel what its successor could not learn from
// the owner of a session in time, or at all. These are the topics of the notes.
const (
	// aboutPorts has the generation, and the leases of both ends.
	aboutPorts uint16 = iota
	// aboutLatch is indexed by end, and has the latch's named, remote and rtcp.
	aboutLatch
	// aboutCourse is indexed by end. It has a tunnel's move and the MTU of its
	// claimed course, and then where signalling put the party, src and dst.
	aboutCourse
	// aboutConnection is indexed by the client's port, and has the one that the listener sees.
	aboutConnection
)

// keyOf stands for a name in the kernel, in every process alike.
func keyOf(name string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(name)) // never fails
	return h.Sum64()
}

func (b *binding) subject(topic, index uint16) fastpath.Subject {
	return fastpath.Subject{Session: b.session.key, Binding: uint32(b.id), Topic: topic, Index: index}
}

func (t *table) write(s fastpath.Subject, c fastpath.Content) {
	if t.kernel.Write(fastpath.Note{Subject: s, Content: c}) != nil {
		t.note(packet.KernelTableFull)
	}
}

func content(number uint64, places ...netip.AddrPort) fastpath.Content {
	c := fastpath.Content{Number: number}
	for i, at := range places {
		c.Places[i] = fastpath.PlaceOf(at, 1)
	}
	return c
}

// record brings the notes of a binding up to date, but for its connections.
func (t *table) record(b *binding) {
	if !t.kernel.Lasting() {
		return
	}
	for i := range b.ends {
		e := &b.ends[i]
		t.unrecordEnd(e)
		if l := e.latch; l != nil {
			e.recorded = true
			t.write(b.subject(aboutLatch, uint16(i)), content(0, l.named, l.remote, l.rtcp))
		}
		if tn := e.tunnel; tn != nil && tn.claimed.out != nil {
			e.recorded = true
			t.write(b.subject(aboutCourse, uint16(i)), content(uint64(tn.move)<<32|uint64(tn.claimed.mtu), tn.named(), tn.claimed.src, tn.claimed.dst))
		}
	}
	// An embedded owner needs no fence, and her ports only for the flows that use them.
	if !t.embedded || !b.noted && (b.written || !b.ends[0].unknown() && !b.ends[1].unknown()) {
		t.recordPorts(b)
	}
}

// unknown reports whether no packet can go to the party or come from her, as before her answer.
func (e *end) unknown() bool {
	return !e.named() && len(e.paths) == 0 && e.Learn == 0 && e.tunnel == nil
}

func (t *table) recordPorts(b *binding) {
	ports := fastpath.Content{Number: b.session.generation}
	for i := range b.ends {
		for v, l := range b.ends[i].leases {
			if space, ok := l.space.(*poolPorts); ok {
				ports.Places[2*i+v] = fastpath.PlaceOf(netip.AddrPortFrom(space.addr, l.port), int(l.width))
			}
		}
	}
	t.write(b.subject(aboutPorts, 0), ports)
	b.written, b.noted = true, true
}

func (t *table) unrecord(b *binding) {
	t.unrecordEnd(&b.ends[0])
	t.unrecordEnd(&b.ends[1])
	if b.written {
		t.kernel.Erase(b.subject(aboutPorts, 0))
	}
}

func (t *table) unrecordEnd(e *end) {
	if e.recorded {
		e.recorded = false
		t.kernel.Erase(e.binding.subject(aboutLatch, uint16(e.index)))
		t.kernel.Erase(e.binding.subject(aboutCourse, uint16(e.index)))
	}
}

func (t *table) recordConnection(c *connection) {
	if t.kernel.Lasting() && c.recorded != c.port {
		c.recorded = c.port
		t.write(c.binding.subject(aboutConnection, c.client), content(uint64(c.port)))
	}
}

func (t *table) unrecordConnection(c *connection) {
	if c.recorded != 0 {
		t.kernel.Erase(c.binding.subject(aboutConnection, c.client))
	}
}

// recall puts back into a binding what a note says, if that still fits it.
func (t *table) recall(b *binding, n fastpath.Note, now time.Time) {
	e, at := &b.ends[n.Index%2], n.Places
	switch n.Topic {
	case aboutPorts:
		for i := range b.ends {
			b.ends[i].grew = at[2*i].Width > 0 && b.ends[i].Local.Addr().Is6()
		}
	case aboutLatch:
		e.latch = &latch{named: at[0].First(), remote: at[1].First(), rtcp: at[2].First()}
		e.restoreLatch()
		t.unindex(b)
		t.repath(e, now)
		t.index(b)
	case aboutCourse:
		if tn := e.tunnel; tn != nil && tn.named() == at[0].First() && t.tunnelAt(tn.id, at[1].First()) != nil {
			tn.move, tn.claimed = uint32(n.Number>>32), course{at[1].First(), at[2].First(), e.out, int(uint32(n.Number))}
			t.steer(tn, now)
			t.settleHold(e)
		}
	case aboutConnection:
		if b.kind.connects() {
			c := &connection{binding: b, client: n.Index, port: uint16(n.Number), known: true}
			c.seen.Store(int64(t.instant(now)))
			t.enter(c)
		}
	}
}
