package translator

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"

	"github.com/trimplus/trimplus/translator/internal/ports"
	"github.com/trimplus/trimplus/translator/internal/share"
)

// maxPoolAddresses is how many addresses of one prefix are used: 200 million
// ports, which is more than there can be sessions.
const maxPoolAddresses = 4096

const (
	// maxSkipped is how many of the host's ports one search passes over.
	maxSkipped = 1024
	// streamsShare keeps one in so many ports from connections, for the streams of new calls.
	streamsShare = 4
)

// pool is the addresses and ports of a Gateway.
type pool struct {
	prefixes []netip.Prefix
	bounds   [2]uint16
	usable   [2][]netip.Addr // by version
	// host has the ports of the addresses for which isOwn is true, if there are any.
	host  *share.Ports
	isOwn func(netip.Addr) bool

	mu    sync.Mutex
	next  [2]int
	ports map[netip.Addr]*poolPorts // made on first use
	used  int
}

func newPool(prefixes []netip.Prefix, bounds [2]uint16) (*pool, error) {
	if bounds == [2]uint16{} {
		bounds = [2]uint16{16384, 65535}
	}
	if bounds[0] == 0 || bounds[0] > bounds[1] {
		return nil, fmt.Errorf("ports: %d to %d is not a range of ports", bounds[0], bounds[1])
	}
	if err := checkPrefixes("pool", prefixes); err != nil {
		return nil, err
	}
	p := &pool{prefixes: prefixes, bounds: bounds, ports: map[netip.Addr]*poolPorts{}}
	for _, prefix := range prefixes {
		a := prefix.Masked().Addr()
		// Hosts may take a subnet's first address for anycast or for the network,
		// and its last IPv4 address for broadcast.
		subnet := a.BitLen()-prefix.Bits() > 1
		if subnet {
			a = a.Next()
		}
		for n := 0; n < maxPoolAddresses && prefix.Contains(a); n, a = n+1, a.Next() {
			if !subnet || a.Is6() || prefix.Contains(a.Next()) {
				p.usable[version(a)] = append(p.usable[version(a)], a)
			}
		}
	}
	return p, nil
}

// locate implements side.locate.
func (p *pool) locate(want netip.Addr, chosen *[2]netip.Addr, need int) (netip.Addr, portSpace, error) {
	if !want.IsValid() {
		return want, nil, fmt.Errorf("%w: Local names none", ErrFamily)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	v := version(want)
	switch {
	case len(p.usable[v]) == 0:
		return want, nil, ErrFamily
	case want.IsUnspecified() && chosen[v].IsValid():
		want = chosen[v]
	case want.IsUnspecified():
		want = p.choose(v, need)
	case !contains(p.prefixes, want):
		return want, nil, fmt.Errorf("%v: %w", want, ErrNotInPool)
	}
	if !chosen[v].IsValid() {
		chosen[v] = want
	}
	return want, p.at(want), nil
}

// choose takes the addresses in turn, so that calls to one server seldom share
// one. If none has the ports that may be needed, it returns the roomiest.
func (p *pool) choose(v, need int) (best netip.Addr) {
	for range p.usable[v] {
		a := p.usable[v][p.next[v]]
		p.next[v] = (p.next[v] + 1) % len(p.usable[v])
		if p.at(a).Available() >= need {
			return a
		}
		if !best.IsValid() || p.at(a).Available() > p.at(best).Available() {
			best = a
		}
	}
	return best
}

func (p *pool) at(a netip.Addr) *poolPorts {
	if p.ports[a] == nil {
		p.ports[a] = &poolPorts{pool: p, addr: a, Range: ports.NewRange(p.bounds[0], p.bounds[1], rand.N(1<<16)), shared: map[uint16]bool{}}
		if p.host != nil && p.isOwn(a) {
			p.ports[a].host = p.host
		}
	}
	return p.ports[a]
}

func (p *pool) size() int {
	return (len(p.usable[0]) + len(p.usable[1])) * (int(p.bounds[1]-p.bounds[0]) + 1)
}

func (p *pool) inUse() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used
}

// poolPorts is the portSpace of one pool address.
type poolPorts struct {
	pool *pool
	addr netip.Addr
	*ports.Range
	// shared holds the ports that two leases have, one for TCP and one for UDP.
	shared map[uint16]bool
	// host, if the address is the host's own, must give each port too.
	host *share.Ports
}

func (s *poolPorts) take(width int) (uint16, error) {
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	return s.search(width, "")
}

// search reserves the next free ports that the host has no use for.
func (s *poolPorts) search(width int, memo string) (uint16, error) {
	for range min(s.Available(), maxSkipped) {
		port, ok := s.Take(width)
		if !ok {
			break
		}
		if err := s.hold(port, width, memo, false); !errors.Is(err, ErrInUse) {
			return port, err
		}
	}
	return 0, ErrExhausted
}

// hold takes from the host the ports that were just reserved, or frees them. Those
// of a former process go only to an heir, who asks for them by number.
func (s *poolPorts) hold(first uint16, width int, memo string, heir bool) (err error) {
	held := 0
	for s.host != nil && held < width && err == nil {
		if at := netip.AddrPortFrom(s.addr, first+uint16(held)); !heir && s.host.Inherited(at) {
			err = share.ErrTaken
		} else if err = s.host.Hold(at, memo); err == nil {
			held++
		}
	}
	if err == nil {
		s.pool.used += width
		return nil
	}
	for i := range width {
		if s.Free(first + uint16(i)); i < held {
			s.host.Release(netip.AddrPortFrom(s.addr, first+uint16(i)))
		}
	}
	if errors.Is(err, share.ErrTaken) {
		return fmt.Errorf("%w: %w", ErrInUse, err)
	}
	return err
}

// takeFor reserves a port for a connection. A number chooses the one to try first.
func (s *poolPorts) takeFor(preferred uint64, memo string) (uint16, error) {
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	size := int(s.pool.bounds[1]-s.pool.bounds[0]) + 1
	if s.Available() <= size/streamsShare {
		return 0, ErrExhausted
	}
	if port := s.pool.bounds[0] + uint16(preferred%uint64(size)); s.Claim(port) && s.hold(port, 1, memo, false) == nil {
		return port, nil
	}
	return s.search(1, memo)
}

func (s *poolPorts) claim(port uint16) error { return s.claimFor(port, "") }

func (s *poolPorts) claimFor(port uint16, memo string) error {
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	if !s.Claim(port) {
		return ErrInUse
	}
	return s.hold(port, 1, memo, true)
}

func (s *poolPorts) free(port uint16) {
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	if s.shared[port] {
		delete(s.shared, port)
		return
	}
	s.Free(port)
	s.pool.used--
	if s.host != nil {
		s.host.Release(netip.AddrPortFrom(s.addr, port))
	}
}

// share gives a port that is taken a second lease, unless it has one.
func (s *poolPorts) share(port uint16) bool {
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	free := !s.shared[port]
	s.shared[port] = true
	return free
}
