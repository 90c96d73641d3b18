package netmon

import (
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/songgao/water"
	"golang.org/x/net/ipv6"

	"github.com/trimplus/trimplus/internal/nstest"
)

var farServer = netip.MustParseAddr("192.0.2.1")

// laptop has the links a, b and c, on 10.0.1.0/24 and fd00:1::/64 and so on.
type laptop struct {
	*nstest.Host
	t      *testing.T
	router *nstest.Host
	links  *Netlink
}

func newLaptop(t *testing.T) *laptop {
	l := &laptop{Host: nstest.New(t), t: t, router: nstest.New(t)}
	for i, name := range []string{"a", "b", "c"} {
		l.Join(l.router, "eth"+name)
		l.Address("eth"+name, fmt.Sprintf("10.0.%d.2/24", i+1), fmt.Sprintf("fd00:%d::2/64", i+1))
	}
	l.Do(func() (err error) { l.links, err = Open(); return err })
	t.Cleanup(func() { l.links.Close() })
	return l
}

func (l *laptop) ip(lines ...string) {
	l.t.Helper()
	for _, line := range lines {
		l.Run("ip " + line)
	}
}

// await waits, on Changed alone, until describe gives a text for the interfaces.
func (l *laptop) await(want string, describe func(Interface) string) {
	l.t.Helper()
	for limit := time.After(nstest.Patience); ; {
		changed := l.links.Changed()
		var all []Interface
		l.Do(func() (err error) { all, err = l.links.Interfaces(); return err })
		var got string
		for _, i := range all {
			got += describe(i)
		}
		if got = strings.TrimSpace(got); got == want {
			return
		}
		select {
		case <-changed:
		case <-limit:
			l.t.Fatalf("got %q, want %q", got, want)
		}
	}
}

func (l *laptop) wantDefaults(want string) {
	l.t.Helper()
	l.await(want, func(i Interface) string {
		if !i.Default4 && !i.Default6 {
			return ""
		}
		return i.Name + " "
	})
}

func (l *laptop) wantSource(link string, server netip.Addr, want string) {
	l.t.Helper()
	l.await(want, func(i Interface) (got string) {
		if i.Name == link {
			l.Do(func() error { got = fmt.Sprint(l.links.Sources(link, server)); return nil })
		}
		return got
	})
}

func TestDefaultRoutesByMetric(t *testing.T) {
	l := newLaptop(t)
	l.Do(func() error {
		tun, err := water.New(water.Config{DeviceType: water.TUN, PlatformSpecificParams: water.PlatformSpecificParams{Name: "trim0"}})
		if err == nil {
			t.Cleanup(func() { tun.Close() })
		}
		return err
	})
	l.ip("link set trim0 up", "route add default dev trim0", "route add 10.9.0.0/16 via 10.0.3.1", "route add unreachable default metric 5")
	l.wantDefaults("")
	l.ip("route add default via 10.0.1.1 metric 600", "-6 route add default via fd00:2::1 metric 100")
	l.wantDefaults("ethb etha")
	l.ip("route add default via 10.0.1.1 metric 50")
	l.wantDefaults("etha ethb")
	l.ip("route add default via 10.0.3.1 table 1000")
	l.wantDefaults("etha ethb")
	l.ip("rule add from 10.0.3.2 table 1000")
	l.wantDefaults("etha ethb ethc")
}

func TestSeveralNextHops(t *testing.T) {
	for name, routes := range map[string][]string{
		"in the route": {"route add default nexthop via 10.0.1.1 nexthop via 10.0.3.1", "-6 route add default nexthop via fd00:1::1 nexthop via fd00:3::1"},
		"in objects": {
			"nexthop add id 1 via 10.0.1.1 dev etha", "nexthop add id 2 via 10.0.3.1 dev ethc", "nexthop add id 3 group 1/2", "route add default nhid 3",
			"nexthop add id 4 via fd00:3::1 dev ethc", "-6 route add default nhid 4",
		},
	} {
		for _, compatible := range []string{"0", "1"} {
			t.Run(name+" "+compatible, func(t *testing.T) {
				l := newLaptop(t)
				l.Sysctl("net/ipv4/nexthop_compat_mode", compatible)
				l.await("true true true", func(i Interface) string { return fmt.Sprint(i.Carrier, " ") })
				l.ip(routes...)
				l.wantDefaults("etha ethc")
				l.wantSource("etha", farServer, "[10.0.1.2] <nil>")
				l.wantSource("ethb", farServer, "[] no route to 192.0.2.1")
				l.wantSource("ethc", farServer, "[10.0.3.2] <nil>")
				l.wantSource("ethc", netip.MustParseAddr("2001:db8::1"), "[fd00:3::2] <nil>")
			})
		}
	}
}

