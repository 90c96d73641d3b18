package netmon

import (
	"errors"
	"net"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv6"
	"golang.org/x/time/rate"
)

const (
	// onLinkHops is the hop limit that shows a packet to have passed no router (RFC 4861 3.1).
	onLinkHops = 255
	// Advertisements are read at advertRate a second, after a first advertBurst.
	advertRate, advertBurst = 10, 50
	largestAdvert           = 9000
)

// routerSocket hears router advertisements. The kernel would pass on their options
// only where it handles them itself, which under NetworkManager it does not.
type routerSocket struct{ conn *ipv6.PacketConn }

func openRouterSocket() (*routerSocket, error) {
	raw, err := net.ListenPacket("ip6:ipv6-icmp", "::")
	if err != nil {
		return nil, err
	}
	conn := ipv6.NewPacketConn(raw)
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	filter.Accept(ipv6.ICMPTypeRouterAdvertisement)
	if err := errors.Join(conn.SetICMPFilter(&filter), conn.SetControlMessage(ipv6.FlagHopLimit|ipv6.FlagInterface, true)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &routerSocket{conn}, nil
}

func (s *routerSocket) close() error {
	if s == nil {
		return nil
	}
	return s.conn.Close()
}

func (n *Netlink) followRouters() {
	limit := rate.NewLimiter(advertRate, advertBurst)
	for buf := make([]byte, largestAdvert); ; time.Sleep(limit.Reserve().Delay()) {
		size, control, from, err := n.routers.conn.ReadFrom(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		source, _ := from.(*net.IPAddr)
		if err != nil || control == nil || control.HopLimit != onLinkHops || source == nil || !source.IP.IsLinkLocalUnicast() {
			continue
		}
		if size > 0 && buf[0] == byte(ipv6.ICMPTypeRouterAdvertisement) && n.adverts.hear(control.IfIndex, buf[:size], time.Now()) {
			n.announce(0)
		}
	}
}

// Solicit implements Links. The last advertisement may have come before we
// listened, and the next may be half an hour away.
func (n *Netlink) Solicit(name string) {
	link, err := netlink.LinkByName(name)
	if err != nil || n.routers == nil {
		return
	}
	solicitation := []byte{byte(ipv6.ICMPTypeRouterSolicitation), 7: 0} // the kernel adds the checksum
	control := &ipv6.ControlMessage{HopLimit: onLinkHops, IfIndex: link.Attrs().Index}
	_, _ = n.routers.conn.WriteTo(solicitation, control, &net.IPAddr{IP: net.IPv6linklocalallrouters}) // the caller asks again
}
