package translator

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

// own is the home host's addresses on link1, by version.
var own = [2]netip.Addr{netip.MustParseAddr("10.77.1.1"), netip.MustParseAddr("fd77:1::1")}

func ownAt(v int, port uint16) netip.AddrPort { return netip.AddrPortFrom(own[v], port) }

const firstShared, lastShared = 20000, 20015

func sharing(path Datapath) GatewayConfig {
	return GatewayConfig{
		Pool:  []netip.Prefix{netip.PrefixFrom(own[v4], 32), netip.PrefixFrom(own[v6], 128)},
		Ports: [2]uint16{firstShared, lastShared}, Datapath: path,
	}
}

// unopenedLab returns a lab whose home host forwards nothing, and has no gateway yet.
func unopenedLab(t *testing.T) *lab {
	l := &lab{TB: t, left: nstest.New(t), home: nstest.New(t), right: nstest.New(t)}
	l.home.Sysctl("net/ipv4/conf/all/forwarding", "0")
	l.home.Sysctl("net/ipv4/conf/all/rp_filter", "1")
	l.attach(l.left, 1)
	l.attach(l.right, 2)
	t.Cleanup(func() {
		if l.gateway != nil {
			l.check(l.gateway.Remove())
		}
	})
	return l
}

func onEachPath(t *testing.T, test func(*lab, Datapath)) {
	t.Parallel()
	for _, path := range datapaths {
		t.Run(path.String(), func(t *testing.T) { t.Parallel(); test(unopenedLab(t), path) })
	}
}

// aloneOnEachPath is for a test that binds a port as soon as it is free. A child
// that another test is starting would have our sockets for a moment.
func aloneOnEachPath(t *testing.T, test func(*lab, Datapath)) {
	for _, path := range datapaths {
		t.Run(path.String(), func(t *testing.T) { test(unopenedLab(t), path) })
	}
}

// settings returns all that a gateway may change on the home host.
func (l *lab) settings() string {
	var all strings.Builder
	for _, command := range []string{
		"ip rule", "ip -6 rule", "ip -d rule", "ip route show table all dev link1", "ip neigh show proxy", "nft list ruleset", "ls /proc/sys/net/ipv4/conf",
		"grep -r . /proc/sys/net --include=forwarding --include=accept_ra --include=accept_redirects --include=proxy_*",
	} {
		for line := range strings.Lines(l.home.Run(command)) {
			if !strings.Contains(line, "fe80") && !strings.Contains(line, "expires") { // these come and go by themselves
				all.WriteString(line)
			}
		}
	}
	return all.String()
}

func (l *lab) wantSettings(before string) {
	l.Helper()
	l.awaitNoDevice()
	if after := l.settings(); after != before {
		onlyIn := func(a, b string) []string {
			return slices.DeleteFunc(strings.Split(a, "\n"), func(line string) bool { return slices.Contains(strings.Split(b, "\n"), line) })
		}
		l.Fatalf("the host is not as it was: it has lost %q and gained %q", onlyIn(before, after), onlyIn(after, before))
	}
}

func (l *lab) wantInRange(what string, seen netip.AddrPort) {
	l.Helper()
	if seen.Addr() != own[version(seen.Addr())] || seen.Port() < firstShared || seen.Port() > lastShared {
		l.Fatalf("%s came from %v, want the host's address and a port of the range", what, seen)
	}
}

// converse sends a line each way over a connection.
func (l *lab) converse(first, second net.Conn) {
	l.Helper()
	for _, pair := range [][2]net.Conn{{first, second}, {second, first}} {
		_, err := pair[0].Write([]byte("hello"))
		l.check(err)
		_, err = io.ReadFull(pair[1], make([]byte, 5))
		l.check(err)
	}
}

func (l *lab) accept(listener *net.TCPListener) net.Conn {
	l.Helper()
	c, err := listener.Accept()
	l.check(err)
	l.Cleanup(func() { _ = c.Close() })
	l.check(c.SetDeadline(time.Now().Add(nstest.Patience)))
	return c
}

func remoteOf(c net.Conn) netip.AddrPort {
	return plain(netip.MustParseAddrPort(c.RemoteAddr().String()))
}

var fragmented = strings.Repeat("a long datagram ", 300)

