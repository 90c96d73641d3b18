package network_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/testbed/internal/bedtest"
	"github.com/trimplus/trimplus/testbed/internal/network"
)

const (
	serverName = "server.test"
	// silence is how long a test waits for what must not come. The links are
	// perfect, so what passes has arrived by the time that its sending returns.
	silence = 100 * time.Millisecond
)

// visit is a device in a site, and a server on a public link.
type visit struct {
	*testing.T
	device, server *network.Access
}

func newVisit(t *testing.T, plan network.Plan) visit {
	t.Helper()
	star := bedtest.Star(t)
	v := visit{T: t, server: bedtest.Host(t, star, "server", network.Shape{})}
	zone := func(name string) []netip.Addr {
		if name == serverName {
			return v.server.Addresses[:1]
		}
		return nil
	}
	must(t, star.ServeDNS(zone))
	if plan.Name = "wlan0"; plan.Site != nil {
		plan.Site.Zone = zone
	}
	h, err := star.AddHost("device")
	must(t, err)
	if v.device, err = star.Add(h, plan); errors.Is(err, exec.ErrNotFound) {
		nstest.Unavailable(t, err)
	}
	must(t, err)
	_, err = v.device.Attach()
	must(t, err)
	return v
}

func ports(t *testing.T, texts ...string) []network.Ports {
	t.Helper()
	all := make([]network.Ports, len(texts))
	for i, text := range texts {
		must(t, all[i].UnmarshalText([]byte(text)))
	}
	return all
}

func (v visit) udp(a *network.Access, port int) *net.UDPConn {
	v.Helper()
	conn, err := a.Host.ListenUDP(&net.UDPAddr{Port: port})
	must(v.T, err)
	v.Cleanup(func() { conn.Close() })
	return conn
}

// crosses sends a datagram, fails unless its arrival is as wanted, and returns its source.
func (v visit) crosses(want bool, from *net.UDPConn, to netip.AddrPort, at *net.UDPConn, size int) netip.AddrPort {
	v.Helper()
	_, err := from.WriteToUDPAddrPort(make([]byte, size), to)
	must(v.T, err)
	must(v.T, at.SetReadDeadline(time.Now().Add(patienceFor(want))))
	n, source, err := at.ReadFromUDPAddrPort(make([]byte, 2000))
	if arrived := err == nil && n == size; arrived != want {
		v.Fatalf("%d bytes to %v: got %d, %v; want arrival: %t", size, to, n, err, want)
	}
	return netip.AddrPortFrom(source.Addr().Unmap(), source.Port())
}

func patienceFor(arrival bool) time.Duration {
	if arrival {
		return nstest.Patience
	}
	return silence
}

// passes tries a port of one host from another, and the way back.
func (v visit) passes(want bool, from, to *network.Access, protocol string, port uint16) {
	v.Helper()
	addr, _ := from.Reach(to)
	target := netip.AddrPortFrom(addr, port)
	if protocol == "udp" {
		client, server := v.udp(from, 0), v.udp(to, int(port))
		defer server.Close()
		if source := v.crosses(want, client, target, server, 10); want {
			v.crosses(true, server, source, client, 10)
		}
		return
	}
	var listener net.Listener
	must(v.T, to.Host.Do(func() (err error) { listener, err = net.Listen("tcp", fmt.Sprint(":", port)); return err }))
	defer listener.Close()
	ctx, cancel := context.WithTimeout(v.Context(), patienceFor(want))
	defer cancel()
	conn, err := from.Host.Dial(ctx, "tcp", target.String())
	if (err == nil) != want {
		v.Fatalf("tcp to %v: %v; want a connection: %t", target, err, want)
	} else if want {
		conn.Close()
	}
}

func (v visit) lookup(name string) string {
	v.Helper()
	resolver := net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		at := network.Resolvers[0]
		if v.device.Addresses[0].Is6() {
			at = network.Resolvers[1]
		}
		return v.device.Host.Dial(ctx, "udp", netip.AddrPortFrom(at, network.DNSPort).String())
	}}
	found, err := resolver.LookupHost(v.Context(), name+".")
	if dns := new(net.DNSError); errors.As(err, &dns) && dns.IsNotFound {
		return "no such name"
	}
	must(v.T, err)
	slices.Sort(found)
	return strings.Join(found, " ")
}

