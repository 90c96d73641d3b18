package exam

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/internal/world"
)

// Listener checks that a "udp" or "tcp" address can be bound, on a link if that
// is not empty.
func (e *Exam) Listener(key, network, addr, link string) {
	var socket io.Closer
	var err error
	if lc := (net.ListenConfig{Control: world.OnLink(link)}); network == "udp" {
		socket, err = lc.ListenPacket(context.Background(), network, addr)
	} else {
		socket, err = lc.Listen(context.Background(), network, addr)
	}
	switch {
	case err == nil:
		socket.Close()
		e.Note(key, OK, "", "%s %s is free", network, addr)
	case errors.Is(err, unix.EADDRINUSE):
		e.Note(key, Warning, "unless this daemon is running already, see who has it with 'ss -lnp'", "%s %s is in use", network, addr)
	case errors.Is(err, unix.EADDRNOTAVAIL):
		e.Note(key, Problem, "name one that 'ip address' shows", "%s is not an address of this host", addr)
	case errors.Is(err, unix.EACCES):
		e.Note(key, Problem, "choose a port from 1024 on, or grant CAP_NET_BIND_SERVICE", "%s is a privileged port", addr)
	default:
		e.Note(key, Problem, "", "%v", err)
	}
}

// Route checks that the kernel has a way to a peer.
func (e *Exam) Route(key string, to netip.Addr, link string) {
	if _, err := netlink.RouteGetWithOptions(to.AsSlice(), &netlink.RouteGetOptions{Oif: link}); err != nil {
		e.Note(key, Problem, "add a route to it", "%v cannot be reached: %v", to, err)
	}
}

// Route is one of the main table, other than those to a translator's device.
type Route struct {
	To     netip.Prefix
	Link   string
	OnLink bool
	via    netip.Addr
}

// ForeignRoutes lists the routes that are none of ours.
func ForeignRoutes() (all []Route) {
	routes, _ := netlink.RouteList(nil, netlink.FAMILY_ALL) // other checks show what is wrong with netlink
	for _, r := range routes {
		to, err := netip.ParsePrefix(r.Dst.String())
		name := "no link" // as for a blackhole, or several next hops
		if link, err := netlink.LinkByIndex(r.LinkIndex); err == nil {
			name = link.Attrs().Name
		}
		if err == nil && !strings.HasPrefix(name, "trim") {
			via, _ := netip.AddrFromSlice(r.Gw) // none, on a link
			all = append(all, Route{to, name, r.Gw == nil && r.LinkIndex != 0, via.Unmap()})
		}
	}
	return all
}

// Realm is a pool, with the interface and the routing table that it is tied to, if any.
type Realm struct {
	Pool  []netip.Prefix
	Link  string
	Table int
}

// Gateway checks all that a home translator needs but eBPF. The range of its ports may be left out.
func (e *Exam) Gateway(realms []Realm, ports [2]uint16) {
	e.Privileges(NetAdmin)
	routes := ForeignRoutes()
	var pools []netip.Prefix
	for _, r := range realms {
		pools = append(pools, r.Pool...)
		if _, err := netlink.LinkByName(r.Link); r.Link != "" && err != nil {
			e.Note("link", Problem, "name one that 'ip link' shows", "this host has no interface %s", r.Link)
		}
		if r.Table == 0 {
			continue
		}
		if own, _ := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: r.Table}, netlink.RT_FILTER_TABLE); len(own) == 0 {
			e.Note("table", Problem, "add the realm's routes to it", "routing table %d is empty", r.Table)
		}
	}
	for _, p := range pools {
		e.pool(p, ports, routes)
	}
	has4 := slices.ContainsFunc(pools, func(p netip.Prefix) bool { return p.Addr().Is4() })
	has6 := slices.ContainsFunc(pools, func(p netip.Prefix) bool { return p.Addr().Is6() })
	if has4 {
		e.forwarding("ipv4")
	}
	if has6 {
		e.forwarding("ipv6")
	}
	e.firewall(has4, has6)
}

func (e *Exam) forwarding(family string) {
	setting := "/proc/sys/net/" + family + "/conf/all/forwarding"
	advice := "sysctl net." + family + ".conf.all.forwarding=1"
	switch value, err := os.ReadFile(setting); {
	case err != nil:
		e.Note("forwarding", Problem, "take that IP version out of the pool", "this kernel has no %s", family)
	case strings.TrimSpace(string(value)) != "0":
		e.Note("forwarding", OK, "", "%s forwarding is on", family)
	case unix.Faccessat(unix.AT_FDCWD, setting, unix.W_OK, unix.AT_EACCESS) != nil:
		e.Note("forwarding", Problem, advice, "%s forwarding is off, and this process cannot turn it on", family)
	default:
		e.Note("forwarding", OK, "", "%s forwarding is off; the translator turns it on while it runs", family)
	}
}
