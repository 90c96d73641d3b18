package translator

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trimplus/trimplus/internal/nstest"
)

// firewall gives a host rules like those of ufw, with further ones before the drop.
func firewall(h *nstest.Host, rules ...string) {
	h.Run("nft flush ruleset ; add table inet filter ; add chain inet filter input { type filter hook input priority 0 ; policy drop ; }")
	for _, rule := range append([]string{`iifname != "trim0" accept`, "ct state established,related accept", "ct state invalid drop"}, rules...) {
		h.Run("nft add rule inet filter input " + rule)
	}
}

// idleCall is a call of the left host with an idle connection in each role and
// of each IP version. apps are the ends on the device, and peers the far ends.
type idleCall struct {
	anchored
	apps, peers []net.Conn
}

func (l *lab) idleCall(d *Device) idleCall {
	c := idleCall{anchored: l.anchor(d, onDevice(TCP, 1, v4, 5201, 1), onDevice(TCP, 1, v6, 5202, 1), onDevice(TCP, 0, v4, 5203, 1), onDevice(TCP, 0, v6, 5204, 1))}
	for i := range 4 {
		var app, peer net.Conn
		var err error
		if port := uint16(5201 + i); i < 2 {
			listener := l.right.Listen(at(2, v4, port))
			app = l.left.Dial("tcp", anywhere, c.device.local(i, 0))
			peer, err = listener.Accept()
		} else {
			listener := l.left.Listen(netip.AddrPortFrom(netip.IPv6Unspecified(), port))
			peer = l.right.Dial("tcp", anywhere, c.home.local(i, 1))
			app, err = listener.Accept()
		}
		l.check(err)
		deadline := time.Now().Add(nstest.Patience)
		for _, conn := range []net.Conn{app, peer} {
			l.Cleanup(func() { conn.Close() })
			l.check(errors.Join(conn.SetDeadline(deadline), conn.(*net.TCPConn).SetKeepAlive(false)))
		}
		c.apps, c.peers = append(c.apps, app), append(c.peers, peer)
	}
	l.carries(c, 0, 1, 2, 3)
	return c
}

// carries demands that connections work, and leaves them with nothing to send.
func (l *lab) carries(c idleCall, which ...int) {
	l.Helper()
	for _, i := range which {
		for _, way := range [][2]net.Conn{{c.apps[i], c.peers[i]}, {c.peers[i], c.apps[i]}} {
			_, err := way[0].Write([]byte{1})
			l.check(err)
			_, err = way[1].Read(make([]byte, 1))
			l.check(err)
		}
	}
	l.await("the last ACKs", func() bool { return !strings.Contains(l.right.Run("ss -Htni"), "unacked") })
}

func (l *lab) wantEnded(want syscall.Errno, conns ...net.Conn) {
	l.Helper()
	for _, c := range conns {
		if _, err := c.Read(make([]byte, 1)); !errors.Is(err, want) {
			l.Errorf("%v to %v: %v, want %v", c.LocalAddr(), c.RemoteAddr(), err, want)
		}
	}
}

func (c idleCall) release() {
	c.device.lab.check(c.device.ix.Release(context.Background(), c.device.ID, c.device.Generation))
}

// The kernel's own abort would give ECONNABORTED, so none of these relies on it.
func TestIdleConnectionsAreReset(t *testing.T) {
	for name, end := range map[string]func(*lab, *Device, idleCall){
		"the call ends":    func(_ *lab, _ *Device, c idleCall) { c.release() },
		"the device stops": func(l *lab, d *Device, _ idleCall) { l.check(d.Close()) },
		"the same call is made again at once": func(l *lab, d *Device, c idleCall) {
			c.release()
			l.anchor(d, onDevice(TCP, 1, v4, 5201, 1), onDevice(TCP, 0, v6, 5204, 1))
		},
		"a start after a crash": func(l *lab, d *Device, _ idleCall) {
			d.tun.Stop()
			l.check(d.tun.Close())
			l.device(l.left)
		},
	} {
		for _, walled := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s,firewall=%v", name, walled), func(t *testing.T) {
				t.Parallel()
				l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
				if walled {
					firewall(l.left, "tcp dport { 5203, 5204 } accept")
				}
				d := l.device(l.left)
				c := l.idleCall(d)
				end(l, d, c)
				l.wantEnded(syscall.ECONNRESET, c.apps...)
			})
		}
	}
}

