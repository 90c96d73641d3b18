package translator

import (
	"bufio"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/internal/probe"
)

func (l *lab) nft(h *nstest.Host, rules string) {
	path := filepath.Join(l.TempDir(), "rules")
	l.check(os.WriteFile(path, []byte(rules+"\n"), 0o600))
	h.Run("nft -f " + path)
}

func TestGatewayAnswersChecksWithoutACall(t *testing.T) {
	eachPath(t, GatewayConfig{}, func(l *lab) {
		for version, pool := range testPool {
			conn, gateway := l.left.UDP(at(1, version, 7000)), pool.Addr().Next()
			for _, asked := range []probe.Check{{Size: 1452}, {Size: probe.SmallestCheck, OtherPort: true}} {
				asked.ID = probe.NewID()
				l.send(conn, netip.AddrPortFrom(gateway, probe.TunnelPort), string(asked.Bytes()))
				want, source := asked, netip.AddrPortFrom(gateway, probe.TunnelPort)
				if want.Reply, want.Mapped = true, at(1, version, 7000); asked.OtherPort {
					source = netip.AddrPortFrom(gateway, probe.OtherPort)
				}
				if from := l.receive(conn, string(want.Bytes())); from != source {
					l.Errorf("the reply came from %v, want %v", from, source)
				}
				l.send(conn, netip.AddrPortFrom(gateway, probe.TunnelPort), string(want.Bytes()))
			}
		}
		l.awaitDrops(l.gateway, "no_binding", 4) // a reply gets none, or two gateways could keep each other busy
	})
}

// tunnelledTraffic starts a connection, and full-sized datagrams both ways, in a tunnel.
func (l *lab) tunnelledTraffic(like Tunnel) (anchored, []*job) {
	a := l.anchor(l.device(l.left), onDevice(TCP, 1, v4, 5201, 1), onDevice(UDP, 1, v4, 5203, 1), onDevice(UDP, 0, v6, 5204, 1))
	a.tunnel(like)
	listener := l.right.Listen(at(2, v4, 5201))
	wildcard := func(port uint16) *net.UDPConn { return l.left.UDP(netip.AddrPortFrom(netip.IPv6Unspecified(), port)) }
	return a, []*job{
		l.echoed(l.left.Dial("tcp", anywhere, a.device.local(0, 0)), listener),
		l.numbered(wildcard(0), a.device.local(1, 0), l.right.UDP(at(2, v4, 5203)), 1350, 20),
		l.numbered(l.right.UDP(at(2, v4, 0)), a.home.local(2, 1), wildcard(5204), 1350, 20),
	}
}

func (a anchored) editTunnels(change func(*Tunnel)) {
	for i := range a.device.Tunnels {
		change(&a.device.Tunnels[i])
	}
}

func TestAMoveNarrowsThePathUnderAConnection(t *testing.T) {
	everyWay(t, GatewayConfig{}, func(l *lab) {
		l.home.Run("ip link set link3 mtu 1280") // at this end only, so the device gets no error
		l.nft(l.right, `table ip whole {
			chain in { type filter hook prerouting priority -500; ip protocol tcp ip frag-off & 0x3fff != 0 drop; }
		}`)
		a, jobs := l.tunnelledTraffic(Tunnel{Wrap: true, History: true, Roam: true})
		for _, version := range []int{v6, v4} {
			l.advance(jobs...)
			a.editTunnels(func(t *Tunnel) { t.PathMTU = 1280 })
			a.useWay(3, version)
			for range 10 { // more than can have been under way
				l.advance(jobs...)
			}
		}
		l.finish(jobs...)
	})
}

