package translator

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/trimplus/trimplus/translator/internal/frame"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

const (
	ethernetMTU = 1500
	// clampedMSS keeps a segment within that after a move to IPv6, with 80 bytes
	// to spare for UDP encapsulation and the access network's own tunnels.
	clampedMSS = 1360
	// busyBatch is the size from which a batch is worth merging. Below it we keep
	// up anyway, and packets leave as they came.
	busyBatch = 8
)

// outlet is a way out of the translator.
type outlet struct {
	send     func([]packet.Packet) (failed int)
	hops     int
	mtu      int
	offloads packet.Offloads
}

// forwarder moves packets for one goroutine. A packet travels:
//
//	parse ─► collect fragments ─► classify ─┬─► rewrite ─► outlet
//	                                ▲  │    │      ▲
//	                   a generation │  ▼    ▼      │ the pacer
//	                                room    queue ─┘
type forwarder struct {
	*table
	duty
	now  time.Time
	view packet.View
	out  packet.Output
	via  *outlet // of the packets in out

	sentPackets, sentBytes uint64 // since the last flush
}

func (f *forwarder) forwardAll(from *side, batch []packet.Packet) {
	for i := 0; i < len(batch) && f.kernel != nil; i++ {
		f.gates = append(f.gates, f.kernel.GateOf(batch[i].Bytes()))
	}
	f.rest = batch
	f.forwardRest(from)
}

func (f *forwarder) forwardRest(from *side) {
	f.now = time.Now()
	f.lock()
	defer f.unlock()
	for len(f.rest) > 0 {
		p := f.rest[0]
		f.rest, f.inHand = f.rest[1:], 1
		f.forward(from, p)
	}
	f.inHand = 0
	f.flush()
	for _, gate := range f.gates {
		gate.Finish()
	}
	f.gates = f.gates[:0]
}

func (f *forwarder) parse(p packet.Packet) packet.Reason {
	f.stepOut()
	why := f.view.Parse(p)
	f.stepIn()
	return why
}

func (f *forwarder) rewrite(route *packet.Route) packet.Reason {
	f.stepOut()
	why := f.engine.Rewrite(&f.view, route, f.now, &f.out)
	f.stepIn()
	return why
}

func (f *forwarder) forward(from *side, p packet.Packet) {
	if b := p.Bytes(); len(b) >= 40 && b[0]>>4 == 6 && b[24] == 0xff {
		return // the kernel's own multicast, which greets every new IPv6 interface
	}
	v := &f.view
	why := f.parse(p)
	if why == packet.None && v.Kind == packet.Fragment {
		var whole bool
		if whole, why = f.engine.Collect(v, f.now); !whole && why == packet.None {
			return
		}
	}
	if why != packet.None {
		f.drop(nil, why)
		return
	}
	if len(f.inherited) > 0 && f.passInherited(from) || f.tunnelled(from) {
		return
	}
	m, why := f.classify(&v.Flow, from.realm)
	if why == packet.WrongSource && f.mayLatch(m.from, v, f.now) {
		f.exclusively(func() { f.latchOn(v, from, f.now) })
		m, why = f.classify(&v.Flow, from.realm)
	}
	for why == packet.None && m.opens() {
		if why = f.open(m, from); why == packet.None {
			m, why = f.classify(&v.Flow, from.realm)
		}
	}
	if why != packet.None {
		if m.from != nil && !m.from.binding.kind.connects() { // the port is the session's alone
			m.tap().arrived(v)
		}
		f.turnAway(v, from, m, why, f.now)
		return
	}
	f.pass(m)
}

// pass queues or sends the packet in f.view.
func (f *forwarder) pass(m match) {
	v := &f.view
	m.tap().arrived(v)
	if m.conn != nil && v.Kind == packet.Data {
		m.conn.observe(m.from, v.TCPFlags(), f.instant(f.now))
	}
	if to := m.from.peer(); to.queue != nil {
		f.enqueue(queued{v.Clone(), m}, f.now)
		return
	}
	f.send(m)
}

// open opens a connection. The caller must then classify its packet again.
func (f *forwarder) open(m match, from *side) packet.Reason {
	if f.view.Kind == packet.Error {
		return packet.NoBinding
	}
	if f.instant(f.now) < m.from.binding.fullUntil {
		return packet.ConnectionLimit
	}
	var why packet.Reason
	f.exclusively(func() { _, why = f.admit(&f.view, from, f.now) })
	if why == packet.ConnectionLimit {
		return why
	}
	return packet.None
}