func TestOwnAddressCarriesStreams(t *testing.T) {
	onEachPath(t, func(l *lab, path Datapath) {
		before := l.settings()
		l.open(sharing(path))
		for i, v := range [][2]int{{v4, v4}, {v6, v6}, {v4, v6}, {v6, v4}} {
			near, far := at(1, v[0], uint16(4000+i)), at(2, v[1], uint16(5000+i))
			c := l.call(l.gateway, between(Datagram, near, far), between(TCP, near, far))
			a, b := l.left.UDP(near), l.right.UDP(far)
			for _, text := range []string{"short", fragmented, "short again"} {
				l.wantInRange("a datagram", l.exchange(a, c.local(0, 0), b, text))
			}
			// The client's port is that of the host's own ssh server.
			ssh := l.home.Listen(ownAt(v[1], uint16(22+i)))
			listener := l.right.Listen(far)
			client := l.left.Dial("tcp", at(1, v[0], uint16(22+i)), c.local(1, 0))
			stream := l.echoed(client, listener)
			l.advance(stream)
			l.converse(l.right.Dial("tcp", anywhere, ownAt(v[1], uint16(22+i))), l.accept(ssh))
			l.finish(stream)
			l.left.Dial("tcp", anywhere, c.local(1, 0))
			l.wantInRange("a connection", remoteOf(l.accept(listener)))
			l.check(l.gateway.Release(l.Context(), c.ID, c.Generation))
		}
		if s := l.status(l.gateway); s.Ports != 0 || s.Datapath != path.String() {
			l.Errorf("after the calls: %+v", s)
		}
		if path == DatapathEBPF {
			if carried, _, _ := l.gateway.kernel.Totals(); carried.Packets == 0 {
				l.Error("the kernel carried nothing")
			}
		}
		l.check(l.gateway.Close())
		l.wantSettings(before)
	})
}

func TestTheHostKeepsItsPortsAndPackets(t *testing.T) {
	aloneOnEachPath(t, func(l *lab, path Datapath) {
		// Services on every address have all but three ports, of which two make a pair.
		var services []*net.UDPConn
		for port := uint16(firstShared + 3); port < lastShared; port++ {
			services = append(services, l.home.UDP(netip.AddrPortFrom(netip.IPv6Unspecified(), port)))
		}
		l.open(sharing(path))
		for v := range own {
			listener := l.right.Listen(at(2, v, 80))
			outgoing := l.home.Dial("tcp", ownAt(v, lastShared), at(2, v, 80))
			b := between(RTP, at(1, v, 4000), at(2, v, 5000))
			if _, err := l.gateway.Apply(l.Context(), Session{ID: "big", Bindings: []Binding{b}}); !errors.Is(err, ErrExhausted) {
				l.Fatalf("four ports of three: %v", err)
			}
			b.Kind, b.Ends[0].Local = Datagram, ownAt(v, lastShared)
			if _, err := l.gateway.Apply(l.Context(), Session{ID: "taken", Bindings: []Binding{b}}); !errors.Is(err, ErrInUse) {
				l.Fatalf("the port of an outgoing connection: %v", err)
			}
			c := l.call(l.gateway, between(Datagram, at(1, v, 4000), at(2, v, 5000)))
			near := l.left.UDP(at(1, v, 4000))
			l.exchange(near, c.local(0, 0), l.right.UDP(at(2, v, 5000)), "media")
			l.converse(outgoing, l.accept(listener))
			for i, service := range services {
				l.exchange(near, ownAt(v, uint16(firstShared+3+i)), service, fragmented)
			}
			// A service that starts later gets the port that is left, and not the call's.
			left := uint16(3*firstShared + 3 - int(c.local(0, 0).Port()) - int(c.local(0, 1).Port()))
			late := l.home.UDP(ownAt(v, left))
			l.exchange(near, ownAt(v, left), late, "late")
			if err := l.home.Try(func() error { _, err := net.Listen("tcp", c.local(0, 0).String()); return err }); !errors.Is(err, syscall.EADDRINUSE) {
				l.Errorf("binding a call's port: %v", err)
			}
			l.ping(own[v])
			// ICMP errors for the host's own sockets, and from its closed ports.
			l.wantRefused(l.home.Dial("udp", ownAt(v, 7000), at(2, v, 9)))
			l.wantRefused(l.left.Dial("udp", anywhere, ownAt(v, 9)))

			// A description cannot aim a stream at a service.
			c.edit(1, func(e *End) { e.Remote = ownAt(v, left) })
			dropped := l.home.Run("nft list ruleset")
			l.send(near, c.local(0, 0), "aimed")
			l.await("the drop", func() bool { return l.home.Run("nft list ruleset") != dropped })
			l.exchange(near, ownAt(v, left), late, "the first since")

			l.check(l.gateway.Release(l.Context(), c.ID, c.Generation))
			l.exchange(near, c.local(0, 0), l.home.UDP(c.local(0, 0)), "the host's again")
		}
		if drops := l.status(l.gateway).Drops; len(drops) > 0 {
			l.Errorf("the translator was sent packets of the host's: %v", drops)
		}
	})
}

