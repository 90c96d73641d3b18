package scenario

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/testbed/internal/network"
)

// Limits of the network behind a link.
const (
	// minMTU is the least that IPv6 allows, and maxMTU that of the links themselves.
	minMTU, maxMTU    = 1280, network.FullMTU
	maxNextHops       = 8
	maxOuterAddresses = 16
	maxPasses         = 64
	maxUDPTimeout     = time.Hour
)

// wellKnownPrefix may only stand for global addresses (RFC 6052 3.1), and the testbed has none.
var wellKnownPrefix = netip.MustParsePrefix("64:ff9b::/96")

var dnsNamePattern = regexp.MustCompile(`^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.){1,3}[a-z]{2,20}$`)

// siteKey returns the first key that gives the link a network of its own, or "".
func (l Link) siteKey() string {
	for _, k := range []struct {
		name  string
		given bool
	}{
		{"firewall", l.Firewall}, {"nat64", l.NAT64 != ""}, {"mtu", l.MTU != 0}, {"icmp", l.ICMP != nil}, {"fragment", l.Fragment != nil},
		{"passes", l.Passes != nil}, {"reject", l.Reject != nil}, {"portal", l.Portal != nil}, {"nat", l.NAT != ""},
	} {
		if k.given {
			return k.name
		}
	}
	return ""
}

// HasSite reports whether a link leads into a network of its own, for the sake
// of its keys or of a step that changes it.
func (s *Scenario) HasSite(host string, l Link) bool {
	return l.siteKey() != "" || slices.ContainsFunc(s.Steps, func(step Step) bool {
		return step.Do == Change && step.Times() > 0 && step.Host == host && step.Link == l.Name
	})
}

// Opening returns the change that gives the link's network its first policy.
func (l Link) Opening() Step {
	return Step{MTU: l.MTU, ICMP: l.ICMP, Fragment: l.Fragment, Passes: l.Passes, Reject: l.Reject, Portal: l.Portal}
}

// Apply makes the changes of a Change step.
func (s Step) Apply(p *network.Policy) {
	p.MTU = cmp.Or(s.MTU, p.MTU)
	if s.ICMP != nil {
		p.NoICMP = !*s.ICMP
	}
	if s.Fragment != nil {
		p.NoFragmenting = !*s.Fragment
	}
	if s.Passes != nil {
		p.Passes = s.Passes
	}
	if s.Reject != nil {
		p.Reject = *s.Reject
	}
	if s.Portal != nil {
		p.Portal = *s.Portal
	}
}

func (s *Scenario) checkNetworks() error {
	links := 0
	var names []string
	for i := range s.Hosts {
		h, key := &s.Hosts[i], fmt.Sprintf("host[%d].", i)
		if links += len(h.Links); links > maxAllLinks {
			return config.Invalid(key+"link", "a scenario has at most %d links", maxAllLinks)
		}
		for j, l := range h.Links {
			key := fmt.Sprintf("%slink[%d].", key, j)
			if err := cmp.Or(s.checkServerLink(h, l, key), l.checkAddressing(key), l.checkNAT(key), l.checkNAT64(h, key), l.Opening().checkPolicy(key)); err != nil {
				return err
			}
		}
		if h.DNSName == "" {
			continue
		}
		if h.Role != AS || !dnsNamePattern.MatchString(h.DNSName) || slices.Contains(names, h.DNSName) {
			return config.Invalid(key+"dns_name", `is for an AS; want a name in lower case, such as "sip.home.test", used once`)
		}
		names = append(names, h.DNSName)
	}
	return nil
}

func (s *Scenario) checkServerLink(h *Host, l Link, key string) error {
	switch given := l.siteKey(); {
	case !h.serves() || given == "":
		return nil
	case h.Role != AS || l.NAT != OneToOneNAT:
		return config.Invalid(key+given, `is for a device's link, or for that of an AS with nat = "one-to-one"`)
	case !s.standsAlone(h):
		return config.Invalid(key+"nat", "an AS behind a NAT has no translator, Redis or core on another host")
	}
	return nil
}

// standsAlone reports whether an AS needs no other host.
func (s *Scenario) standsAlone(server *Host) bool {
	return server.NodeOf == "" && !slices.ContainsFunc(s.Hosts, func(h Host) bool {
		return h.Role == Core || h.serves() && h.Home == server.Name
	})
}

