package engine

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/sandbox"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// names is the testbed's DNS.
type names struct {
	mu        sync.Mutex
	addresses map[string][]netip.Addr
}

func (n *names) add(name string, addresses []netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.addresses == nil {
		n.addresses = map[string][]netip.Addr{}
	}
	n.addresses[name] = addresses
}

func (n *names) lookup(name string) []netip.Addr {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.addresses[name]
}

// startDNS gives all hosts a resolver, if the scenario has a use for one.
func (w *world) startDNS() error {
	needed := false
	for _, n := range w.nodes {
		if n.spec.DNSName != "" {
			w.names.add(n.spec.DNSName, n.link().Public())
		}
		needed = needed || n.spec.DNSName != "" || slices.ContainsFunc(n.spec.Links, func(l scenario.Link) bool { return l.NAT64 != "" || l.Portal != nil })
	}
	if !needed {
		return nil
	}
	if err := w.star.ServeDNS(w.names.lookup); err != nil {
		return err
	}
	return sandbox.UseResolvers(network.Resolvers)
}

// publicNames returns what others are told to reach an AS by: its name, or else its addresses.
func (n *node) publicNames() []string {
	if n.spec.DNSName != "" {
		return []string{n.spec.DNSName}
	}
	var all []string
	for _, addr := range n.link().Public() {
		all = append(all, addr.String())
	}
	return all
}