// discovering sets a socket's mode of path MTU discovery, which decides Don't Fragment.
func (v visit) discovering(conn *net.UDPConn, mode int) *net.UDPConn {
	raw, err := conn.SyscallConn()
	must(v.T, err)
	must(v.T, raw.Control(func(fd uintptr) {
		must(v.T, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, mode))
		must(v.T, unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, mode))
	}))
	return conn
}

func TestANarrowHop(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		ipv6, noICMP bool
		nat          network.NAT
	}{{}, {noICMP: true}, {ipv6: true}, {ipv6: true, noICMP: true}, {nat: network.HomeNAT}, {nat: network.HomeNAT, noICMP: true}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			t.Parallel()
			v := newVisit(t, network.Plan{IPv4: !c.ipv6, IPv6: c.ipv6, Site: &network.Site{NAT: c.nat}})
			headers := 28
			if c.ipv6 {
				headers = 48
			}
			device, server := v.discovering(v.udp(v.device, 0), unix.IP_PMTUDISC_DO), v.discovering(v.udp(v.server, port), unix.IP_PMTUDISC_DO)
			addr, _ := v.device.Reach(v.server)
			up := netip.AddrPortFrom(addr, port)
			down := v.crosses(true, device, up, server, 1500-headers)
			for _, mtu := range []int{1400, 1280} {
				must(t, v.device.Gateway.Change(func(p *network.Policy) { p.MTU, p.NoICMP = mtu, c.noICMP }))
				for _, way := range []struct {
					from, at *net.UDPConn
					to       netip.AddrPort
				}{{device, server, up}, {server, device, down}} {
					v.crosses(true, way.from, way.to, way.at, mtu-headers)
					v.crosses(false, way.from, way.to, way.at, mtu-headers+1)
					// A kernel that has had the error refuses the next such datagram.
					_, err := way.from.WriteToUDPAddrPort(make([]byte, mtu-headers+1), way.to)
					if told := errors.Is(err, syscall.EMSGSIZE); told == c.noICMP {
						t.Errorf("at %d to %v: the sender was told: %t", mtu, way.to, told)
					}
				}
			}
		})
	}
}

func TestANarrowHopFragmentsUnlessToldNotTo(t *testing.T) {
	t.Parallel()
	v := newVisit(t, network.Plan{IPv4: true, Site: &network.Site{NAT: network.HomeNAT, Policy: network.Policy{MTU: 1280}}})
	device, server := v.discovering(v.udp(v.device, 0), unix.IP_PMTUDISC_DONT), v.discovering(v.udp(v.server, port), unix.IP_PMTUDISC_DONT)
	up := netip.AddrPortFrom(v.server.Addresses[0], port)
	down := v.crosses(true, device, up, server, 1400)
	v.crosses(true, server, down, device, 1400)
	must(t, v.device.Gateway.Change(func(p *network.Policy) { p.NoFragmenting = true }))
	for size, fits := range map[int]bool{1280 - 28: true, 1281 - 28: false} {
		v.crosses(fits, device, up, server, size)
		v.crosses(fits, server, down, device, size)
	}
}