// ping demands the answer to an echo request of several fragments from the left host.
func (l *lab) ping(to netip.Addr) {
	l.Helper()
	v := version(to)
	request, reply := [2]icmp.Type{ipv4.ICMPTypeEcho, ipv6.ICMPTypeEchoRequest}[v], [2]byte{0, 129}[v]
	l.left.Do(func() error {
		c, err := icmp.ListenPacket([2]string{"ip4:icmp", "ip6:ipv6-icmp"}[v], at(1, v, 0).Addr().String())
		if err != nil {
			return err
		}
		defer c.Close()
		b, _ := (&icmp.Message{Type: request, Body: &icmp.Echo{Data: []byte(fragmented)}}).Marshal(nil) // an echo always can be
		_, err = c.WriteTo(b, &net.IPAddr{IP: to.AsSlice()})
		for err = errors.Join(err, c.SetDeadline(time.Now().Add(nstest.Patience))); err == nil && b[0] != reply; {
			_, _, err = c.ReadFrom(b)
		}
		return err
	})
}

func (l *lab) wantRefused(c net.Conn) {
	l.Helper()
	_, err := c.Write([]byte("anybody?"))
	l.check(err)
	if _, err := c.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNREFUSED) {
		l.Fatalf("%v to %v: %v, want a refusal", c.LocalAddr(), c.RemoteAddr(), err)
	}
}

func TestErrorsReachStreamsOnOwnAddress(t *testing.T) {
	onEachPath(t, func(l *lab, path Datapath) {
		l.open(sharing(path))
		l.home.Run("ip link set link2 mtu 1300")
		for v := range own {
			c := l.call(l.gateway, between(Datagram, at(1, v, 4000), at(2, v, 5000)))
			near := l.left.Dial("udp", at(1, v, 4000), c.local(0, 0))
			l.wantRefused(near) // by the far host
			_, err := near.Write(make([]byte, 1400))
			l.check(err)
			if _, err := near.Read(make([]byte, 1)); !errors.Is(err, syscall.EMSGSIZE) { // from the home host itself
				l.Fatalf("a datagram too big for the next link: %v", err)
			}
		}
	})
}

func TestACallPassesOwnAddressTwice(t *testing.T) {
	onEachPath(t, func(l *lab, path Datapath) {
		l.open(sharing(path))
		for v := range own {
			near, far := at(1, v, 4000), at(2, v, 5000)
			second := l.call(l.gateway, between(Datagram, fromPool[v], far), between(TCP, ownAt(v, 9), far))
			first := l.call(l.gateway, between(Datagram, near, second.local(0, 0)), between(TCP, near, second.local(1, 0)))
			second.Bindings[0].Ends[0].Remote = first.local(0, 1)
			second.apply()
			l.exchange(l.left.UDP(near), first.local(0, 0), l.right.UDP(far), fragmented)
			listener := l.right.Listen(far)
			l.converse(l.left.Dial("tcp", anywhere, first.local(1, 0)), l.accept(listener))
		}
	})
}

