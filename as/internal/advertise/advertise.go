// Package advertise knows how the server's addresses look from beyond a NAT that
// keeps ports: a cloud's 1:1 NAT, or a home router that forwards them.
//
// Sockets, bindings and stored calls have the server's own addresses throughout.
// An address changes its form only as it is written for a peer, or read from one.
package advertise

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/trimplus/trimplus/internal/sipstack"
)

// Host is the owner of the server's own pairs. Those of a remote translator go by its name.
const Host = ""

// Pair is one address as its machine has it, and as the outside knows it. Own is
// the zero value while a remote translator has not yet told its pool.
type Pair struct {
	Own    netip.Addr `json:"own"`
	Public netip.Addr `json:"public"`
}

// Map holds the pairs of the core realm. It is safe for concurrent use, and a nil
// Map changes no address.
type Map struct {
	pool, local []netip.Prefix

	mu    sync.RWMutex
	pairs map[string][]Pair // by owner
}

// New returns a map with no pairs yet. local is the networks on our side of the NAT.
func New(pool, local []netip.Prefix) *Map {
	return &Map{pool: pool, local: local, pairs: map[string][]Pair{}}
}

// Set replaces the pairs of one owner.
func (m *Map) Set(owner string, pairs []Pair) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.pairs[owner] = pairs
}

// Pairs returns those of one owner. The list is never changed.
func (m *Map) Pairs(owner string) []Pair {
	if m == nil {
		return nil
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.pairs[owner]
}

// find returns a pair that matches, and the host's before a translator's.
func (m *Map) find(match func(Pair) bool) (found Pair, ok bool) {
	if m == nil {
		return Pair{}, false
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	for owner, pairs := range m.pairs {
		if i := slices.IndexFunc(pairs, match); i >= 0 && (!ok || owner == Host) {
			found, ok = pairs[i], true
		}
	}
	return found, ok
}

// Public returns an address of ours as the outside knows it.
func (m *Map) Public(own netip.Addr) netip.Addr {
	if p, ok := m.find(func(p Pair) bool { return p.Own == own }); ok && own.IsValid() {
		return p.Public
	}
	return own
}

// Pooled returns the pool address that a public one stands for. Any other address
// is returned as it is.
func (m *Map) Pooled(public netip.Addr) netip.Addr {
	if p, ok := m.find(func(p Pair) bool { return p.Public == public && within(m.pool, p.Own) }); ok {
		return p.Own
	}
	return public
}

// Has reports whether an address is advertised, for the server or for a translator.
func (m *Map) Has(public netip.Addr) bool {
	_, ok := m.find(func(p Pair) bool { return p.Public == public })
	return ok
}

// Local reports whether an address lies on our side of the NAT.
func (m *Map) Local(a netip.Addr) bool { return m != nil && within(m.local, a) }

// Inside reports whether a flow's peer reaches us without crossing a NAT. A router
// that hairpins, or that hides the sources of what it forwards, has a local address
// too, but the Via of the peer behind it names another.
func (m *Map) Inside(f sipstack.Flow) bool { return !f.Only && m.Local(f.Remote.Addr()) }

// Shown returns an address of ours for a peer who is inside or not. One inside gets
// the local form where there is one, since many routers do not hairpin.
func (m *Map) Shown(own netip.AddrPort, inside bool) netip.AddrPort {
	if inside && m.Local(own.Addr()) {
		return own
	}
	return netip.AddrPortFrom(m.Public(own.Addr()), own.Port())
}

// To returns an address of ours as the peer of a flow is to be told it.
func (m *Map) To(f sipstack.Flow, own netip.AddrPort) netip.AddrPort {
	if f.Realm != 0 {
		return own
	}
	return m.Shown(own, m.Inside(f))
}

func within(networks []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(a) })
}