func TestAHotelPassesOnlyTheWebUntilItOpens(t *testing.T) {
	t.Parallel()
	web := ports(t, "tcp:80", "tcp:443")
	v := newVisit(t, network.Plan{IPv4: true, Site: &network.Site{NAT: network.HomeNAT, Policy: network.Policy{Passes: web}}})
	v.passes(true, v.device, v.server, "tcp", 80)
	v.passes(true, v.device, v.server, "tcp", 443)
	v.passes(false, v.device, v.server, "tcp", 5060)
	v.passes(false, v.device, v.server, "udp", 443)
	if got := v.lookup(serverName); got != "10.77.1.1" {
		t.Errorf("the server is at %s", got)
	}

	must(t, v.device.Gateway.Change(func(p *network.Policy) { p.Passes = append(ports(t, "udp"), web...) }))
	device, server, up := v.udp(v.device, 0), v.udp(v.server, port), netip.AddrPortFrom(v.server.Addresses[0], port)
	down := v.crosses(true, device, up, server, 10)
	v.crosses(true, server, down, device, 10)
	must(t, v.device.Gateway.Change(func(p *network.Policy) { p.Passes = web }))
	v.crosses(false, device, up, server, 10)
	v.crosses(false, server, down, device, 10)

	must(t, v.device.Gateway.Change(func(p *network.Policy) { p.Reject = true }))
	v.passes(true, v.device, v.server, "tcp", 443)
	// Nobody has this address, so only the gateway can refuse.
	ctx, cancel := context.WithTimeout(t.Context(), nstest.Patience)
	defer cancel()
	if _, err := v.device.Host.Dial(ctx, "tcp", "10.77.1.2:5060"); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("a network that rejects gave %v", err)
	}
}

func TestAWiFiPassesOnlySIP(t *testing.T) {
	t.Parallel()
	v := newVisit(t, network.Plan{IPv6: true, Site: &network.Site{Policy: network.Policy{Passes: ports(t, "udp:5060")}}})
	v.passes(true, v.device, v.server, "udp", 5060)
	v.passes(false, v.device, v.server, "udp", 3478)
	v.passes(false, v.device, v.server, "tcp", 5060)
}

