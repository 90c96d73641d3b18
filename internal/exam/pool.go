package exam

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const tunnelPort = 3478

// examples is the prefixes of RFC 5737 and RFC 3849.
var examples = []netip.Prefix{
	netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("198.51.100.0/24"),
	netip.MustParsePrefix("203.0.113.0/24"), netip.MustParsePrefix("2001:db8::/32"),
}

// pool says how the packets for a prefix come here, as far as the host can tell.
func (e *Exam) pool(p netip.Prefix, ports [2]uint16, routes []Route) {
	const elsewhere = "choose this host's own address, or addresses that nothing else uses"
	own := ownAddresses(p)
	for _, a := range own {
		e.ownAddress(a, cmp.Or(ports, [2]uint16{16384, 65535}))
	}
	if len(own) > 0 && p.IsSingleIP() {
		return
	}
	taken := slices.IndexFunc(routes, func(r Route) bool {
		return r.To.Overlaps(p) && r.To.Bits() >= p.Bits() && (!r.To.IsSingleIP() || !slices.Contains(own, r.To.Addr()))
	})
	router := slices.IndexFunc(routes, func(r Route) bool { return p.Contains(r.via) })
	around := slices.IndexFunc(routes, func(r Route) bool { return r.To.Overlaps(p) && r.OnLink && r.To.Bits() > 0 })
	switch {
	case taken >= 0:
		e.Note("pool", Problem, elsewhere+", or delete that route", "%v is routed to %s already", routes[taken].To, routes[taken].Link)
	case router >= 0:
		e.Note("pool", Problem, elsewhere, "%v is a router of this host's, and lies in %v", routes[router].via, p)
	case around >= 0 && neighbourIn(p).IsValid():
		e.Note("pool", Warning, elsewhere, "another host on %s has lately answered for %v", routes[around].Link, neighbourIn(p))
	case around >= 0:
		e.Note("pool", OK, "", "%v is spare on %s, where the translator answers for it; keep it out of the range of DHCP", p, routes[around].Link)
	case !slices.ContainsFunc(routes, func(r Route) bool { return r.To.Addr().Is4() == p.Addr().Is4() && !r.To.Addr().IsLinkLocalUnicast() }):
		e.Note("pool", Warning, "give the host an address and a route of that IP version", "no route leads on from %v", p)
	case slices.ContainsFunc(examples, p.Overlaps):
		e.Note("pool", Warning, "route it to this host from each network that calls, or use this host's own address", "%v is a prefix for examples", p)
	default:
		e.Note("pool", Warning, "'trimplus ue doctor' on a device shows whether it does; behind a NAT, give the host's own address and set advertise",
			"%v is neither this host's own nor on one of its links, so it works only if the network routes it here", p)
	}
}

func ownAddresses(p netip.Prefix) (own []netip.Addr) {
	addrs, _ := netlink.AddrList(nil, netlink.FAMILY_ALL) // as in ForeignRoutes
	for _, each := range addrs {
		if a, _ := netip.AddrFromSlice(each.IP); p.Contains(a.Unmap()) && !slices.Contains(own, a.Unmap()) {
			own = append(own, a.Unmap())
		}
	}
	return own
}

// neighbourIn returns an address of a prefix that the kernel knows another host by, if any.
func neighbourIn(p netip.Prefix) netip.Addr {
	all, _ := netlink.NeighList(0, netlink.FAMILY_ALL) // as in ForeignRoutes
	for _, n := range all {
		if a, _ := netip.AddrFromSlice(n.IP); p.Contains(a.Unmap()) && len(n.HardwareAddr) > 0 && n.State&netlink.NUD_NOARP == 0 {
			return a.Unmap()
		}
	}
	return netip.Addr{}
}

// ownAddress checks what a translator needs to share an address with its host.
func (e *Exam) ownAddress(a netip.Addr, ports [2]uint16) {
	tables, err := new(nftables.Conn).ListTablesOfFamily(nftables.TableFamilyINet)
	if err != nil && !errors.Is(err, unix.EPERM) { // which Privileges reports
		e.Note("pool", Problem, "use a kernel with nftables, or a pool of other addresses", "sharing %v with this host needs nftables: %v", a, err)
		return
	}
	at := netip.AddrPortFrom(a, tunnelPort)
	socket, failed := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	mayRun := err != nil || slices.ContainsFunc(tables, func(t *nftables.Table) bool { return strings.HasPrefix(t.Name, "trimplus_") })
	switch {
	case failed == nil:
		socket.Close()
		e.Note("pool", OK, "", "%v is this host's own; the translator uses UDP %d, and those of the ports %d to %d that are free", a, tunnelPort, ports[0], ports[1])
	case !errors.Is(failed, unix.EADDRINUSE):
		e.Note("pool", Problem, "", "%v", failed)
	case mayRun:
		e.Note("pool", Warning, "unless this daemon is running already, see who has it with 'ss -lunp'", "udp %v is in use", at)
	default:
		e.Note("pool", Problem, "'ss -lunp' names it; stop it, or bind it to another address", "another program has UDP %v, which tunnels need", at)
	}
	var low, high uint16
	ephemeral, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range") // without it there is nothing to compare
	_, _ = fmt.Sscan(string(ephemeral), &low, &high)
	if ports[0] <= low && high <= ports[1] && !slices.ContainsFunc(e.Findings, func(f Finding) bool { return f.Check == "ports" }) {
		e.Note("ports", Warning, "choose a range outside those, such as ports = [20000, 29999]",
			"%d to %d overlap all the ports of this host's outgoing connections, %d to %d, which thousands of calls could use up", ports[0], ports[1], low, high)
	}
}