func (l Link) checkAddressing(key string) error {
	if l.NextHops < 0 || l.NextHops > maxNextHops {
		return config.Invalid(key+"next_hops", "want 1 to %d", maxNextHops)
	}
	if !l.Address.IsValid() {
		return nil
	}
	addr, bytes := l.Address.Addr(), l.Address.Addr().AsSlice()
	last := int(bytes[len(bytes)-1])
	switch {
	case l.Family == IPv4 && addr.Is6() || l.Family == IPv6 && addr.Is4():
		return config.Invalid(key+"address", "the link does not have this IP version")
	case !addr.IsGlobalUnicast() || addr.Is4In6() || l.Address.Bits() < 8 || l.Address.Bits() > addr.BitLen()-8:
		return config.Invalid(key+"address", `want a host's address in a subnet of 256 or more, such as "10.254.0.23/16"`)
	case last == 0 || last > 254-maxNextHops:
		return config.Invalid(key+"address", "want a last byte from 1 to %d, as the router has those above", 254-maxNextHops)
	}
	return nil
}

func (l Link) checkNAT(key string) error {
	shared := l.NAT == HomeNAT || l.NAT == StrictNAT || l.NAT64 != ""
	switch {
	case l.NAT != "" && l.Family != IPv4:
		return config.Invalid(key+"nat", "is for a link that has only IPv4")
	case l.Firewall && (l.NAT != "" || l.NAT64 != ""):
		return config.Invalid(key+"firewall", "is for a link with no NAT")
	case l.OuterAddresses != 0 && !shared:
		return config.Invalid(key+"outer_addresses", `needs nat = "home" or "strict", or nat64`)
	case l.OuterAddresses < 0 || l.OuterAddresses > maxOuterAddresses:
		return config.Invalid(key+"outer_addresses", "want 1 to %d", maxOuterAddresses)
	case l.UDPTimeout != 0 && !shared && !l.Firewall:
		return config.Invalid(key+"udp_timeout", `needs nat = "home" or "strict", nat64 or firewall`)
	case l.UDPTimeout%time.Second != 0 || l.UDPTimeout > maxUDPTimeout:
		return config.Invalid(key+"udp_timeout", "want whole seconds, up to %v", maxUDPTimeout)
	}
	return nil
}

func (l Link) checkNAT64(h *Host, key string) error {
	switch p := l.NAT64Prefix; {
	case l.NAT64 != "" && (l.Family != IPv6 || h.Role == Legacy):
		return config.Invalid(key+"nat64", "is for a link that has only IPv6, and not for a legacy phone's")
	case !p.IsValid():
		return nil
	case l.NAT64 == "":
		return config.Invalid(key+"nat64_prefix", "needs nat64")
	case p == wellKnownPrefix:
		return config.Invalid(key+"nat64_prefix", "the well-known prefix cannot stand for the testbed's addresses, which are not global")
	case !p.Addr().Is6() || p != p.Masked() || !slices.Contains(network.NAT64Lengths, p.Bits()):
		return config.Invalid(key+"nat64_prefix", "want an IPv6 prefix with one of the lengths %v", network.NAT64Lengths)
	}
	return nil
}

func (s Step) checkPolicy(key string) error {
	if s.MTU != 0 && (s.MTU < minMTU || s.MTU > maxMTU) {
		return config.Invalid(key+"mtu", "want %d to %d", minMTU, maxMTU)
	}
	if len(s.Passes) > maxPasses {
		return config.Invalid(key+"passes", "want at most %d entries", maxPasses)
	}
	return nil
}

// checkInit checks the hosts whose files "trimplus init" writes, and their subscribers.
func (s *Scenario) checkInit() error {
	for i := range s.Hosts {
		switch h, key := &s.Hosts[i], fmt.Sprintf("host[%d].", i); {
		case h.MobilityOnly && h.Role != Agent:
			return config.Invalid(key+"mobility_only", "only an agent has this")
		case !h.Init:
		case h.Role != AS && h.Role != Agent:
			return config.Invalid(key+"init", "is for an AS or an agent")
		case !s.standsAlone(cmp.Or(s.Host(h.Home), h)):
			return config.Invalid(key+"init", "is for an AS with no translator, Redis or core on another host, and for its agents")
		}
	}
	return nil
}
