// Package overlap finds the networks of a host that use addresses of the stable
// prefixes, and says what fails because of that.
//
// Most overlaps do calls no harm, as each alias in use has a route of its own. They
// only hide some of that network's hosts. The exceptions are a router or a name
// server that is hidden, and a routing rule that takes the aliases elsewhere.
package overlap

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// CheckName is the Check of the findings.
const CheckName = "stable"

// Examine looks at the network namespace of the calling thread, whether an agent
// runs there or not.
func Examine(stable settings.Stable) []exam.Finding {
	h := readHost()
	var e exam.Exam
	for _, family := range []settings.Family{settings.IPv4, settings.IPv6} {
		prefix := stable.Prefix(family)
		advice := fmt.Sprintf("choose another prefix under [stable], such as %s = \"%v\", and restart the agent", family, h.freePrefix(family))
		note := func(v exam.Verdict, format string, args ...any) {
			if detail := fmt.Sprintf(format, args...); !slices.ContainsFunc(e.Findings, func(f exam.Finding) bool { return f.Detail == detail }) {
				e.Note(CheckName, v, advice, "%s", detail)
			}
		}
		h.clashes(prefix, stable.Own(family), note)
		h.networks(prefix, note)
	}
	return e.Findings
}

type noter func(v exam.Verdict, format string, args ...any)

// clashes notes what cannot work.
func (h *host) clashes(prefix netip.Prefix, own netip.Addr, note noter) {
	for _, a := range h.addresses {
		if a.prefix.Addr() == own {
			note(exam.Problem, "%v overlaps the network on %s, which has given this host the stable address %v", prefix, a.link, own)
		}
	}
	for _, r := range h.routers {
		switch {
		case r.addr == own:
			note(exam.Problem, "%v overlaps the network on %s, whose router has this host's stable address %v, so that link is unreliable", prefix, r.link, own)
		case r.addr.Is4() && h.hides(prefix, r.addr) && StrictReversePath(r.link):
			note(exam.Problem, "%v overlaps the network on %s, and strict reverse-path filtering drops the ARP requests of its router %v", prefix, r.link, r.addr)
		}
	}
	for _, server := range h.nameServers {
		if server == own || h.hides(prefix, server) {
			note(exam.Problem, "%v overlaps a network whose name server %v cannot be reached while the agent runs", prefix, server)
		}
	}
	if !slices.Contains(h.ours, prefix) {
		return
	}
	// An address that no network has tells whether a rule diverts the whole prefix.
	for _, alias := range append(h.aliases(prefix), own.Next()) {
		if err := Check(alias); err != nil && h.hides(prefix, alias) {
			note(exam.Problem, "%v overlaps another network: %v", prefix, err)
			return
		}
	}
}

// networks notes the overlaps that calls work in spite of. A wider route, such as
// a VPN's, counts only if the host has an address in that network.
func (h *host) networks(prefix netip.Prefix, note noter) {
	for _, n := range slices.Concat(h.addresses, h.routes) {
		switch network := n.prefix.Masked(); {
		case !network.Overlaps(prefix):
		case network.Bits() > prefix.Bits():
			note(exam.Warning, "%v overlaps %v on %s; a host there cannot be reached while this host or a peer in a call has its address", prefix, network, n.link)
		case network == prefix || slices.Contains(h.addresses, n):
			note(exam.Warning, "%v overlaps %v on %s; the hosts there within %v cannot be reached while the agent runs", prefix, network, n.link, prefix)
		}
	}
}

// aliases returns those that a running agent has routes for.
func (h *host) aliases(prefix netip.Prefix) (all []netip.Addr) {
	for _, to := range h.ours {
		if to.IsSingleIP() && prefix.Contains(to.Addr()) {
			all = append(all, to.Addr())
		}
	}
	return all
}

// hides reports whether the main table gives an address to the agent.
func (h *host) hides(prefix netip.Prefix, a netip.Addr) bool {
	return slices.Contains(h.aliases(prefix), a) || prefix.Contains(a) && !slices.ContainsFunc(h.routes, func(r onLink) bool {
		return r.prefix.Contains(a) && (r.prefix.Bits() > prefix.Bits() || r.prefix == prefix && !leadsToAgent(a))
	})
}

func leadsToAgent(a netip.Addr) bool { return Check(a) == nil }

// freePrefix proposes a private prefix that no network of the host uses.
func (h *host) freePrefix(family settings.Family) (p netip.Prefix) {
	candidates := []string{"172.29.0.0/16", "10.231.0.0/16", "192.168.229.0/24", "100.109.0.0/16"}
	if family == settings.IPv6 {
		candidates = []string{"fd74:7269:6d01::/64", "fd74:7269:6d02::/64"}
	}
	for _, candidate := range candidates {
		p = netip.MustParsePrefix(candidate)
		// The routes that are wider than any private network stand for the Internet.
		if !slices.ContainsFunc(h.routes, func(r onLink) bool { return r.prefix.Bits() >= 7 && r.prefix.Overlaps(p) }) {
			break
		}
	}
	return p
}