func TestLinkGetsBackWhatWasConfiguredByHand(t *testing.T) {
	l := newLaptop(t)
	l.ip("route add 10.8.0.1 dev etha", "route add default via 10.8.0.1 metric 7", "route add default via 10.0.2.1 metric 9",
		"route add default via 10.7.0.1 dev etha onlink table 5", "-6 route add default via fd00:1::1",
		"route add 10.6.0.0/16 nexthop via 10.0.1.1 nexthop via 10.0.1.3", "route add 10.5.0.0/16 nexthop via 10.0.1.1 nexthop via 10.0.2.1")
	show := func() string {
		return strings.ReplaceAll(l.Run("ip -4 route show table all")+l.Run("ip -6 route show default"), "linkdown ", "")
	}
	before := show()
	l.Do(func() error { return l.links.SetUp("etha", false) })
	l.wantDefaults("ethb")
	l.Do(func() error { return l.links.SetUp("etha", true) })
	l.Do(func() error { l.links.Reconfigure("etha"); return nil })
	l.wantSource("etha", netip.MustParseAddr("2001:db8::1"), "[fd00:1::2] <nil>")
	if after := show(); after != before {
		t.Errorf("before:\n%safter:\n%s", before, after)
	}
}

// advert is a router advertisement with options, which are written in hexadecimal.
func advert(options ...string) []byte {
	message, _ := hex.DecodeString("86000000400000000000000000000000" + strings.Join(options, ""))
	return message
}

const (
	// Each lasts ten minutes.
	rdnss  = "1903000000000258" + "fd000001000000000000000000000053"
	pref64 = "26020259" + "20010db80064000000000000"
)

func TestRoutersAreAskedAndHeard(t *testing.T) {
	l := newLaptop(t)
	l.router.Sysctl("net/ipv6/conf/all/forwarding", "1")
	l.router.Address("ethb", "fe80::1/64")
	l.Address("ethb", "fe80::2/64")
	l.Sysctl("net/ipv6/conf/ethb/accept_ra", "0") // as under NetworkManager
	var router *ipv6.PacketConn
	var index int
	l.router.Do(func() error {
		link, err := net.InterfaceByName("ethb")
		if err != nil {
			return err
		}
		raw, err := net.ListenPacket("ip6:ipv6-icmp", "::")
		if err != nil {
			return err
		}
		t.Cleanup(func() { raw.Close() })
		router, index = ipv6.NewPacketConn(raw), link.Index
		return raw.SetDeadline(time.Now().Add(nstest.Patience))
	})
	l.await("true true true", func(i Interface) string { return fmt.Sprint(i.Carrier, " ") })
	l.Do(func() error { l.links.Solicit("ethb"); return nil })
	for buf, size := make([]byte, 1500), 0; size != 8 || buf[0] != byte(ipv6.ICMPTypeRouterSolicitation); { // the kernel's own are longer
		var err error
		if size, _, _, err = router.ReadFrom(buf); err != nil {
			t.Fatal(err)
		}
	}
	send := func(hops int, message []byte) {
		if _, err := router.WriteTo(message, &ipv6.ControlMessage{HopLimit: hops, IfIndex: index}, &net.IPAddr{IP: net.IPv6linklocalallnodes}); err != nil {
			t.Fatal(err)
		}
	}
	advertised := func(i Interface) string {
		if len(i.Resolvers) == 0 && !i.NAT64.IsValid() {
			return ""
		}
		return fmt.Sprint(i.Name, i.Resolvers, i.NAT64)
	}
	send(64, advert(strings.Replace(rdnss, "0053", "0666", 1))) // it has passed a router
	send(onLinkHops, advert(rdnss, pref64))
	l.await("ethb[fd00:1::53] 2001:db8:64::/64", advertised)
	l.router.Run("ip link set ethb down")
	l.await("", advertised)
	l.router.Run("ip link set ethb up")
	l.await("true true true", func(i Interface) string { return fmt.Sprint(i.Carrier, " ") })
	l.await("", advertised)
}

func TestAdvertsRunOutAndAreBounded(t *testing.T) {
	var a adverts
	now := time.Now()
	want := func(after time.Duration, text string) {
		t.Helper()
		if got := fmt.Sprint(a.of(1, now.Add(after))); got != text {
			t.Errorf("got %s, want %s", got, text)
		}
	}
	for _, malformed := range [][]byte{advert(pref64, "1900"), advert(pref64, "19"), advert(rdnss[:40]), advert()[:9], advert("1901000000000258")} {
		a.hear(1, malformed, now)
	}
	want(0, "[] invalid Prefix")
	if !a.hear(1, advert(rdnss, pref64), now) || a.hear(1, advert(rdnss, pref64), now) {
		t.Error("only the first of two equal advertisements is a change")
	}
	want(9*time.Minute, "[fd00:1::53] 2001:db8:64::/64")
	want(10*time.Minute, "[] invalid Prefix")
	a.hear(1, advert(strings.Replace(pref64, "0259", "0001", 1)), now)
	want(0, "[fd00:1::53] invalid Prefix")
	for i := range 9 {
		a.hear(1, advert(rdnss[:len(rdnss)-1]+fmt.Sprint(i)), now)
	}
	want(0, "[fd00:1::55 fd00:1::56 fd00:1::57 fd00:1::58] invalid Prefix")
}
