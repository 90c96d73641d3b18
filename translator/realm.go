package translator

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/translator/internal/host"
)

// Realm is a network with addresses of its own (TS 29.162 6.1.3). Those of its
// hosts may recur in other realms. Those of its pool may not, so that a packet's
// pool address tells which realm it comes from or goes to.
type Realm struct {
	Pool []netip.Prefix
	// Link, if set, is the only interface through which packets reach the pool.
	Link string
	// Table, if set, is the routing table for packets from the pool.
	Table int
}

// realm is a Realm in force.
type realm struct {
	*pool
	link int // the index of its interface, or 0
}

// realms lists them by their numbers.
func (c GatewayConfig) realms() []Realm {
	return append([]Realm{{c.Pool, c.Link, c.Table}}, c.Realms...)
}

// openRealms returns the realms in that order, and all their prefixes.
func openRealms(c GatewayConfig) (realms []realm, all []netip.Prefix, err error) {
	if len(c.Realms) > math.MaxUint8 {
		return nil, nil, fmt.Errorf("%d realms, and the limit is %d", len(c.Realms), math.MaxUint8)
	}
	for _, r := range c.realms() {
		pool, err := newPool(r.Pool, c.Ports)
		if err != nil {
			return nil, nil, err
		}
		realms, all = append(realms, realm{pool: pool}), append(all, r.Pool...)
	}
	return realms, all, checkPrefixes("pool", all)
}

// fence keeps the kernel from mixing up realms whose addresses overlap.
func (g *Gateway) fence(realms []Realm) error {
	for i, r := range realms {
		var err error
		if g.realms[i].link, err = host.Fence(r.Pool, r.Link, g.tun.Name(), r.Table, slices.Collect(maps.Keys(g.tenancy.own))); err != nil {
			return fmt.Errorf("realm of %v: %w", r.Pool, err)
		}
	}
	return nil
}

// realmOf returns the realm of a pool address, or else the first.
func (t *table) realmOf(a netip.Addr) realm {
	return t.realms[max(0, slices.IndexFunc(t.realms, func(r realm) bool { return contains(r.prefixes, a) }))]
}

// locate settles the address of an end. Only for the first realm does a session
// keep a note of its addresses. For another, its ends tell.
func (p *plan) locate(side *side, e *End, ports int) (netip.Addr, portSpace, error) {
	if e.Realm == 0 {
		return side.locate(e.Local.Addr(), &p.addresses, ports)
	}
	if int(e.Realm) >= len(p.table.realms) {
		return netip.Addr{}, nil, fmt.Errorf("there is no realm %d", e.Realm)
	}
	var chosen [2]netip.Addr
	note := func(other *End) {
		if a := other.Local.Addr(); other.Realm == e.Realm && specified(a) {
			chosen[version(a)] = a
		}
	}
	for n := range p.bindings {
		note(&p.bindings[n].Ends[0])
		note(&p.bindings[n].Ends[1])
	}
	for _, b := range p.old.bindings {
		note(&b.ends[0].End)
		note(&b.ends[1].End)
	}
	return p.table.realms[e.Realm].locate(e.Local.Addr(), &chosen, ports)
}
