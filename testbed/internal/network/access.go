package network

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Plan describes a host's link.
type Plan struct {
	Name       string
	IPv4, IPv6 bool
	Shape      Shape
	// Address replaces the host's address and subnet of that IP version.
	Address netip.Prefix
	// NextHops is how many next hops each default route has. Zero means one.
	NextHops int
	// Site, if set, puts a Gateway between the link and the router.
	Site *Site
}

// Access is a host's link towards the router.
type Access struct {
	*Link
	// End is the host's end.
	End
	// Addresses are the host's while it is attached, IPv4 first.
	Addresses []netip.Addr
	// Gateway is nil for a link that leads straight to the router.
	Gateway *Gateway

	// prefixes are the Addresses with the lengths of their subnets.
	prefixes []netip.Prefix
	number   int
	hops     int
}

func newAccess(plan Plan, number int) *Access {
	a := &Access{number: number, hops: max(1, plan.NextHops)}
	add := func(format string) {
		p := netip.MustParsePrefix(fmt.Sprintf(format, number))
		if plan.Address.IsValid() && plan.Address.Addr().Is4() == p.Addr().Is4() {
			p = plan.Address
		}
		a.prefixes, a.Addresses = append(a.prefixes, p), append(a.Addresses, p.Addr())
	}
	if plan.IPv4 {
		add("10.77.%d.1/24")
	}
	if plan.IPv6 {
		add("fd77:%d::1/64")
	}
	return a
}

// nextHops returns the addresses of the link's other end. They are the host's
// address with a last byte of 254, 253 and so on.
func (a *Access) nextHops(own netip.Addr) []netip.Addr {
	b := own.AsSlice()
	hops := make([]netip.Addr, a.hops)
	for i := range hops {
		b[len(b)-1] = byte(254 - i)
		hops[i], _ = netip.AddrFromSlice(b)
	}
	return hops
}

// Attach does what joining a network does: the link comes up and gets its
// addresses and default routes. It returns when the last step, which makes the
// link usable, began.
func (a *Access) Attach() (time.Time, error) {
	a.setCut(false)
	router := a.Ends[1]
	var err error
	for _, own := range a.prefixes {
		err = errors.Join(err, a.Up(own), router.know(own.Addr(), a.End))
		for _, hop := range a.nextHops(own.Addr()) {
			err = errors.Join(err, a.know(hop, router))
		}
	}
	err = errors.Join(err, a.awaitReady(a.Addresses...), router.awaitReady())
	if a.Gateway != nil {
		err = errors.Join(err, a.Gateway.welcome())
	}
	usable := time.Now()
	for _, addr := range a.Addresses {
		err = errors.Join(err, a.Host.Netlink.RouteReplace(a.defaultRoute(addr)))
	}
	if err != nil {
		return usable, fmt.Errorf("attach %s of %s: %w", a.Name, a.Host.Name, err)
	}
	return usable, nil
}

// defaultRoute has a metric that prefers the links which were added earlier.
func (a *Access) defaultRoute(own netip.Addr) *netlink.Route {
	route := &netlink.Route{Dst: ipNet(everywhere(own)), Priority: 100 + a.number}
	index, hops := a.Device.Attrs().Index, a.nextHops(own)
	if len(hops) == 1 {
		route.LinkIndex, route.Gw = index, hops[0].AsSlice()
		return route
	}
	for _, hop := range hops {
		route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{LinkIndex: index, Gw: hop.AsSlice()})
	}
	return route
}

// Unroute takes the link's default routes away. The host still receives on it,
// but programs that leave the choice to the kernel send on another.
func (a *Access) Unroute() error {
	var err error
	for _, addr := range a.Addresses {
		err = errors.Join(err, a.Host.Netlink.RouteDel(a.defaultRoute(addr)))
	}
	return err
}

// Detach takes the link down, with the packets on it and its addresses.
func (a *Access) Detach() error {
	a.setCut(true)
	err := a.Host.Netlink.LinkSetDown(a.Device)
	for _, own := range a.prefixes {
		// The kernel has removed an IPv6 address already.
		if e := a.Host.Netlink.AddrDel(a.Device, &netlink.Addr{IPNet: ipNet(own)}); !errors.Is(e, unix.EADDRNOTAVAIL) {
			err = errors.Join(err, e)
		}
	}
	if err != nil {
		return fmt.Errorf("detach %s of %s: %w", a.Name, a.Host.Name, err)
	}
	return nil
}

// Silence makes a shaped link lose every packet until Attach, with no sign of it
// at the host.
func (a *Access) Silence() { a.setCut(true) }

// Attached reports whether the link carries packets.
func (a *Access) Attached() bool {
	a.carrier.mu.Lock()
	defer a.carrier.mu.Unlock()
	return !a.cut
}

// Address returns the host's address of the same IP version as like.
func (a *Access) Address(like netip.Addr) (netip.Addr, bool) { return sameVersion(a.Addresses, like) }

// Public returns the addresses at which others reach the host.
func (a *Access) Public() []netip.Addr {
	if a.Gateway != nil && a.Gateway.site.NAT == OneToOneNAT {
		return a.Gateway.Outer()
	}
	return a.Addresses
}

// Reach returns the address at which this link reaches the host on another.
func (a *Access) Reach(other *Access) (netip.Addr, bool) {
	public := other.Public()
	for _, own := range a.Addresses {
		if addr, ok := sameVersion(public, own); ok {
			return addr, true
		}
	}
	if a.Gateway != nil && a.Gateway.site.NAT64 != "" {
		return embed(a.Gateway.site.NAT64Prefix, public[0]), true
	}
	return netip.Addr{}, false
}

// Delegate routes a prefix to the host. The link must have its IP version, and no Gateway.
func (a *Access) Delegate(p netip.Prefix) error {
	via, _ := a.Address(p.Addr())
	return a.Ends[1].Route(p, via, 0)
}

// routed returns the prefixes that the router sends towards this link.
func (a *Access) routed() []netip.Prefix {
	var all []netip.Prefix
	if a.Gateway != nil {
		all = a.Gateway.outerPrefixes()
	}
	for _, own := range a.prefixes {
		if own.Addr().Is6() || a.Gateway == nil || a.Gateway.site.NAT == "" {
			all = append(all, own.Masked())
		}
	}
	return all
}

func sameVersion(among []netip.Addr, like netip.Addr) (netip.Addr, bool) {
	for _, addr := range among {
		if addr.Is4() == like.Is4() {
			return addr, true
		}
	}
	return netip.Addr{}, false
}

// everywhere returns the destination of a default route.
func everywhere(like netip.Addr) netip.Prefix { return netip.PrefixFrom(like, 0).Masked() }

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }
