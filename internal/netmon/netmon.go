// Package netmon tells the agent which links can reach its servers.
package netmon

import (
	"context"
	"errors"
	"net/netip"

	"github.com/trimplus/trimplus/internal/nat64"
)

// ErrNoSuchName is a resolver's answer that a name has no address.
var ErrNoSuchName = errors.New("the resolver knows no address for it")

// Interface describes a link.
type Interface struct {
	Name string
	// On says that it is switched on, and Carrier that it is also connected.
	On, Carrier bool
	// Addrs is its global addresses that are ready for use.
	Addrs []netip.Addr
	// Default4 and Default6 say that a default route leads through it.
	Default4, Default6 bool
	// Resolvers and NAT64 are what its IPv6 routers advertise.
	Resolvers []netip.Addr
	NAT64     nat64.Prefix
}

// Links is a host's network interfaces.
type Links interface {
	// Interfaces lists the links: first those with a default route, by its metric,
	// and then the others by name. It leaves out loopback and our own TUN devices.
	Interfaces() ([]Interface, error)
	// Lookup asks for a name's addresses through a link. With no link it asks as any
	// program on the host would.
	Lookup(ctx context.Context, link, name string) ([]netip.Addr, error)
	// Solicit asks a link's IPv6 routers to advertise themselves.
	Solicit(link string)
	// Sources returns the addresses from which a link reaches a server, the best
	// first, or the reason why there is none.
	Sources(link string, server netip.Addr) ([]netip.Addr, error)
	// Outdated reports whether an address, though it works, should give way: it is
	// deprecated, or permanent while the link has a temporary one (RFC 8981).
	Outdated(link string, addr netip.Addr) bool
	// Sleeps counts the times that the host has been suspended.
	Sleeps() int
	// SetUp switches a link on or off.
	SetUp(link string, up bool) error
	// Reconfigure gives a link back the static routes and IPv6 addresses that the
	// kernel removed when SetUp last switched it off.
	Reconfigure(link string)
	// Changed returns a channel that is closed at the next change of any link,
	// address, route or advertisement, or when the host wakes.
	Changed() <-chan struct{}
}
