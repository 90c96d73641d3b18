package network

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
)

// NAT64Lengths lists the lengths that a NAT64 prefix may have, each at the index
// that is its code in RFC 8781 4.
var NAT64Lengths = []int{96, 64, 56, 48, 40, 32}

var routerLinkLocal = netip.MustParsePrefix("fe80::1/64")

// advertiser tells a site's NAT64 prefix in router advertisements. Like a real
// router, whose next one is minutes away, it sends one when the host joins and
// one for each solicitation.
type advertiser struct {
	conn    *ipv6.PacketConn
	index   int
	message []byte
}

func (g *Gateway) startAdvertiser() error {
	if g.site.NAT64 != ByAdvertisement {
		return nil
	}
	if err := g.inside.Up(routerLinkLocal); err != nil {
		return err
	}
	var conn net.PacketConn
	if err := g.host.Do(func() (err error) { conn, err = net.ListenPacket("ip6:ipv6-icmp", "::"); return err }); err != nil {
		return err
	}
	g.stops = append(g.stops, func() { conn.Close() })
	message, err := advertisement(g.site.NAT64Prefix)
	if err != nil {
		return err
	}
	g.advertiser = &advertiser{conn: ipv6.NewPacketConn(conn), index: g.inside.Device.Attrs().Index, message: message}
	go g.advertiser.serve()
	return nil
}

// advertisement names no router and no subnet, since Attach gives the host those.
func advertisement(prefix netip.Prefix) ([]byte, error) {
	const (
		fixedFields = 12 // RFC 4861 4.2, all of them unspecified
		pref64      = 38
		lifetime    = 1800 // seconds; as a multiple of 8 it leaves the low bits to the code
	)
	body := append(make([]byte, fixedFields), pref64, 2)
	body = binary.BigEndian.AppendUint16(body, lifetime|uint16(slices.Index(NAT64Lengths, prefix.Bits())))
	body = append(body, prefix.Addr().AsSlice()[:12]...)
	return (&icmp.Message{Type: ipv6.ICMPTypeRouterAdvertisement, Body: &icmp.RawBody{Data: body}}).Marshal(nil)
}

func (a *advertiser) serve() {
	buf := make([]byte, 1500)
	for {
		n, _, _, err := a.conn.ReadFrom(buf)
		if err != nil {
			return
		}
		if n > 0 && ipv6.ICMPType(buf[0]) == ipv6.ICMPTypeRouterSolicitation {
			_ = a.advertise() // the link may have gone down since
		}
	}
}

func (a *advertiser) advertise() error {
	// RFC 4861 6.1.2: a host takes it only with this hop limit, from a link-local address.
	from := &ipv6.ControlMessage{HopLimit: 255, Src: routerLinkLocal.Addr().AsSlice(), IfIndex: a.index}
	_, err := a.conn.WriteTo(a.message, from, &net.IPAddr{IP: net.IPv6linklocalallnodes})
	return err
}