func TestOnlyTheConnectionsOfWhatEndedAreReset(t *testing.T) {
	l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
	d := l.device(l.left)
	c := l.idleCall(d)
	twin := l.call(d, onDevice(TCP, 0, v4, 5203, 3)) // another call from the same peer to the same port
	c.move(3, v6, func() { l.check(d.Release(context.Background(), twin.ID, twin.Generation)) })
	l.check(l.device(l.left).Close()) // a second agent, started by mistake
	l.carries(c, 0, 1, 2, 3)

	c.device.Bindings = c.device.Bindings[1:]
	c.device.apply()
	l.wantEnded(syscall.ECONNRESET, c.apps[0])
	l.carries(c, 1, 2, 3)
	l.await("the count", func() bool { return l.status(d).Events["connection_reset"] == 1 })
}

func TestAConnectionThatClosedInGoodOrderKeepsItsData(t *testing.T) {
	l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
	d := l.device(l.left)
	c := l.idleCall(d)
	text := bytes.Repeat([]byte("unread "), 2000)
	for _, peer := range c.peers {
		_, err := peer.Write(text)
		l.check(errors.Join(err, peer.Close()))
	}
	l.await("the FINs", func() bool { return strings.Count(l.left.Run("ss -Htn state close-wait"), "\n") == len(c.apps) })
	l.check(d.Close())
	for _, app := range c.apps {
		if got, err := io.ReadAll(app); err != nil || !bytes.Equal(got, text) {
			t.Errorf("%v read %d bytes of %d: %v", app.LocalAddr(), len(got), len(text), err)
		}
	}
}

func TestAConnectionThatNoResetReachesIsAborted(t *testing.T) {
	t.Parallel()
	l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
	d := l.device(l.left)
	c := l.idleCall(d)
	l.left.Run("ss -K sport = :5201 or dport = :5201")
	if strings.Contains(l.left.Run("ss -Htn dport = :5201"), "ESTAB") {
		t.Skip("this kernel lacks CONFIG_INET_DIAG_DESTROY")
	}
	l.left.Run("nft add table inet filter ; add chain inet filter input { type filter hook input priority 0 ; policy drop ; }")
	c.release()
	l.wantEnded(syscall.ECONNABORTED, c.apps[1:]...)
}

func TestPacketsWithNoCallAreRefused(t *testing.T) {
	l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
	d := l.device(l.left)
	for _, to := range alias {
		err := l.left.Try(func() error {
			_, err := net.DialTimeout("tcp", netip.AddrPortFrom(to, 22).String(), nstest.Patience)
			return err
		})
		if !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("TCP to %v: %v", to, err)
		}
		udp := l.left.Dial("udp", anywhere, netip.AddrPortFrom(to, 53))
		_, err = udp.Write([]byte("?"))
		l.check(err)
		l.wantEnded(syscall.ECONNREFUSED, udp)

		network, request, unreachable := "ip4:icmp", []byte{8, 0, 0xf7, 0xff, 0, 0, 0, 0}, []byte{3, 1}
		if to.Is6() {
			network, request[0], unreachable = "ip6:ipv6-icmp", 128, []byte{1, 3}
		}
		var ping *net.IPConn
		l.left.Do(func() (err error) {
			ping, err = net.DialIP(network, nil, &net.IPAddr{IP: to.AsSlice()})
			return err
		})
		defer ping.Close()
		_, err = ping.Write(request)
		l.check(errors.Join(err, ping.SetDeadline(time.Now().Add(nstest.Patience))))
		answer := make([]byte, 200)
		if _, _, err := ping.ReadFromIP(answer); err != nil || !bytes.HasPrefix(answer, unreachable) {
			t.Errorf("a ping to %v: %x, %v", to, answer[:2], err)
		}
	}
	l.awaitDrops(d, "no_binding", 6)
	if events := l.status(d).Events; events["reset_sent"] != 2 || events["icmp_sent"] != 4 {
		t.Errorf("events: %v", events)
	}

	flood := l.left.UDP(anywhere)
	for range 200 {
		l.send(flood, netip.AddrPortFrom(alias[v4], 53), "?")
	}
	l.awaitDrops(d, "no_binding", 206)
	if events := l.status(d).Events; events["icmp_suppressed"] == 0 {
		t.Errorf("errors are not limited: %v", events)
	}
}

