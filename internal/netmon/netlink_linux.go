package netmon

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Netlink is the Links of this host.
type Netlink struct {
	events *os.File
	clock  *os.File
	// routers is nil without CAP_NET_RAW or IPv6.
	routers *routerSocket
	adverts adverts
	statics statics

	mu      sync.Mutex
	changed chan struct{}
	sleeps  int
}

// Open starts following the kernel.
func Open() (*Netlink, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	n := &Netlink{events: os.NewFile(uintptr(fd), "netlink"), changed: make(chan struct{})}
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE |
		unix.RTMGRP_IPV4_RULE | 1<<(unix.RTNLGRP_IPV6_RULE-1) | 1<<(unix.RTNLGRP_NEXTHOP-1)
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		n.Close()
		return nil, fmt.Errorf("follow netlink: %w", err)
	}
	if n.clock, err = openClock(); err != nil {
		n.Close()
		return nil, fmt.Errorf("follow the clock: %w", err)
	}
	if n.routers, err = openRouterSocket(); err == nil {
		go n.followRouters()
	}
	go n.follow()
	go n.followClock()
	return n, nil
}

// follow treats each event as a hint to look again. What it says does not
// matter, so neither does an overrun.
func (n *Netlink) follow() {
	for buf := make([]byte, 64); ; {
		if _, err := n.events.Read(buf); errors.Is(err, os.ErrClosed) {
			return
		}
		n.announce(0)
	}
}

func (n *Netlink) announce(sleeps int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	close(n.changed)
	n.changed, n.sleeps = make(chan struct{}), n.sleeps+sleeps
}

// Close stops following.
func (n *Netlink) Close() error {
	return errors.Join(n.events.Close(), n.clock.Close(), n.routers.close())
}

// Changed implements Links.
func (n *Netlink) Changed() <-chan struct{} {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.changed
}

// Sources implements Links.
func (n *Netlink) Sources(name string, server netip.Addr) ([]netip.Addr, error) {
	return consistently(func() ([]netip.Addr, error) { return sourcesOf(name, server) })
}

// consistently reads again after a change during a dump, which may hide entries
// and must not read as a dead link.
func consistently[T any](read func() (T, error)) (result T, err error) {
	for range 5 {
		if result, err = read(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return result, err
}

func sourcesOf(name string, server netip.Addr) ([]netip.Addr, error) {
	link, err := netlink.LinkByName(name)
	switch {
	case err != nil:
		return nil, errors.New("no such interface")
	case link.Attrs().Flags&net.FlagUp == 0:
		return nil, errors.New("it is down")
	case link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0:
		return nil, errors.New("no carrier")
	}
	family, version := unix.AF_INET6, "IPv6"
	if server.Is4() {
		family, version = unix.AF_INET, "IPv4"
	}
	sources, err := addresses(link, family)
	if err != nil {
		return nil, err
	} else if len(sources) == 0 {
		return nil, fmt.Errorf("no %s address", version)
	}
	// The kernel's own look-up would take any IPv4 server to be on the link.
	routes, err := readRoutes(family)
	if err != nil {
		return nil, err
	}
	routed := func(kind uint8, to netip.Addr) bool {
		return slices.ContainsFunc(routes, func(r route) bool { return r.link == link.Attrs().Index && r.kind == kind && r.to.Contains(to) })
	}
	if !routed(unix.RTN_UNICAST, server) {
		return nil, fmt.Errorf("no route to %v", server)
	}
	// An IPv6 address is listed a moment before the kernel delivers to it.
	sources = slices.DeleteFunc(sources, func(a netip.Addr) bool { return !routed(unix.RTN_LOCAL, a) })
	if len(sources) == 0 {
		return nil, fmt.Errorf("its %s address is not ready", version)
	}
	if chosen, _ := netlink.RouteGetWithOptions(server.AsSlice(), &netlink.RouteGetOptions{Oif: name}); len(chosen) > 0 {
		best, _ := netip.AddrFromSlice(chosen[0].Src)
		if i := slices.Index(sources, best.Unmap()); i > 0 {
			sources[0], sources[i] = sources[i], sources[0]
		}
	}
	return sources, nil
}

func addresses(link netlink.Link, family int) (usable []netip.Addr, err error) {
	all, err := netlink.AddrList(link, family)
	for _, a := range all {
		if addr, ok := ready(a); ok {
			usable = append(usable, addr)
		}
	}
	return usable, err
}

func ready(a netlink.Addr) (netip.Addr, bool) {
	addr, _ := netip.AddrFromSlice(a.IP)
	return addr.Unmap(), addr.IsGlobalUnicast() && a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0
}

// Outdated implements Links.
func (*Netlink) Outdated(name string, addr netip.Addr) bool {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return false
	}
	all, _ := netlink.AddrList(link, netlink.FAMILY_ALL) // the next change brings another look
	i := slices.IndexFunc(all, func(a netlink.Addr) bool { return a.IP.Equal(addr.AsSlice()) })
	if i < 0 {
		return false
	}
	// IPv4 uses the same bit for its secondary addresses.
	temporary := func(a netlink.Addr) bool { return a.IP.To4() == nil && a.Flags&unix.IFA_F_TEMPORARY != 0 }
	return all[i].Flags&unix.IFA_F_DEPRECATED != 0 || addr.Is6() && !temporary(all[i]) && slices.ContainsFunc(all, temporary)
}
