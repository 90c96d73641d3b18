package overlap

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// resolverFiles name the host's name servers. The second has those behind
// systemd-resolved.
var resolverFiles = []string{"/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"}

// host is the addresses that a host's networks use.
type host struct {
	// addresses and routes leave out the agent's device, whose routes are in ours.
	// The routes are the main table's.
	addresses, routes []onLink
	ours              []netip.Prefix
	routers           []router
	nameServers       []netip.Addr
}

type onLink struct {
	prefix netip.Prefix
	link   string
}

type router struct {
	addr netip.Addr
	link string
}

func isAgents(link string) bool { return strings.HasPrefix(link, "trim") }

// dump lists again when a change has cut a list short. Other checks show what
// else is wrong with netlink.
func dump[T any](list func() ([]T, error)) []T {
	all, err := list()
	for retries := 3; retries > 0 && errors.Is(err, netlink.ErrDumpInterrupted); retries-- {
		all, err = list()
	}
	return all
}

func readHost() *host {
	h, names := &host{nameServers: nameServers()}, map[int]string{0: "several links"}
	for _, link := range dump(netlink.LinkList) {
		names[link.Attrs().Index] = link.Attrs().Name
	}
	for _, a := range dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) }) {
		if link, known := names[a.LinkIndex]; known && !isAgents(link) {
			h.addresses = append(h.addresses, onLink{prefixOf(a.IPNet), link})
		}
	}
	for _, r := range dump(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
	}) {
		for _, hop := range append(r.MultiPath, &netlink.NexthopInfo{LinkIndex: r.LinkIndex, Gw: r.Gw}) {
			if addr, ok := netip.AddrFromSlice(hop.Gw); ok {
				h.routers = append(h.routers, router{addr.Unmap(), names[hop.LinkIndex]})
			}
		}
		switch link, known := names[r.LinkIndex]; {
		case !known || r.Table != unix.RT_TABLE_MAIN || r.Type != unix.RTN_UNICAST:
		case isAgents(link):
			h.ours = append(h.ours, prefixOf(r.Dst))
		default:
			h.routes = append(h.routes, onLink{prefixOf(r.Dst), link})
		}
	}
	return h
}

func prefixOf(n *net.IPNet) netip.Prefix {
	p, _ := netip.ParsePrefix(n.String()) // none overlaps nothing
	return p
}

func nameServers() (all []netip.Addr) {
	for _, path := range resolverFiles {
		text, _ := os.ReadFile(path) // a host may lack either
		for line := range strings.Lines(string(text)) {
			if f := strings.Fields(line); len(f) >= 2 && f[0] == "nameserver" {
				if addr, err := netip.ParseAddr(f[1]); err == nil {
					all = append(all, addr)
				}
			}
		}
	}
	return all
}

// Check asks the kernel where the packets for the alias of a call go. It returns
// an error unless that is the agent's TUN device.
func Check(alias netip.Addr) error {
	routes, err := netlink.RouteGet(alias.AsSlice())
	if err != nil || len(routes) == 0 {
		return fmt.Errorf("this host has no route to the stable address %v (see 'ip rule')", alias)
	}
	if routes[0].Type == unix.RTN_LOCAL || routes[0].Type == unix.RTN_BROADCAST {
		return fmt.Errorf("a network has given this host the address %v, which is a peer's stable address", alias)
	}
	link, err := netlink.LinkByIndex(routes[0].LinkIndex)
	if err != nil {
		return fmt.Errorf("find the route to %v: %w", alias, err)
	}
	if name := link.Attrs().Name; !isAgents(name) {
		return fmt.Errorf("packets for the stable address %v leave by %s, and not by the agent's device (see 'ip rule')", alias, name)
	}
	return nil
}

// StrictReversePath reports whether a link drops the IPv4 packets of a source
// whose best route is another link's (RFC 3704).
func StrictReversePath(link string) bool {
	mode := func(name string) string {
		value, _ := os.ReadFile("/proc/sys/net/ipv4/conf/" + name + "/rp_filter") // absent is off
		return strings.TrimSpace(string(value))
	}
	return max(mode("all"), mode(link)) == "1"
}
