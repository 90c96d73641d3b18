package advertise

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// OnLink returns the networks of those interfaces of this host that have one of some
// addresses. Loopback is none, since what comes from there may be a proxy's.
func OnLink(addrs []netip.Addr) (networks []netip.Prefix, _ error) {
	links, err := net.Interfaces()
	if err != nil {
		return nil, fmt.Errorf("list this host's interfaces: %w", err)
	}
	for _, link := range links {
		all, err := link.Addrs()
		if err != nil {
			return nil, fmt.Errorf("list the addresses of %s: %w", link.Name, err)
		}
		var its []netip.Prefix
		listens := false
		for _, a := range all {
			if p, err := netip.ParsePrefix(a.String()); err == nil && p.Addr().IsGlobalUnicast() {
				its, listens = append(its, p.Masked()), listens || slices.Contains(addrs, p.Addr())
			}
		}
		if listens {
			networks = append(networks, its...)
		}
	}
	return networks, nil
}
