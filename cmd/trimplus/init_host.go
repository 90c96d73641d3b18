package main

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/internal/publicname"
)

// machine is what init knows of the host that it runs on.
type machine struct {
	// all is every address, and preferred the best of each IP version to serve at.
	all, preferred []netip.Addr
	routes         []exam.Route
	// taken reports whether a "udp" or "tcp" port is some program's already.
	taken  func(network string, at netip.AddrPort) bool
	lookup func(name string) ([]netip.Addr, error)
}

func survey(ctx context.Context) machine {
	m := machine{routes: exam.ForeignRoutes(), taken: portTaken, lookup: func(name string) ([]netip.Addr, error) {
		return publicname.Lookup(ctx, "ip", name, netip.AddrPort{})
	}}
	m.preferred = preferredAddresses(m.routes)
	addrs, _ := netlink.AddrList(nil, netlink.FAMILY_ALL) // check shows what is wrong with netlink
	for _, a := range addrs {
		addr, _ := netip.AddrFromSlice(a.IP)
		m.all = append(m.all, addr.Unmap())
	}
	return m
}

// preferredAddresses returns a lasting address of each IP version, from an interface
// with a default route if there is one.
func preferredAddresses(routes []exam.Route) (best []netip.Addr) {
	const passing = unix.IFA_F_TEMPORARY | unix.IFA_F_DEPRECATED | unix.IFA_F_DADFAILED
	routes = slices.Clone(routes)
	slices.SortStableFunc(routes, func(a, b exam.Route) int { return min(a.To.Bits(), 1) - min(b.To.Bits(), 1) })
	for _, r := range routes {
		link, err := netlink.LinkByName(r.Link)
		if err != nil || ofVersion(best, r.To.Addr()).IsValid() {
			continue
		}
		own, _ := netlink.AddrList(link, netlink.FAMILY_ALL) // one that has gone has none
		var usable []netip.Addr
		for _, a := range own {
			addr, _ := netip.AddrFromSlice(a.IP)
			if addr = addr.Unmap(); addr.IsGlobalUnicast() && a.Flags&passing == 0 && addr.Is4() == r.To.Addr().Is4() {
				usable = append(usable, addr)
			}
		}
		if len(usable) > 0 {
			public := slices.IndexFunc(usable, func(a netip.Addr) bool { return !a.IsPrivate() })
			best = append(best, usable[max(0, public)])
		}
	}
	slices.SortFunc(best, netip.Addr.Compare)
	return best
}

// isolatedLinks returns the interfaces that lead to some servers, if the host has no
// default route. An agent would find no link there by itself.
func (m machine) isolatedLinks(servers []netip.Addr) (links []string) {
	for _, r := range m.routes {
		if r.To.Bits() == 0 {
			return nil
		}
		if slices.ContainsFunc(servers, r.To.Contains) && linkPattern.MatchString(r.Link) && !slices.Contains(links, r.Link) {
			links = append(links, r.Link)
		}
	}
	return links
}

// ofVersion returns the first address with the IP version of like, or the zero value.
func ofVersion(addrs []netip.Addr, like netip.Addr) netip.Addr {
	if i := slices.IndexFunc(addrs, func(a netip.Addr) bool { return a.Is4() == like.Is4() }); i >= 0 {
		return addrs[i]
	}
	return netip.Addr{}
}

func portTaken(network string, at netip.AddrPort) bool {
	if network == "udp" {
		conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(at))
		if err == nil {
			conn.Close()
		}
		return errors.Is(err, unix.EADDRINUSE)
	}
	listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(at))
	if err == nil {
		listener.Close()
	}
	return errors.Is(err, unix.EADDRINUSE) || errors.Is(err, unix.EACCES) && listedAsListener(at)
}

// listedAsListener is for a user who may not bind the port, and so cannot try it.
func listedAsListener(at netip.AddrPort) bool {
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		sockets, _ := netlink.SocketDiagTCP(family) // without the list, check will tell
		for _, s := range sockets {
			addr, _ := netip.AddrFromSlice(s.ID.Source)
			if s.State == netlink.TCP_LISTEN && s.ID.SourcePort == at.Port() && (addr.Unmap().IsUnspecified() || addr.Unmap() == at.Addr()) {
				return true
			}
		}
	}
	return false
}
