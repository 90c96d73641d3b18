package network

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/net/dns/dnsmessage"
)

// Resolvers are the addresses at which every link finds a DNS resolver: that of
// its gateway, or else the router's. One resolv.conf thus serves all networks.
var Resolvers = []netip.Addr{netip.MustParseAddr("198.19.0.53"), netip.MustParseAddr("2001:db8:53::53")}

const (
	// DNSPort is where a resolver listens, on UDP.
	DNSPort = 53
	// recordTTL is in seconds.
	recordTTL = 60
)

// Zone returns the addresses of a name, which is in lower case and has no final dot.
type Zone func(name string) []netip.Addr

// ServeDNS starts the router's resolver.
func (s *Star) ServeDNS(zone Zone) error {
	stop, err := serveDNS(s.router, zone.lookup)
	s.stops = append(s.stops, stop)
	return err
}

func (z Zone) lookup(name string) []netip.Addr {
	if name == "ipv4only.arpa" { // RFC 7050 2.2
		return []netip.Addr{netip.MustParseAddr("192.0.0.170"), netip.MustParseAddr("192.0.0.171")}
	}
	if z == nil {
		return nil
	}
	return z(name)
}

func (g *Gateway) startResolver() error {
	stop, err := serveDNS(g.host, g.lookup)
	g.stops = append(g.stops, stop)
	return err
}

func (g *Gateway) lookup(name string) []netip.Addr {
	if g.Policy().Portal {
		var own []netip.Addr
		for _, addr := range g.access.Addresses {
			own = append(own, g.access.nextHops(addr)[0])
		}
		return own
	}
	found := g.site.Zone.lookup(name)
	if g.site.NAT64 != ByDNS || slices.ContainsFunc(found, netip.Addr.Is6) {
		return found
	}
	all := slices.Clone(found)
	for _, addr := range found {
		all = append(all, embed(g.site.NAT64Prefix, addr))
	}
	return all
}

// serveDNS answers at the Resolvers, which it gives to the host.
func serveDNS(h *Host, zone Zone) (stop func(), err error) {
	var conns []*net.UDPConn
	stop = func() {
		for _, conn := range conns {
			conn.Close()
		}
	}
	lo := End{Host: h, Name: "lo"}
	if lo.Device, err = h.Netlink.LinkByName(lo.Name); err != nil {
		return stop, err
	}
	for _, addr := range Resolvers {
		if err := errors.Join(lo.Up(single(addr)), lo.awaitReady(addr)); err != nil {
			return stop, err
		}
		conn, err := h.ListenUDP(net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, DNSPort)))
		if err != nil {
			return stop, err
		}
		conns = append(conns, conn)
		go zone.serve(conn)
	}
	return stop, nil
}

func (z Zone) serve(conn *net.UDPConn) {
	buf := make([]byte, 1500)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		var query dnsmessage.Message
		if query.Unpack(buf[:n]) != nil || query.Response || len(query.Questions) != 1 {
			continue
		}
		if reply, err := z.answer(query).Pack(); err == nil {
			_, _ = conn.WriteToUDPAddrPort(reply, from) // the link may have gone down since
		}
	}
}

func (z Zone) answer(query dnsmessage.Message) *dnsmessage.Message {
	q := query.Questions[0]
	reply := &dnsmessage.Message{
		Header:    dnsmessage.Header{ID: query.ID, Response: true, RecursionDesired: query.RecursionDesired, RecursionAvailable: true},
		Questions: query.Questions,
	}
	found := z(strings.ToLower(strings.TrimSuffix(q.Name.String(), ".")))
	if len(found) == 0 {
		reply.RCode = dnsmessage.RCodeNameError
	}
	for _, addr := range found {
		record := dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: dnsmessage.ClassINET, TTL: recordTTL}}
		switch {
		case q.Type == dnsmessage.TypeA && addr.Is4():
			record.Body = &dnsmessage.AResource{A: addr.As4()}
		case q.Type == dnsmessage.TypeAAAA && addr.Is6():
			record.Body = &dnsmessage.AAAAResource{AAAA: addr.As16()}
		default:
			continue
		}
		reply.Answers = append(reply.Answers, record)
	}
	return reply
}
