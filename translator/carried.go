package translator

import (
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator/internal/frame"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

// carriedFrom stands for a Device in the datagrams that a carrier takes, by the IP
// version of the translator. Neither address ever leaves the process.
var carriedFrom = [2]netip.Addr{frame.Sender, netip.MustParseAddr("100::1")}

// carriers has the connections that a Device's tunnels use in place of UDP. Each is
// one more outlet, and one more source of packets.
type carriers struct {
	mu      sync.Mutex
	outlets map[carrier.Line]*outlet
	// port is the tunnels'.
	port atomic.Uint32
}

// carry returns the course to a translator over a carrier, and serves that from now
// until it ends.
func (t *table) carry(conn carrier.Line, from *side, port uint16, to netip.AddrPort) course {
	c := &t.carriers
	c.mu.Lock()
	defer c.mu.Unlock()
	c.port.Store(uint32(port))
	if c.outlets[conn] == nil {
		if c.outlets == nil {
			c.outlets = map[carrier.Line]*outlet{}
		}
		c.outlets[conn] = &outlet{send: func(packets []packet.Packet) int { return sendCarried(conn, packets) }}
		t.hire(&post{from: from, open: func() receiver { return t.receiveCarried(conn) }}, nil)
	}
	return course{src: netip.AddrPortFrom(carriedFrom[version(to.Addr())], port), dst: to, out: c.outlets[conn], mtu: ethernetMTU}
}

func sendCarried(conn carrier.Line, packets []packet.Packet) (failed int) {
	var v packet.View
	for _, p := range packets {
		if v.Parse(p) != packet.None || !conn.Send(carrier.Datagram{Translator: v.Flow.Dst.Addr(), Payload: v.Payload()}) {
			failed++
		}
	}
	return failed
}

// receiveCarried gives each datagram of a carrier the headers that it would have had.
func (t *table) receiveCarried(conn carrier.Line) receiver {
	const largestBatch = 64
	var batch []packet.Packet
	add := func(d carrier.Datagram) {
		to := netip.AddrPortFrom(carriedFrom[version(d.Translator)], uint16(t.carriers.port.Load()))
		batch = append(batch, packet.Datagram(netip.AddrPortFrom(d.Translator, probe.TunnelPort), to, d.Payload))
	}
	return func() ([]packet.Packet, error) {
		t.engine.Counters.Drops[packet.Overflow].Add(conn.Overflows())
		batch = batch[:0]
		select {
		case d := <-conn.Datagrams():
			for add(d); len(batch) < largestBatch && len(conn.Datagrams()) > 0; {
				add(<-conn.Datagrams())
			}
			return batch, nil
		case <-conn.Done():
		case <-t.done:
		}
		t.carriers.mu.Lock()
		defer t.carriers.mu.Unlock()
		delete(t.carriers.outlets, conn)
		return nil, errSourceEnded
	}
}