func TestDeviceRepairsItsTUN(t *testing.T) {
	t.Parallel()
	l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
	d := l.device(l.left)
	c := l.idleCall(d)
	state := func() (s string) {
		_ = l.left.Try(func() error { // the device may be missing
			if link, err := net.InterfaceByName("trim0"); err == nil {
				s = fmt.Sprint(link.MTU, link.Flags&net.FlagUp)
			}
			return nil
		})
		for line := range strings.Lines(l.left.Run("ip route show table all")) {
			if strings.Contains(line, "trim0") && !strings.Contains(line, "fe80") && !strings.Contains(line, "ff00") {
				s += "\n" + strings.Fields(strings.TrimPrefix(line, "local "))[0]
			}
		}
		return strings.Join(slices.Sorted(slices.Values(strings.Split(s, "\n"))), "\n")
	}
	intact := state()
	for _, harm := range []string{
		"ip address flush dev trim0", "ip link set trim0 down", "ip link set trim0 mtu 1000", "ip route flush dev trim0",
		"ip -6 route flush dev trim0", "ip route flush table local dev trim0", "disable IPv6", "ip link delete trim0",
	} {
		if harm == "disable IPv6" {
			l.left.Sysctl("net/ipv6/conf/trim0/disable_ipv6", "1")
		} else {
			l.left.Run(harm)
		}
		l.await("the repair after "+harm, func() bool { _, fault := d.Interface(); return fault == nil && state() == intact })
		l.carries(c, 0, 1, 2, 3)
	}
	if drops := l.status(d).Drops; drops["no_binding"]+drops["wrong_source"] > 0 {
		t.Errorf("drops: %v", drops)
	}
}

func TestDeviceDoesNotFightForItsTUN(t *testing.T) {
	t.Parallel()
	l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
	d := l.device(l.left)
	start := time.Now()
	l.await("the device to complain", func() bool {
		l.left.Run("ip link set trim0 mtu 1300")
		_, fault := d.Interface()
		return fault != nil && strings.Contains(fault.Error(), "keeps losing its MTU")
	})
	if n, most := l.status(d).Events["tun_repaired"], 11+uint64(time.Since(start)/time.Second); n > most {
		t.Errorf("%d repairs, want at most %d", n, most)
	}
	l.await("peace", func() bool { _, fault := d.Interface(); return fault == nil })
}

func TestAnAliasWithinAnotherNetworkIsReached(t *testing.T) {
	l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
	l.left.Address("link3", "10.254.0.57/24", "fd74:7269:6d00::57/112")
	d := l.device(l.left)
	routes := func() string {
		return l.left.Run("ip -4 route show dev trim0") + l.left.Run("ip -6 route show dev trim0")
	}
	before := routes()
	c := l.idleCall(d)
	c.release()
	l.wantEnded(syscall.ECONNRESET, c.apps...)
	l.await("the aliases' routes to go", func() bool { return routes() == before })
}

func TestDeviceFindsThePortsThatAFirewallBlocks(t *testing.T) {
	for version := range alias {
		t.Run(alias[version].String(), func(t *testing.T) {
			t.Parallel()
			l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
			d := l.device(l.left)
			a := l.anchor(d, onDevice(TCP, 0, version, 1, 1))
			open := netip.AddrPortFrom(netip.IPv6Unspecified(), 1)
			listener, socket := l.left.Listen(open), l.left.UDP(open)
			want := func(from netip.Addr, blocked ...uint16) {
				t.Helper()
				for _, kind := range []Kind{TCP, UDP} {
					if got, err := d.Blocked(kind, from, []uint16{1, 2, 3, 4}); err != nil || !slices.Equal(got, blocked) {
						t.Errorf("kind %d from %v: %v are blocked (%v), want %v", kind, from, got, err, blocked)
					}
				}
			}
			want(alias[version])
			firewall(l.left, "th dport { 1, 2 } accept", "tcp dport 3 reject with tcp reset", "udp dport 3 reject")
			want(alias[version], 3, 4)
			want(stable[version])
			l.left.Run("nft insert rule inet filter input iif lo th dport 2 drop")
			want(stable[version], 2)

			soon := time.Now().Add(50 * time.Millisecond)
			l.check(errors.Join(listener.SetDeadline(soon), socket.SetDeadline(soon.Add(50*time.Millisecond))))
			_, accepted := listener.Accept()
			_, read := socket.Read(make([]byte, 9))
			if !errors.Is(accepted, os.ErrDeadlineExceeded) || !errors.Is(read, os.ErrDeadlineExceeded) {
				t.Errorf("the applications noticed: %v, %v", accepted, read)
			}
			if s, sent := l.status(d), a.device.counters(0).Packets; len(s.Drops) > 0 || sent != [2]uint64{} {
				t.Errorf("the call carried %v, and drops are %v", sent, s.Drops)
			}
		})
	}
}
