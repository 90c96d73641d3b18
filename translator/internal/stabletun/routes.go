package stabletun

import (
	"errors"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Pin gives an alias a route of its own, until Unpin has been called as often.
// The alias then stays reachable though a network takes a part of the prefix.
func (i *Interface) Pin(alias netip.Addr) {
	i.routing.Lock()
	defer i.routing.Unlock()
	if i.pinned[alias]++; i.pinned[alias] == 1 {
		// This fails while the device is damaged, and the repair then adds the route.
		_ = i.config.Namespace.Do(func() error { return i.addRoute(single(alias)) })
	}
}

// Unpin undoes one Pin.
func (i *Interface) Unpin(alias netip.Addr) {
	i.routing.Lock()
	defer i.routing.Unlock()
	if i.pinned[alias]--; i.pinned[alias] <= 0 {
		delete(i.pinned, alias)
		_ = i.config.Namespace.Do(func() error { return netlink.RouteDel(i.route(single(alias))) }) // it may have been taken
	}
}

// Pinned reports whether an alias is pinned.
func (i *Interface) Pinned(alias netip.Addr) bool {
	i.routing.Lock()
	defer i.routing.Unlock()
	return i.pinned[alias] > 0
}

// Routes reports whether the host sends the packets for an alias to the device.
func (i *Interface) Routes(alias netip.Addr) bool {
	var routes []netlink.Route
	err := i.config.Namespace.Do(func() (err error) { routes, err = netlink.RouteGet(alias.AsSlice()); return err })
	return err == nil && len(routes) > 0 && routes[0].LinkIndex == i.Index()
}

// wantedRoutes returns the prefixes and the pinned aliases.
func (i *Interface) wantedRoutes() (all []netip.Prefix) {
	for _, address := range i.config.Addresses {
		all = append(all, address.Masked())
	}
	i.routing.Lock()
	defer i.routing.Unlock()
	for alias := range i.pinned {
		all = append(all, single(alias))
	}
	return all
}

// restoreRoute adds one of wantedRoutes, unless it has been unpinned since.
func (i *Interface) restoreRoute(to netip.Prefix) error {
	i.routing.Lock()
	defer i.routing.Unlock()
	if to.IsSingleIP() && i.pinned[to.Addr()] == 0 {
		return nil
	}
	return i.addRoute(to)
}

// addRoute leaves another interface's route to the same prefix in place.
func (i *Interface) addRoute(to netip.Prefix) error {
	if err := netlink.RouteAddEcmp(i.route(to)); !errors.Is(err, unix.EEXIST) {
		return err
	}
	return nil
}

func (i *Interface) route(to netip.Prefix) *netlink.Route {
	own, _ := i.Own(to.Addr())
	r := &netlink.Route{LinkIndex: i.Index(), Src: own.AsSlice(), Scope: netlink.SCOPE_LINK,
		Dst: &net.IPNet{IP: to.Addr().AsSlice(), Mask: net.CIDRMask(to.Bits(), to.Addr().BitLen())}}
	if own.Is6() {
		r.Priority = 256 // as the kernel gives the route to an address's prefix
	}
	return r
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

func prefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	addr, _ := netip.AddrFromSlice(n.IP)
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(addr.Unmap(), bits)
}
