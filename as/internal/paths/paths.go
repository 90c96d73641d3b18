// Package paths is the server's part in proving a device's media path. It tells an
// agent where translators answer checks, and relays for one whose network blocks UDP.
package paths

import (
	"bufio"
	"cmp"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/as/internal/pool"
	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sipstack"
)

const (
	// maxNamed bounds the translators, and the listeners, that are named for each IP
	// version. The response must fit a datagram.
	maxNamed = 3
	// httpsPort is the one that even the strictest networks pass.
	httpsPort = 443
)

// Realm is what a server has in one address realm.
type Realm struct {
	Listen []sipstack.Endpoint
	Pool   []netip.Prefix
}

// Guide is safe for concurrent use.
type Guide struct {
	Realms     []Realm
	Pool       pool.Pool
	Advertised *advertise.Map
	// Distant names the remote translators that the server itself reaches through their NATs.
	Distant []string

	relay carrier.Relay
}

// Fields returns those for the 200 to a REGISTER or an OPTIONS.
func (g *Guide) Fields(in *sipstack.Incoming) []sip.Header {
	if !header.Has(in.Request, "Supported", probe.PathTag) {
		return nil
	}
	realm := g.Realms[in.Flow.Realm]
	var translators []sipstack.Endpoint
	for _, addr := range g.Pool.Checkpoints() {
		if realm.holds(addr) {
			translators = append(translators, sipstack.Endpoint{Transport: sipstack.UDP, Addr: netip.AddrPortFrom(addr, probe.TunnelPort)})
		}
	}
	if len(translators) == 0 {
		return nil
	}
	var named []string
	for _, e := range slices.Concat(firstFew(translators), firstFew(realm.relays())) {
		e.Addr = g.Advertised.To(in.Flow, e.Addr)
		named = append(named, e.String())
	}
	return []sip.Header{sip.NewHeader(probe.PathField, strings.Join(named, ", "))}
}

func firstFew(all []sipstack.Endpoint) (few []sipstack.Endpoint) {
	count := map[bool]int{}
	for _, e := range all {
		ipv4 := e.Addr.Addr().Is4()
		if count[ipv4]++; count[ipv4] <= maxNamed {
			few = append(few, e)
		}
	}
	return few
}

func (r Realm) holds(addr netip.Addr) bool {
	return slices.ContainsFunc(r.Pool, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// relays returns the listeners that take a carrier, the likeliest to be reached first.
func (r Realm) relays() []sipstack.Endpoint {
	rank := func(e sipstack.Endpoint) int {
		if e.Addr.Port() == httpsPort {
			return 0
		}
		return 1
	}
	streams := slices.DeleteFunc(slices.Clone(r.Listen), func(e sipstack.Endpoint) bool { return e.Transport == sipstack.UDP })
	slices.SortStableFunc(streams, func(a, b sipstack.Endpoint) int { return cmp.Compare(rank(a), rank(b)) })
	return streams
}

// Carry implements sipstack.Options.Carry.
func (g *Guide) Carry(conn net.Conn, in *bufio.Reader, f sipstack.Flow) {
	g.relay.Serve(conn, in, func(known netip.Addr) (netip.AddrPort, bool) { return g.locate(f.Realm, known) })
}

// locate is carrier.Locate for one realm, whose pool is all that its carriers reach. It gives
// a translator's own address where it can, since many routers do not hairpin.
func (g *Guide) locate(realm uint8, known netip.Addr) (tunnel netip.AddrPort, ours bool) {
	to := g.Advertised.Pooled(known)
	if ours = g.Realms[realm].holds(to); g.distant(known) {
		to = known
	}
	return netip.AddrPortFrom(to, probe.TunnelPort), ours
}

func (g *Guide) distant(public netip.Addr) bool {
	return slices.ContainsFunc(g.Distant, func(name string) bool {
		return slices.ContainsFunc(g.Advertised.Pairs(name), func(p advertise.Pair) bool { return p.Public == public })
	})
}

// Stats reports on the carriers.
func (g *Guide) Stats() carrier.Stats { return g.relay.Stats() }