func TestAWiderPathNeedsNoNewClaim(t *testing.T) {
	l := newLab(t, GatewayConfig{})
	a, near, far := l.datagrams(Tunnel{Wrap: true, Roam: true})
	text := fmt.Sprintf("%1300d", 1)
	fragmented := func() bool {
		before := l.status(l.gateway).Events["fragmented"]
		l.exchange(near, a.device.local(0, 0), far, text)
		return l.status(l.gateway).Events["fragmented"] > before
	}
	l.exchange(near, a.device.local(0, 0), far, "first")
	claims := func() uint32 {
		l.gateway.mu.RLock()
		defer l.gateway.mu.RUnlock()
		return l.gateway.sessions[a.home.ID].bindings[0].ends[0].tunnel.move
	}
	before := claims()
	for _, size := range []int{1280, 1500} {
		a.editTunnels(func(t *Tunnel) { t.PathMTU = size })
		a.device.apply()
		l.await(fmt.Sprint("the gateway to learn of ", size), func() bool { return fragmented() == (size == 1280) })
	}
	if after := claims(); after != before {
		t.Errorf("the claim went from %d to %d", before, after)
	}
}

func TestTunnelMovesToACarrierAndBack(t *testing.T) {
	eachPath(t, GatewayConfig{}, func(l *lab) {
		a, jobs := l.tunnelledTraffic(Tunnel{Wrap: true, History: true, Roam: true})
		listener, served := l.right.Listen(at(2, v6, 443)), make(chan struct{})
		conn := carrier.Open(l.left.Dial("tcp", anywhere, at(2, v6, 443)), nil)
		stream, err := listener.Accept()
		l.check(err)
		go l.right.Do(func() error {
			defer close(served)
			new(carrier.Relay).Serve(stream, bufio.NewReader(stream), func(a netip.Addr) (netip.AddrPort, bool) {
				return netip.AddrPortFrom(a, probe.TunnelPort), true
			})
			return nil
		})
		l.advance(jobs...)
		l.nft(l.home, `table inet hotel { chain in { type filter hook forward priority 0; iifname link1 meta l4proto udp drop; oifname link1 meta l4proto udp drop; }; }`)
		for _, through := range []carrier.Line{conn, nil} {
			a.editTunnels(func(t *Tunnel) { t.Carrier = through })
			if through == nil {
				l.home.Run("nft delete table inet hotel")
				conn.Close()
			}
			a.device.apply()
			for range 10 {
				l.advance(jobs...)
			}
		}
		l.finish(jobs...)
		<-served
	})
}

// The device sends nothing itself, so only its vigil can find out.
func TestAQuietDeviceFollowsItsNAT(t *testing.T) {
	l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
	natAs := func(outer string) {
		l.nft(l.home, `table ip nat; delete table ip nat; table ip nat {
			chain in { type filter hook prerouting priority -300; iifname link1 udp dport 3478 ip saddr set `+outer+`; }
			chain out { type filter hook postrouting priority 0; ip daddr `+outer+` ip daddr set 10.77.1.2; }
		}`)
	}
	l.home.Run("ip route add 198.51.100.0/24 via 10.77.1.2")
	natAs("198.51.100.1")
	d, claims := l.device(l.left), make(chan Claim, 64)
	d.WatchClaims(func(c Claim) { claims <- c })
	a := l.anchor(d, onDevice(Datagram, 0, v4, 4000, 1))
	a.tunnel(Tunnel{Wrap: true, History: true, Roam: true})
	near, far := l.left.UDP(netip.AddrPortFrom(stable[v4], 4000)), l.right.UDP(at(2, v4, 4000))
	for i, outer := range []string{"198.51.100.1", "198.51.100.2"} {
		if i > 0 {
			natAs(outer)
		}
		start := time.Now()
		l.send(far, a.home.local(0, 1), outer)
		if l.receive(near, outer); time.Since(start) >= keepAlive/2 {
			t.Errorf("it took the keep-alive to find %s", outer)
		}
		l.await("the claim", func() bool {
			return len(claims) > 0 && <-claims == Claim{deviceKey, 0, at(1, v4, 0).Addr(), netip.MustParseAddr(outer), true}
		})
	}
}