// exclusively trades the read lock for the write lock while change runs.
func (f *forwarder) exclusively(change func()) {
	f.flush()
	f.mu.RUnlock()
	defer f.mu.RLock()
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

// admit classifies a packet and opens its connection. It needs the write lock.
func (t *table) admit(v *packet.View, from *side, now time.Time) (match, packet.Reason) {
	m, why := t.classify(&v.Flow, from.realm)
	if why != packet.None || !m.opens() {
		return m, why
	}
	if v.Kind == packet.Error {
		return m, packet.NoBinding
	}
	if m.conn = t.connect(m.from, &v.Flow, t.instant(now)); m.conn == nil {
		return m, packet.ConnectionLimit
	}
	return m, packet.None
}

// route says where a matched packet goes at this moment.
func (t *table) route(m match, flow *packet.Tuple) (r packet.Route, ok bool) {
	to := m.from.peer()
	if to.wraps() {
		return to.tunnel.route(m), to.tunnel.via.out != nil
	}
	if !to.named() || to.out == nil {
		return r, false
	}
	r = packet.Route{
		Src: to.Local, Dst: to.Remote,
		Hops: to.out.hops, MTU: to.out.mtu, MSS: clampedMSS, Offloads: to.out.offloads,
	}
	if m.unwrapped {
		r.Hops = 0 // the kernel forwards it only on its way out
	}
	switch {
	case m.rtcp:
		r.Src, r.Dst = above(to.Local), to.rtcp()
	case to.listens():
		r.Src = netip.AddrPortFrom(r.Src.Addr(), m.conn.port)
	case to.isClient():
		r.Dst = netip.AddrPortFrom(r.Dst.Addr(), m.conn.client)
	}
	// Told that a full datagram no longer fits under an IPv6 header, a sender has
	// lost all that it had in flight, and many programs give up. Where the cause is
	// a move, or the stream is some program's and not media, we fragment instead.
	if !t.literal && flow.Proto == packet.UDP && flow.Src.Addr().Is4() && r.Dst.Addr().Is6() && (to.grew || to.binding.kind == UDP) {
		r.IgnoreDF, r.MTU = true, cmp.Or(r.MTU, ethernetMTU)
	}
	return r, to.reaches(r.Dst.Addr())
}

// send rewrites the packet in f.view. It leaves with the next flush.
func (f *forwarder) send(m match) {
	if m.muted() {
		f.drop(m.from, packet.Muted)
		return
	}
	route, ok := f.route(m, &f.view.Flow)
	if !ok {
		f.drop(m.from, packet.NoRemote)
		return
	}
	to := m.from.peer()
	if f.kernel != nil && to.queue == nil && f.view.Kind == packet.Data && f.offloadable(m) {
		f.learn(m, &f.view.Flow, &route)
	}
	via, wraps := to.out, to.wraps()
	var original packet.Packet
	if wraps {
		if via = to.tunnel.via.out; to.tunnel.History {
			original = f.view.Clone()
		}
	}
	f.aim(via)
	first := len(f.out.Packets)
	packets, bytes := uint64(f.view.Segments()), uint64(len(f.view.Bytes()))
	isError := f.view.Kind == packet.Error
	why := f.rewrite(&route)
	if len(f.out.Replies) > 0 {
		f.reply(m)
	}
	f.out.Replies = f.out.Replies[:0]
	if why != packet.None {
		f.drop(m.from, why)
		return
	}
	m.tap().sent(f.out.Packets[first:])
	if original.Buf != nil {
		f.wrap(to.tunnel, first, f.keep(to.tunnel, original, m, int(packets)))
	} else if wraps {
		f.wrap(to.tunnel, first, frame.Header{To: to.tunnel.peerID})
	}
	if m.again {
		f.note(packet.Replayed)
		return
	}
	if !isError { // a router's report that a party is gone must not pass for a packet of hers
		to.packets.Add(packets)
		to.bytes.Add(bytes)
	}
	f.sentPackets += packets
	f.sentBytes += bytes
}

// aim sends off what is bound for another outlet.
func (f *forwarder) aim(via *outlet) {
	if via != f.via {
		f.flush()
		f.via = via
	}
}

func (f *forwarder) flush() {
	if len(f.out.Packets) > 0 {
		f.packets.Add(f.sentPackets)
		f.bytes.Add(f.sentBytes)
		f.sending, f.sentPackets, f.sentBytes = f.sentPackets, 0, 0
		f.stepOut()
		if len(f.out.Packets) >= busyBatch {
			f.out.Coalesce(f.via.offloads)
		}
		f.transmit(f.via, f.out.Packets)
		f.stepIn()
		f.sending = 0
	}
	f.out.Reset()
}

func (t *table) transmit(via *outlet, packets []packet.Packet) {
	if failed := via.send(packets); failed > 0 {
		t.engine.Counters.Drops[packet.SendFailed].Add(uint64(failed))
	}
}
