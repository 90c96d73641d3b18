package translator

import (
	"errors"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/trimplus/trimplus/buffer"
)

func TestMutedEndHoldsNoBuffer(t *testing.T) {
	// No packet is old enough to expire, so only the muting can empty the buffer.
	eachPath(t, GatewayConfig{Buffer: buffer.Limits{MaxAge: time.Hour}}, func(l *lab) {
		const each = 20
		a, near, far := l.datagrams(Tunnel{History: true})
		l.exchange(near, a.device.local(0, 0), far, "awake")
		l.await("the history to empty", func() bool { return l.status(l.gateway).QueuedBytes == 0 })
		send := func() {
			for range each {
				l.send(far, a.home.local(0, 1), "asleep")
			}
		}
		holdsNothing := func(drops uint64) {
			l.Helper()
			l.awaitDrops(l.gateway, "muted", drops)
			if held := l.status(l.gateway).QueuedBytes; held != 0 {
				l.Fatalf("%d bytes are held for a muted end", held)
			}
		}
		l.cut(func() {
			send()
			l.await("the history to fill", func() bool { return a.home.counters(0).Packets[0] == 1+each })
			a.home.edit(0, func(e *End) { e.Mute = true })
			holdsNothing(each)
			send()
			holdsNothing(2 * each)

			// As behind a NAT whose port is not known, where packets would wait for a probe.
			way := &a.home.Tunnels[0].Ways[0]
			known := way.Remote
			way.Remote = netip.AddrPortFrom(known.Addr(), 0)
			a.home.apply()
			send()
			holdsNothing(3 * each)
			a.home.Tunnels[0].Ways[0].Remote = known
		})
		a.home.edit(0, func(e *End) { e.Mute = false })
		l.exchange(near, a.device.local(0, 0), far, "awake again")
	})
}

func TestICMPErrorIsNoPacketOfAPartys(t *testing.T) {
	eachPath(t, GatewayConfig{}, func(l *lab) {
		c := l.call(l.gateway, between(Datagram, at(1, v4, 4000), at(2, v4, 4000)))
		far := l.right.Dial("udp", at(2, v4, 4000), c.local(0, 1))
		_, err := far.Write([]byte("nobody listens"))
		l.check(err)
		if _, err := far.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNREFUSED) {
			l.Fatalf("want the error that says so, got %v", err)
		}
		if got := c.counters(0).Packets; got != [2]uint64{1, 0} {
			l.Errorf("the packets for each end are %v", got)
		}
	})
}
