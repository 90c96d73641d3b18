package simnet

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/internal/netmon"
)

// Link is one interface of a device.
type Link struct {
	// Addrs has at most one address of each IP version.
	Addrs []netip.Addr
	// Metric is that of its default routes.
	Metric int
	// NAT64 is what its router advertises.
	NAT64 nat64.Prefix
	// Resolver answers look-ups. Without one, no name exists.
	Resolver func(ctx context.Context, name string) ([]netip.Addr, error)
}

// Links is the interfaces of a device.
type Links struct {
	net *Network

	mu      sync.Mutex
	links   map[string]Link
	changed chan struct{}
	attach  time.Duration
	coming  map[string]*time.Timer
	sleeps  int
}

// Links returns interfaces that are all up, each with one address.
func (n *Network) Links(addrs map[string]netip.Addr) *Links {
	l := &Links{net: n, links: make(map[string]Link), changed: make(chan struct{}), coming: make(map[string]*time.Timer)}
	for name, addr := range addrs {
		l.links[name] = Link{Addrs: []netip.Addr{addr}}
	}
	return l
}

// Plug adds an interface, or replaces the one of that name.
func (l *Links) Plug(name string, link Link) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.links[name] = link
	l.announce()
}

// Unplug removes an interface.
func (l *Links) Unplug(name string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.links, name)
	l.announce()
}

func (l *Links) get(name string) Link {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.links[name]
}

// Interfaces implements netmon.Links.
func (l *Links) Interfaces() (all []netmon.Interface, _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var down []netmon.Interface
	names := slices.Sorted(maps.Keys(l.links))
	slices.SortStableFunc(names, func(x, y string) int { return l.links[x].Metric - l.links[y].Metric })
	for _, name := range names {
		link := l.links[name]
		if !slices.ContainsFunc(link.Addrs, l.net.Up) {
			down = append(down, netmon.Interface{Name: name})
			continue
		}
		all = append(all, netmon.Interface{
			Name: name, On: true, Carrier: true, Addrs: link.Addrs, NAT64: link.NAT64,
			Default4: slices.ContainsFunc(link.Addrs, netip.Addr.Is4), Default6: slices.ContainsFunc(link.Addrs, netip.Addr.Is6),
		})
	}
	return append(all, down...), nil
}

// Lookup implements netmon.Links.
func (l *Links) Lookup(ctx context.Context, link, name string) ([]netip.Addr, error) {
	if resolve := l.get(link).Resolver; resolve != nil {
		return resolve(ctx, name)
	}
	return nil, netmon.ErrNoSuchName
}

// Solicit implements netmon.Links.
func (*Links) Solicit(string) {}

// SetAttachTime sets how long a link takes to come up.
func (l *Links) SetAttachTime(d time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.attach = d
}

// Sources implements netmon.Links.
func (l *Links) Sources(link string, server netip.Addr) ([]netip.Addr, error) {
	for _, addr := range l.get(link).Addrs {
		if l.net.Up(addr) && addr.Is4() == server.Is4() {
			return []netip.Addr{addr}, nil
		}
	}
	return nil, errors.New("no route")
}

// SetUp implements netmon.Links.
func (l *Links) SetUp(link string, up bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t := l.coming[link]; t != nil {
		t.Stop()
	}
	if !up {
		l.set(link, false)
		return nil
	}
	l.coming[link] = time.AfterFunc(l.attach, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.set(link, true)
	})
	return nil
}

// Reconfigure implements netmon.Links. A simulated link loses nothing.
func (*Links) Reconfigure(string) {}

func (l *Links) set(link string, up bool) {
	for _, addr := range l.links[link].Addrs {
		l.net.SetUp(addr, up)
	}
	l.announce()
}

func (l *Links) announce() {
	close(l.changed)
	l.changed = make(chan struct{})
}

// Changed implements netmon.Links.
func (l *Links) Changed() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.changed
}

// Outdated implements netmon.Links.
func (*Links) Outdated(string, netip.Addr) bool { return false }

// Wake tells the device that it has been suspended.
func (l *Links) Wake() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sleeps++
	l.announce()
}

// Sleeps implements netmon.Links.
func (l *Links) Sleeps() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sleeps
}