func TestAProgramOnTheHostReachesTheTunnelPort(t *testing.T) {
	for name, pool := range map[string][]netip.Prefix{"own": sharing(0).Pool, "routed": lasting().Pool} {
		t.Run(name, func(t *testing.T) {
			onEachPath(t, func(l *lab, path Datapath) {
				l.open(GatewayConfig{Pool: pool, Datapath: path})
				for v, prefix := range pool {
					port := netip.AddrPortFrom(prefix.Addr(), gatewayTunnelPort)
					local, outside := l.home.Dial("udp", anywhere, port), l.left.Dial("udp", anywhere, port)
					for i, c := range []net.Conn{local, outside} {
						_, err := c.Write([]byte("no session"))
						l.check(err)
						l.awaitDrops(l.gateway, "no_binding", uint64(2*v+i+1))
						l.inject(port, plain(netip.MustParseAddrPort(c.LocalAddr().String())), "reply")
						_, err = io.ReadFull(c, make([]byte, len("reply")))
						l.check(err)
					}
					above := l.left.UDP(at(1, v, 4000))
					l.inject(netip.AddrPortFrom(port.Addr(), gatewayTunnelPort+1), at(1, v, 4000), "second reply")
					l.receive(above, "second reply")
				}
			})
		})
	}
}

// inject sends a datagram as the gateway does.
func (l *lab) inject(from, to netip.AddrPort, text string) {
	if l.gateway.tun.Send([]packet.Packet{packet.Datagram(from, to, []byte(text))}) > 0 {
		l.Fatal("the kernel refused the packet")
	}
}

func TestTheTunnelPortIsNotTakenFromAService(t *testing.T) {
	l := unopenedLab(t)
	turn := l.home.UDP(netip.AddrPortFrom(netip.IPv4Unspecified(), gatewayTunnelPort))
	before := l.settings()
	err := l.home.Try(func() error { _, err := OpenGateway(sharing(DatapathAuto)); return err })
	if err == nil || !strings.Contains(err.Error(), ":3478, but another program") {
		t.Fatalf("with a TURN server on the host: %v", err)
	}
	l.wantSettings(before)
	l.exchange(l.left.UDP(at(1, v4, 4000)), ownAt(v4, gatewayTunnelPort), turn, "still there")
}

func TestConnectionsOnOwnAddressOutliveAKill(t *testing.T) {
	onEachPath(t, func(l *lab, path Datapath) {
		config, before := sharing(path), l.settings()
		config.Persist = true
		pool, err := json.Marshal(struct{ Pool []netip.Prefix }{config.Pool})
		l.check(err)
		env := []string{asProcess + "=" + string(pool)}
		if path == DatapathTUN {
			env = append(env, asProcess+"_TUN=1")
		}
		p := l.process(env...)
		var calls []*call
		var clients, servers []net.Conn
		for v := range own {
			c := l.call(p, between(TCP, at(1, v, 0), at(2, v, 80)))
			listener := l.right.Listen(at(2, v, 80))
			for range 4 {
				client, server := l.left.Dial("tcp", anywhere, c.local(0, 0)), l.accept(listener)
				l.converse(client, server)
				clients, servers = append(clients, client), append(servers, server)
			}
			calls = append(calls, c)
		}
		spare := l.call(p, between(Datagram, at(1, v4, 4000), at(2, v4, 5000)))
		p.kill()
		// The listeners speak first, with a segment that eBPF leaves to Go. The host must not answer it.
		for _, server := range servers {
			l.check(server.(*net.TCPConn).CloseWrite())
		}
		// A service that takes a port meanwhile gets its packets, and keeps the port.
		service, stranger := l.home.UDP(spare.local(0, 0)), l.left.UDP(at(1, v4, 4001))
		l.exchange(stranger, spare.local(0, 0), service, "while no translator runs")
		l.open(config, calls...)
		for _, c := range calls {
			c.apply()
		}
		l.exchange(stranger, spare.local(0, 0), service, "and afterwards")
		for i, client := range clients {
			if _, err := client.Read(make([]byte, 1)); err != io.EOF { //nolint:errorlint // Read returns it bare
				l.Fatalf("connection %d: %v, want the listener's close", i, err)
			}
			_, err := client.Write([]byte("x"))
			l.check(err)
			_, err = servers[i].Read(make([]byte, 1))
			l.check(err)
		}
		l.check(l.gateway.Close()) // with calls in force
		// A child that another test is starting has our files for a moment.
		l.await("the TUN device to be let go", func() (idle bool) {
			l.home.Do(func() error {
				all, err := leftovers()
				idle = len(all) == 1 && !all[0].InUse
				return err
			})
			return idle
		})
		l.home.Do(func() error {
			removed, err := Remove()
			if len(removed) != 1 {
				return fmt.Errorf("removed %v: %w", removed, err)
			}
			return err
		})
		l.wantSettings(before)
	})
}

