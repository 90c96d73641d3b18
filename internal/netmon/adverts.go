package netmon

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/trimplus/trimplus/internal/nat64"
)

const (
	// advertHeader is the size of a router advertisement without its options (RFC 4861 4.2).
	advertHeader = 16
	optionRDNSS  = 25 // RFC 8106 5.1
	optionPREF64 = 38 // RFC 8781 4
	// maxAdvertised bounds the resolvers, and the prefixes, that are kept for a link.
	maxAdvertised = 4
)

// adverts is what routers have advertised on each link. The zero value is ready for use.
type adverts struct {
	mu    sync.Mutex
	links map[int]advertised
}

type advertised struct {
	resolvers leases[netip.Addr]
	prefixes  leases[nat64.Prefix]
}

// leases is values that each hold until a time, in the order in which they were first heard.
type leases[T comparable] []lease[T]

type lease[T comparable] struct {
	value T
	until time.Time
}

// renew reports whether it has added or withdrawn the value.
func (l *leases[T]) renew(value T, now time.Time, lifetime time.Duration) bool {
	*l = slices.DeleteFunc(*l, func(x lease[T]) bool { return !x.until.After(now) })
	if i := slices.IndexFunc(*l, func(x lease[T]) bool { return x.value == value }); i >= 0 {
		(*l)[i].until = now.Add(lifetime)
		return lifetime == 0
	}
	if lifetime == 0 {
		return false
	}
	*l = append((*l)[max(0, len(*l)-maxAdvertised+1):], lease[T]{value, now.Add(lifetime)})
	return true
}

func (l leases[T]) valid(now time.Time) (values []T) {
	for _, x := range l {
		if x.until.After(now) {
			values = append(values, x.value)
		}
	}
	return values
}

// hear takes an advertisement, and reports whether it has changed anything.
func (a *adverts) hear(link int, message []byte, now time.Time) (changed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	known := a.links[link]
	for _, option := range optionsOf(message) {
		switch option[0] {
		case optionRDNSS:
			lifetime := time.Duration(binary.BigEndian.Uint32(option[4:])) * time.Second
			for rest := option[8:min(len(option), 8+16*maxAdvertised)]; len(rest) >= 16; rest = rest[16:] {
				if addr := netip.AddrFrom16([16]byte(rest)); !addr.Is4In6() && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast()) {
					changed = known.resolvers.renew(addr, now, lifetime) || changed
				}
			}
		case optionPREF64:
			if prefix, lifetime, ok := nat64.ParseOption(option); ok {
				changed = known.prefixes.renew(prefix, now, lifetime) || changed
			}
		}
	}
	if a.links == nil {
		a.links = make(map[int]advertised)
	}
	a.links[link] = known
	return changed
}

// optionsOf returns no option at all of an advertisement that is malformed (RFC 4861 6.1.2).
func optionsOf(message []byte) (options [][]byte) {
	if len(message) < advertHeader || message[1] != 0 {
		return nil
	}
	for rest := message[advertHeader:]; len(rest) > 0; {
		if len(rest) < 2 || rest[1] == 0 || len(rest) < 8*int(rest[1]) {
			return nil
		}
		size := 8 * int(rest[1])
		options, rest = append(options, rest[:size]), rest[size:]
	}
	return options
}

// of returns a link's resolvers, and the newest of its prefixes.
func (a *adverts) of(link int, now time.Time) (resolvers []netip.Addr, prefix nat64.Prefix) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if prefixes := a.links[link].prefixes.valid(now); len(prefixes) > 0 {
		prefix = prefixes[len(prefixes)-1]
	}
	return a.links[link].resolvers.valid(now), prefix
}

func (a *adverts) keepOnly(links []int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	maps.DeleteFunc(a.links, func(link int, _ advertised) bool { return !slices.Contains(links, link) })
}
