package network

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The interfaces of a gateway.
const (
	insideName  = "inside"
	outsideName = "outside"
	nat64Name   = "nat64"
)

// Gateway is the router of a Site. It is a host of its own, so that its rules,
// its timeouts and its table of flows concern no other link.
//
//	host ── link ── inside [gateway] outside ── perfect link ── router
type Gateway struct {
	host            *Host
	access          *Access
	inside, outside End
	// port is the router's end of the gateway's own link.
	port       End
	advertiser *advertiser
	// stops end the gateway's services.
	stops []func()

	// mu guards site.Policy and renumbered. The rest of site never changes.
	mu         sync.Mutex
	site       Site
	renumbered int
}

func newGateway(a *Access, uplink *Link, site Site) *Gateway {
	if site.NAT64 != "" {
		site.NAT64Prefix = cmp.Or(site.NAT64Prefix, netip.MustParsePrefix(fmt.Sprintf("2001:db8:46:%d::/96", a.number)))
	}
	return &Gateway{host: a.Ends[1].Host, access: a, inside: a.Ends[1], outside: uplink.Ends[0], port: uplink.Ends[1], site: site}
}

// transit returns the addresses of the gateway and of the router on the link
// between them, in the IP version of like.
func (g *Gateway) transit(like netip.Addr) (gateway, router netip.Prefix) {
	format := "10.78.%d.%d/24"
	if like.Is6() {
		format = "fd78:%d::%d/64"
	}
	return netip.MustParsePrefix(fmt.Sprintf(format, g.access.number, 1)), netip.MustParsePrefix(fmt.Sprintf(format, g.access.number, 2))
}

var ipVersions = []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}

func (g *Gateway) start() error {
	err := g.host.Forward()
	for _, version := range ipVersions {
		own, router := g.transit(version)
		err = errors.Join(err, g.outside.Up(own), g.port.Up(router), g.outside.know(router.Addr(), g.port), g.port.know(own.Addr(), g.outside))
	}
	for _, p := range g.access.routed() {
		own, _ := g.transit(p.Addr())
		err = errors.Join(err, g.port.Route(p, own.Addr(), 0))
	}
	if err = errors.Join(err, g.outside.awaitReady(), g.port.awaitReady()); err != nil {
		return err
	}
	for _, start := range []func() error{g.apply, g.setTimeouts, g.startResolver, g.startPortal, g.startNAT64, g.startAdvertiser} {
		if err := start(); err != nil {
			return err
		}
	}
	return nil
}

func (g *Gateway) close() {
	for _, stop := range g.stops {
		stop()
	}
}

// Policy returns the policy in force.
func (g *Gateway) Policy() Policy {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.site.Policy
}

// Change edits the policy, and puts it in force for the flows under way too.
func (g *Gateway) Change(edit func(*Policy)) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	edit(&g.site.Policy)
	return g.apply()
}

// Renumber gives a NAT new outer addresses. It forgets all flows, and drops what
// still comes to the old addresses.
func (g *Gateway) Renumber() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.renumbered++
	if err := g.apply(); err != nil {
		return err
	}
	return g.host.Do(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) })
}

// Outer returns the addresses that the site's NAT or NAT64 now gives to flows.
func (g *Gateway) Outer() []netip.Addr {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.outer()
}

// outer counts through 198.51.100.n and then 198.18.n.1 to 198.18.n.254.
func (g *Gateway) outer() []netip.Addr {
	prefixes := g.outerPrefixes()
	if len(prefixes) == 0 {
		return nil
	}
	addresses := make([]netip.Addr, max(1, g.site.OuterAddresses))
	for i := range addresses {
		addresses[i] = prefixes[0].Addr()
		if k := (g.renumbered*len(addresses) + i) % 255; k > 0 {
			addresses[i] = netip.AddrFrom4([4]byte{198, 18, byte(g.access.number), byte(k)})
		}
	}
	return addresses
}

// outerPrefixes covers all that outer can ever return.
func (g *Gateway) outerPrefixes() []netip.Prefix {
	prefix := func(format string) netip.Prefix { return netip.MustParsePrefix(fmt.Sprintf(format, g.access.number)) }
	switch {
	case g.site.NAT == OneToOneNAT:
		return []netip.Prefix{prefix("203.0.113.%d/32")}
	case g.site.NAT != "" || g.site.NAT64 != "":
		return []netip.Prefix{prefix("198.51.100.%d/32"), prefix("198.18.%d.0/24")}
	}
	return nil
}

func (g *Gateway) apply() error { return errors.Join(g.loadRules(), g.setRoutes()) }

// setRoutes puts the MTU on the routes both ways. The kernel then forwards as it
// would onto a narrow link, while the interfaces beside it keep their size.
func (g *Gateway) setRoutes() error {
	var routes []netlink.Route
	for _, version := range ipVersions {
		_, router := g.transit(version)
		routes = append(routes, netlink.Route{LinkIndex: g.outside.Device.Attrs().Index, Dst: ipNet(everywhere(version)), Gw: router.Addr().AsSlice()})
	}
	for _, addr := range g.access.Addresses {
		routes = append(routes, netlink.Route{LinkIndex: g.inside.Device.Attrs().Index, Dst: ipNet(single(addr)), Scope: unix.RT_SCOPE_LINK})
	}
	var err error
	for _, route := range routes {
		route.MTU, route.MTULock = g.site.MTU, g.site.MTU > 0
		err = errors.Join(err, g.host.Netlink.RouteReplace(&route))
	}
	return err
}

func (g *Gateway) setTimeouts() error {
	if g.site.UDPTimeout == 0 {
		return nil
	}
	seconds := fmt.Sprint(int(g.site.UDPTimeout.Seconds()))
	return errors.Join(
		g.host.Sysctl("net.netfilter.nf_conntrack_udp_timeout", seconds),
		g.host.Sysctl("net.netfilter.nf_conntrack_udp_timeout_stream", seconds))
}

// welcome greets a host that joins the network.
func (g *Gateway) welcome() error {
	if g.advertiser == nil {
		return nil
	}
	return g.advertiser.advertise()
}
