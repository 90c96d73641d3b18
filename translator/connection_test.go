package translator

import (
	"net/netip"
	"testing"
	"time"
)

func TestPortsOutlastADayOfSilence(t *testing.T) {
	l := newLab(t, GatewayConfig{})
	d := l.device(l.left)
	a := l.anchor(d, onDevice(TCP, 1, v4, 22, 1), onDevice(UDP, 1, v4, 53, 1))
	listener, server := l.right.Listen(at(2, v4, 22)), l.right.UDP(at(2, v4, 53))
	client := l.left.UDP(netip.AddrPortFrom(stable[v4], 0))
	ssh := l.echoed(l.left.Dial("tcp", anywhere, a.device.local(0, 0)), listener)
	before := l.exchange(client, a.device.local(1, 0), server, "evening")
	l.advance(ssh)
	for range 2 { // the first look may only find that the kernel has carried packets
		for _, tb := range []*table{d.table, l.gateway.table} {
			tb.mu.Lock()
			for b := range tb.connected {
				for _, c := range b.conns {
					c.seen.Add(-int64(24 * time.Hour))
				}
			}
			tb.expireConnections(tb.instant(time.Now()))
			tb.mu.Unlock()
		}
	}
	l.send(server, before, "the listener speaks first")
	l.receive(client, "the listener speaks first")
	if after := l.exchange(client, a.device.local(1, 0), server, "morning"); after != before {
		t.Errorf("the far end saw %v, and now sees %v", before, after)
	}
	l.advance(ssh)
	l.finish(ssh)
}