func TestAPortalLiesUntilItOpens(t *testing.T) {
	t.Parallel()
	v := newVisit(t, network.Plan{IPv4: true, Site: &network.Site{NAT: network.HomeNAT, Policy: network.Policy{Portal: true}}})
	if got := v.lookup(serverName); got != "10.77.2.254" {
		t.Errorf("the server is at %s, want the portal", got)
	}
	client := http.Client{
		Timeout: nstest.Patience, Transport: &http.Transport{DialContext: v.device.Host.Dial, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	for _, url := range []string{"http://10.77.2.254/", "http://10.77.1.1/", "http://10.77.1.1:443/"} {
		res, err := client.Get(url)
		must(t, err)
		_, _ = io.Copy(io.Discard, res.Body)
		if res.Body.Close(); res.StatusCode != http.StatusFound {
			t.Errorf("%s: %s", url, res.Status)
		}
	}
	v.passes(false, v.device, v.server, "udp", 5060)
	v.passes(false, v.device, v.server, "tcp", 5060)

	must(t, v.device.Gateway.Change(func(p *network.Policy) { p.Portal = false }))
	v.passes(true, v.device, v.server, "udp", 5060)
	if got := v.lookup(serverName); got != "10.77.1.1" {
		t.Errorf("after signing in the server is at %s", got)
	}
}

func TestNAT64WithItsPrefixInDNS(t *testing.T) {
	t.Parallel()
	// The addresses are worked out by the table of RFC 6052 2.2.
	for prefix, want := range map[string][2]string{
		"2001:db8:46::/96": {"2001:db8:46::a4d:101", "2001:db8:46::c000:aa"},
		"2001:db8:46::/48": {"2001:db8:46:a4d:1:100::", "2001:db8:46:c000:0:aa00::"},
	} {
		v := newVisit(t, network.Plan{IPv6: true, Site: &network.Site{NAT64: network.ByDNS, NAT64Prefix: netip.MustParsePrefix(prefix)}})
		if server, known := v.lookup(serverName), v.lookup("ipv4only.arpa"); server != "10.77.1.1 "+want[0] || !strings.Contains(known, want[1]) {
			t.Errorf("under %s the server is at %s, and ipv4only.arpa at %s", prefix, server, known)
		}
		device, server := v.udp(v.device, 0), v.udp(v.server, port)
		source := v.crosses(true, device, netip.AddrPortFrom(netip.MustParseAddr(want[0]), port), server, 1000)
		if v.crosses(true, server, source, device, 1000); source.Addr().String() != "198.51.100.2" {
			t.Errorf("the server saw %v", source)
		}
		if _, err := device.WriteToUDPAddrPort(nil, netip.AddrPortFrom(v.server.Addresses[0], port)); !errors.Is(err, syscall.ENETUNREACH) {
			t.Errorf("sending IPv4: %v", err)
		}
	}
}

func TestNAT64WithItsPrefixInAdvertisements(t *testing.T) {
	t.Parallel()
	for _, shape := range []network.Shape{{}, {Delay: time.Millisecond}} {
		site := network.Site{NAT64: network.ByAdvertisement, NAT64Prefix: netip.MustParsePrefix("2001:db8:46:7::/64")}
		v := newVisit(t, network.Plan{IPv6: true, Shape: shape, Site: &site})
		if got := v.lookup("ipv4only.arpa"); got != "192.0.0.170 192.0.0.171" {
			t.Errorf("the resolver gives the prefix away: %s", got)
		}
		var conn net.PacketConn
		must(t, v.device.Host.Do(func() (err error) { conn, err = net.ListenPacket("ip6:ipv6-icmp", "::"); return err }))
		defer conn.Close()
		must(t, conn.SetDeadline(time.Now().Add(nstest.Patience)))
		expect := func(occasion string) {
			// Type 38, 16 bytes, 1800 s with the code for 64 bits, and the prefix.
			want := []byte{38, 2, 0x07, 0x09, 0x20, 0x01, 0x0d, 0xb8, 0, 0x46, 0, 7, 0, 0, 0, 0}
			for buf := make([]byte, 1500); buf[0] != 134 || !bytes.Equal(buf[16:32], want); {
				if _, _, err := conn.ReadFrom(buf); err != nil {
					t.Fatalf("no advertisement %s: %v", occasion, err)
				}
			}
		}
		routers := &net.IPAddr{IP: net.IPv6linklocalallrouters, Zone: fmt.Sprint(v.device.Device.Attrs().Index)}
		_, err := conn.WriteTo([]byte{133, 0, 0, 0, 0, 0, 0, 0}, routers)
		must(t, err)
		expect("for a solicitation")
		must(t, v.device.Detach())
		_, err = v.device.Attach()
		must(t, err)
		expect("on joining")
		v.crosses(true, v.udp(v.device, 0), netip.MustParseAddrPort("[2001:db8:46:7:a:4d01:100:0]:9000"), v.udp(v.server, port), 10)
	}
}

func TestANATChangesItsOuterAddress(t *testing.T) {
	t.Parallel()
	v := newVisit(t, network.Plan{IPv4: true, Site: &network.Site{NAT: network.HomeNAT}})
	device, server, up := v.udp(v.device, 0), v.udp(v.server, port), netip.AddrPortFrom(v.server.Addresses[0], port)
	before := v.crosses(true, device, up, server, 10)
	must(t, v.device.Gateway.Renumber())
	v.crosses(false, server, before, device, 10)
	after := v.crosses(true, device, up, server, 10)
	v.crosses(true, server, after, device, 10)
	if before.Addr().String() != "198.51.100.2" || after.Addr().String() != "198.18.2.1" {
		t.Errorf("seen as %v and then as %v", before, after)
	}
}

func TestANATGivesFlowsDifferentAddresses(t *testing.T) {
	t.Parallel()
	v := newVisit(t, network.Plan{IPv4: true, Site: &network.Site{NAT: network.StrictNAT, OuterAddresses: 3}})
	device, seen := v.udp(v.device, 0), map[netip.Addr]bool{}
	for i := range uint16(3) {
		server, up := v.udp(v.server, int(port+i)), netip.AddrPortFrom(v.server.Addresses[0], port+i)
		source := v.crosses(true, device, up, server, 10)
		v.crosses(true, server, source, device, 10)
		if again := v.crosses(true, device, up, server, 10); again != source {
			t.Errorf("one flow came from %v and from %v", source, again)
		}
		seen[source.Addr()] = true
	}
	if len(seen) != 3 {
		t.Errorf("three flows came from %v", seen)
	}
}

func TestANATOrAFirewallForgets(t *testing.T) {
	t.Parallel()
	const memory = 2 * time.Second
	for name, plan := range map[string]network.Plan{
		"NAT":         {IPv4: true, Site: &network.Site{NAT: network.HomeNAT, UDPTimeout: memory}},
		"firewall":    {IPv4: true, Site: &network.Site{Firewall: true, UDPTimeout: memory}},
		"IPv6 router": {IPv6: true, Site: &network.Site{Firewall: true, UDPTimeout: memory}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := newVisit(t, plan)
			v.passes(false, v.server, v.device, "udp", 5060)
			v.passes(false, v.server, v.device, "tcp", 5060)
			addr, _ := v.device.Reach(v.server)
			device, server := v.udp(v.device, 0), v.udp(v.server, port)
			source := v.crosses(true, device, netip.AddrPortFrom(addr, port), server, 10)
			if own := source.Addr() == v.device.Addresses[0]; own != plan.Site.Firewall {
				t.Errorf("seen as %v", source)
			}
			v.crosses(true, server, source, device, 10)
			time.Sleep(memory + silence) // the kernel's clock cannot be faked
			v.crosses(false, server, source, device, 10)
		})
	}
}

func TestAOneToOneNATForwardsOnlyItsPorts(t *testing.T) {
	t.Parallel()
	site := network.Site{NAT: network.OneToOneNAT, Policy: network.Policy{Passes: ports(t, "tcp:443", "udp:20000-20999")}}
	v := newVisit(t, network.Plan{IPv4: true, Site: &site})
	v.passes(true, v.server, v.device, "tcp", 443)
	v.passes(true, v.server, v.device, "udp", 20999)
	v.passes(false, v.server, v.device, "udp", 21000)
	v.passes(false, v.server, v.device, "tcp", 20000)
	v.passes(true, v.device, v.server, "udp", 53)
	inner, outer := v.udp(v.device, 20000), v.udp(v.server, port)
	v.crosses(true, outer, netip.MustParseAddrPort("203.0.113.2:20000"), inner, 10)
	if source := v.crosses(true, inner, netip.AddrPortFrom(v.server.Addresses[0], port), outer, 10); source.String() != "203.0.113.2:20000" {
		t.Errorf("seen as %v", source)
	}
	v.crosses(false, outer, netip.AddrPortFrom(v.device.Addresses[0], 20000), inner, 10)
}

func TestADefaultRouteWithSeveralNextHops(t *testing.T) {
	t.Parallel()
	v := newVisit(t, network.Plan{IPv4: true, IPv6: true, NextHops: 3})
	routes, err := v.device.Host.Netlink.RouteList(nil, netlink.FAMILY_ALL)
	must(t, err)
	if several := slices.DeleteFunc(routes, func(r netlink.Route) bool { return len(r.MultiPath) != 3 }); len(several) != 2 {
		t.Errorf("want such a route for each IP version, got %v", several)
	}
	server := v.udp(v.server, port)
	for _, addr := range v.server.Addresses {
		v.crosses(true, v.udp(v.device, 0), netip.AddrPortFrom(addr, port), server, 10)
	}
	must(t, v.device.Unroute())
	if _, err := v.udp(v.device, 0).WriteToUDPAddrPort(nil, netip.AddrPortFrom(v.server.Addresses[0], port)); !errors.Is(err, syscall.ENETUNREACH) {
		t.Errorf("sending with no route: %v", err)
	}
}

func TestALinkWithAnAddressOfItsOwnChoosing(t *testing.T) {
	t.Parallel()
	v := newVisit(t, network.Plan{IPv4: true, Address: netip.MustParsePrefix("10.254.0.23/16")})
	routes, err := v.device.Host.Netlink.RouteGet(net.IPv4(10, 254, 200, 1))
	if err != nil || routes[0].Gw != nil || routes[0].Src.String() != "10.254.0.23" {
		t.Errorf("the whole subnet should be on the link: %v, %v", routes, err)
	}
	v.passes(true, v.device, v.server, "tcp", 443)
	if known, unknown := v.lookup(serverName), v.lookup("other.test"); known != "10.77.1.1" || unknown != "no such name" {
		t.Errorf("the router's resolver says %q and %q", known, unknown)
	}
}
