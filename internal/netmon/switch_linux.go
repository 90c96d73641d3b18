package netmon

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// static is what was configured by hand on a link, and goes when it is switched
// off. IPv4 addresses stay, and the kernel or a DHCP client brings back the rest.
type static struct {
	addrs  []netlink.Addr
	routes []netlink.Route
}

// statics has that of each link that we have switched off, by the link's name.
type statics struct {
	mu    sync.Mutex
	links map[string]static
}

func (s *statics) save(link netlink.Link) {
	// What cannot be read is not put back, which is no reason to keep the link on.
	addrs, _ := netlink.AddrList(link, netlink.FAMILY_V6)
	routes, _ := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
	addrs = slices.DeleteFunc(addrs, func(a netlink.Addr) bool { return a.Flags&unix.IFA_F_PERMANENT == 0 || !a.IP.IsGlobalUnicast() })
	routes = slices.DeleteFunc(routes, func(r netlink.Route) bool {
		return r.Protocol != unix.RTPROT_BOOT && r.Protocol != unix.RTPROT_STATIC || !onlyThrough(r, link.Attrs().Index)
	})
	// A gateway must have a route before a route can name it.
	slices.SortStableFunc(routes, func(x, y netlink.Route) int {
		return cmp.Compare(len(x.Gw)+len(x.MultiPath), len(y.Gw)+len(y.MultiPath))
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.links == nil {
		s.links = make(map[string]static)
	}
	s.links[link.Attrs().Name] = static{addrs, routes}
}

// onlyThrough reports whether a route ends with a link. One that has a next hop
// elsewhere stays, and the kernel revives the others by itself.
func onlyThrough(r netlink.Route, link int) bool {
	if len(r.MultiPath) == 0 {
		return r.LinkIndex == link
	}
	return !slices.ContainsFunc(r.MultiPath, func(hop *netlink.NexthopInfo) bool { return hop.LinkIndex != link })
}

func (s *statics) take(name string) static {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer delete(s.links, name)
	return s.links[name]
}

// SetUp implements Links.
func (n *Netlink) SetUp(name string, up bool) error {
	link, err := netlink.LinkByName(name)
	if err == nil && up {
		err = netlink.LinkSetUp(link)
	} else if err == nil && link.Attrs().Flags&net.FlagUp != 0 {
		n.statics.save(link)
		err = netlink.LinkSetDown(link)
	}
	if err != nil {
		return fmt.Errorf("switch %s: %w", name, err)
	}
	return nil
}

// Reconfigure implements Links. The kernel refuses what is there already, and a
// route whose gateway's network has been taken from the link. Both are as it should be.
func (n *Netlink) Reconfigure(name string) {
	saved := n.statics.take(name)
	link, err := netlink.LinkByName(name)
	if err != nil {
		return
	}
	for _, a := range saved.addrs {
		flags := a.Flags & (unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE | unix.IFA_F_MANAGETEMPADDR)
		_ = netlink.AddrAdd(link, &netlink.Addr{IPNet: a.IPNet, Peer: a.Peer, Flags: flags})
	}
	for _, r := range saved.routes {
		r.Flags &= unix.RTNH_F_ONLINK
		for _, hop := range r.MultiPath {
			hop.Flags &= unix.RTNH_F_ONLINK
		}
		_ = netlink.RouteAppend(&r)
	}
}
