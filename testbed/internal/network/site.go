package network

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Site is the network that a link leads into, such as a hotel's. The zero value
// routes and does nothing else.
type Site struct {
	NAT NAT
	// OuterAddresses is how many addresses a NAT deals its flows to, in turn. Zero means one.
	OuterAddresses int
	// Firewall lets in only what answers a packet from inside, as a NAT also does.
	Firewall bool
	// UDPTimeout is how long a NAT or a firewall remembers an idle UDP flow, in
	// whole seconds. Zero leaves the kernel's times.
	UDPTimeout time.Duration
	// NAT64, if set, lets an IPv6 link reach IPv4 hosts under NAT64Prefix, which
	// by default is 2001:db8:46:n::/96 for link number n.
	NAT64       Discovery
	NAT64Prefix netip.Prefix
	// Zone is what the site's resolver knows.
	Zone Zone
	Policy
}

// FullMTU is that of every link.
const FullMTU = 1500

// Policy is the part of a Site that can change.
type Policy struct {
	// MTU, if set, is the largest IP packet that crosses the site.
	MTU int
	// NoICMP keeps the site from reporting a packet that was too big.
	NoICMP bool
	// NoFragmenting drops an IPv4 packet that is too big even though it may be fragmented.
	NoFragmenting bool
	// Passes, unless nil, lists the only ports that flows may go to. At a
	// one-to-one NAT it limits the flows that come in, and elsewhere those that go out.
	Passes []Ports
	// Reject answers what Passes stops, with a TCP reset or an ICMP error.
	Reject bool
	// Portal passes nothing, and answers all names and all of the web itself.
	Portal bool
}

// Allows reports whether Passes lets a flow go to a port.
func (p Policy) Allows(protocol string, port uint16) bool {
	return p.Passes == nil || slices.ContainsFunc(p.Passes, func(r Ports) bool {
		return r.Protocol == protocol && r.First <= port && port <= r.Last
	})
}

// NAT is a kind of IPv4 address translation. The zero value is none.
type NAT string

// The kinds of NAT.
const (
	// HomeNAT keeps a flow's port where it can.
	HomeNAT NAT = "home"
	// StrictNAT gives each flow a random port, and drops TCP whose SYN it has not seen.
	StrictNAT NAT = "strict"
	// OneToOneNAT gives the host a public address, as a cloud does.
	OneToOneNAT NAT = "one-to-one"
)

// Discovery is how a site tells its NAT64 prefix.
type Discovery string

// The ways to tell it.
const (
	// ByDNS makes the resolver a DNS64 (RFC 6147), which reveals it as RFC 7050 says.
	ByDNS Discovery = "dns"
	// ByAdvertisement puts it in router advertisements (RFC 8781).
	ByAdvertisement Discovery = "advertisement"
)

// Ports is a range of the ports of "tcp" or "udp".
type Ports struct {
	Protocol    string
	First, Last uint16
}

// UnmarshalText reads "tcp:443", "udp:20000-20999", or "udp" for all its ports.
func (p *Ports) UnmarshalText(text []byte) error {
	protocol, span, limited := strings.Cut(string(text), ":")
	if !limited {
		span = "1-65535"
	}
	from, to, isRange := strings.Cut(span, "-")
	if !isRange {
		to = from
	}
	first, badFirst := strconv.ParseUint(from, 10, 16)
	last, badLast := strconv.ParseUint(to, 10, 16)
	if protocol != "tcp" && protocol != "udp" || badFirst != nil || badLast != nil || first == 0 || first > last {
		return fmt.Errorf(`%q is not ports such as "tcp:443", "udp:20000-20999" or "udp"`, text)
	}
	*p = Ports{protocol, uint16(first), uint16(last)}
	return nil
}

func (p Ports) String() string {
	if p.First == 1 && p.Last == 65535 {
		return p.Protocol
	}
	return p.Protocol + ":" + p.span()
}

func (p Ports) span() string {
	if p.First == p.Last {
		return fmt.Sprint(p.First)
	}
	return fmt.Sprintf("%d-%d", p.First, p.Last)
}