func TestSharingIsRepairedAndMakesNoRouter(t *testing.T) {
	t.Parallel()
	l := unopenedLab(t)
	l.open(sharing(DatapathTUN))
	for v := range own {
		c := l.call(l.gateway, between(Datagram, at(1, v, 4000), at(2, v, 5000)))
		near, far := l.left.UDP(at(1, v, 4000)), l.right.UDP(at(2, v, 5000))
		l.send(near, at(2, v, 5000), "in transit")
		l.exchange(near, c.local(0, 0), far, "translated")
		rules := l.home.Run("ip rule") + l.home.Run("ip -6 rule")
		l.home.Run("nft flush ruleset")
		l.home.Run([]string{"ip rule del iif lo table 29810", "ip -6 rule del table 29810"}[v])
		l.await("the repair", func() bool {
			return strings.Contains(l.home.Run("nft list ruleset"), fmt.Sprint(c.local(0, 0).Addr(), " . udp . ", c.local(0, 0).Port())) &&
				l.home.Run("ip rule")+l.home.Run("ip -6 rule") == rules
		})
		l.exchange(near, c.local(0, 0), far, "after a firewall's reload")
	}
	// Another program makes the host a router, which it then stays.
	l.home.Sysctl("net/ipv4/ip_forward", "1")
	l.home.Sysctl("net/ipv6/conf/all/forwarding", "1")
	l.await("transit to be allowed", func() bool { return !strings.Contains(l.home.Run("nft list ruleset"), "oifname") })
	l.check(l.gateway.Close())
	for v := range own {
		l.exchange(l.left.UDP(at(1, v, 4001)), at(2, v, 5001), l.right.UDP(at(2, v, 5001)), "routed")
	}
}

func TestSpareAddressesAreAnsweredFor(t *testing.T) {
	onEachPath(t, func(l *lab, path Datapath) {
		l.home.Run("ip neigh add proxy 10.77.1.51 dev link1") // by hand
		before := l.settings()
		var log bytes.Buffer
		pool := []netip.Prefix{netip.MustParsePrefix("10.77.1.50/31"), netip.MustParsePrefix("fd77:1::50/128"), netip.MustParsePrefix("10.77.1.2/32")}
		l.open(GatewayConfig{Pool: pool[:2], Datapath: path})
		for v := range own {
			c := l.call(l.gateway, between(Datagram, at(1, v, 4000), at(2, v, 5000)))
			l.exchange(l.left.UDP(at(1, v, 4000)), c.local(0, 0), l.right.UDP(at(2, v, 5000)), "on the link")
		}
		l.home.Run("ip neigh del proxy fd77:1::50 dev link1") // as when the link goes down
		l.await("the entry to return", func() bool { return strings.Contains(l.home.Run("ip neigh show proxy"), "fd77:1::50") })
		l.check(l.gateway.Close())
		l.wantSettings(before)

		// The left host has this address.
		l.open(GatewayConfig{Pool: pool[2:], Datapath: path, Log: slog.New(slog.NewTextHandler(&log, nil))})
		if entries := l.home.Run("ip neigh show proxy"); strings.Contains(entries, "10.77.1.2 ") {
			l.Errorf("the host answers for its neighbour: %s", entries)
		}
		if l.check(l.gateway.Close()); !strings.Contains(log.String(), "another host answers") {
			l.Errorf("log: %s", &log)
		}
	})
}

func TestAdvertisedRoutesSurviveForwarding(t *testing.T) {
	t.Parallel()
	for name, pool := range map[string]string{"own": "fd77:1::1/128", "spare": "fd77:1::50/128", "routed": "2001:db8:64::/124"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := unopenedLab(t)
			hasRoute := func() bool { return strings.Contains(l.home.Run("ip -6 route show default"), "proto ra") }
			l.await("a default route", func() bool { l.advertiseRouter(1800); return hasRoute() })
			before := l.settings()
			l.open(GatewayConfig{Pool: []netip.Prefix{netip.MustParsePrefix(pool)}})
			if !hasRoute() {
				t.Fatal("the start took the default route away")
			}
			l.await("the router's withdrawal to be heeded", func() bool { l.advertiseRouter(0); return !hasRoute() })
			l.await("its return to be heeded", func() bool { l.advertiseRouter(1800); return hasRoute() })
			l.check(l.gateway.Close())
			if l.wantSettings(before); !hasRoute() {
				t.Fatal("the stop took the default route away")
			}
		})
	}
}

// advertiseRouter has the left host say that it is a router for some seconds (RFC 4861 section 4.2).
func (l *lab) advertiseRouter(lifetime uint16) {
	l.left.Sysctl("net/ipv6/conf/link1/forwarding", "1")
	l.left.Do(func() error {
		c, err := icmp.ListenPacket("ip6:ipv6-icmp", "::")
		if err != nil {
			return err
		}
		defer c.Close()
		link, err := net.InterfaceByName("link1")
		if err != nil {
			return err
		}
		message := append([]byte{134, 0, 0, 0, 64, 0, byte(lifetime >> 8), byte(lifetime)}, make([]byte, 8)...)
		_, err = c.IPv6PacketConn().WriteTo(message, &ipv6.ControlMessage{HopLimit: 255, IfIndex: link.Index}, &net.IPAddr{IP: net.IPv6linklocalallnodes})
		if errors.Is(err, unix.EADDRNOTAVAIL) || errors.Is(err, unix.ENETUNREACH) { // the link is not ready yet
			return nil
		}
		return err
	})
}

func TestConfinedConnectionsLeavePortsForCalls(t *testing.T) {
	l := unopenedLab(t)
	c := lasting()
	l.open(GatewayConfig{Pool: c.Pool, Ports: c.Ports, Datapath: DatapathTUN})
	b := between(UDP, at(1, v4, 0), at(2, v4, 53))
	b.Ends[1].Confine = true
	call, server := l.call(l.gateway, b), l.right.UDP(at(2, v4, 53))
	const room = 16 - 2 - 16/streamsShare
	for i := range uint16(room) {
		if seen := l.exchange(l.left.UDP(at(1, v4, 1000+i)), call.local(0, 0), server, "query"); seen.Port() < firstShared || seen.Port() > lastShared {
			t.Fatalf("the listener saw %v", seen)
		}
	}
	l.send(l.left.UDP(at(1, v4, 2000)), call.local(0, 0), "one too many")
	l.awaitDrops(l.gateway, "connection_limit", 1)
	l.call(l.gateway, between(Datagram, at(1, v4, 4000), at(2, v4, 5000)))
}

func TestARealmOnOwnAddressKeepsToItsLink(t *testing.T) {
	onEachPath(t, func(l *lab, path Datapath) {
		l.home.Run("ip route add 10.77.1.0/24 dev link1 table 7")
		before := l.settings()
		other := netip.MustParseAddr("10.77.2.1")
		l.open(GatewayConfig{
			Pool: []netip.Prefix{netip.PrefixFrom(other, 32)}, Datapath: path,
			Realms: []Realm{{Pool: sharing(path).Pool[:1], Link: "link1", Table: 7}},
		})
		b := between(Datagram, at(1, v4, 4000), at(2, v4, 5000))
		b.Ends[0].Realm = 1
		c := l.call(l.gateway, b)
		near, far := l.left.UDP(at(1, v4, 4000)), l.right.UDP(at(2, v4, 5000))
		l.send(far, c.local(0, 0), "through the wrong link")
		l.exchange(near, c.local(0, 0), far, "through the right one")
		if drops := l.status(l.gateway).Drops; len(drops) > 0 {
			l.Errorf("the translator got a packet from the other realm: %v", drops)
		}
		// The realm's table has no route to the right host, but is not for the host's own packets.
		l.exchange(far, ownAt(v4, 53), l.home.UDP(ownAt(v4, 53)), "a service")
		l.check(l.gateway.Close())
		l.wantSettings(before)
	})
}
