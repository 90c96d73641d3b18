package reach

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/internal/netmon"
	"github.com/trimplus/trimplus/internal/stagger"
)

const (
	// lookupLimit bounds one round of a link's look-ups.
	lookupLimit = 10 * time.Second
	// hostDelay is the head start of a link's resolvers over the host's own way of
	// asking. That is needed where the only resolver is behind a VPN.
	hostDelay = 1500 * time.Millisecond
	// A round is repeated after refreshAfter. After a failure the pause starts at
	// retryAfter, and doubles up to that. Nothing starts one sooner than retryAfter.
	refreshAfter = 5 * time.Minute
	retryAfter   = time.Second
	// maxAddresses bounds what is kept of an answer, for each IP version.
	maxAddresses = 4
	// maxSolicitations is how often a network's routers are asked (RFC 4861 6.3.7).
	maxSolicitations = 3
)

// answers has the addresses of names.
type answers map[string][]netip.Addr

// link is what has been learnt on one link.
type link struct {
	netmon.Interface
	sleeps int
	// answers is what its present network says, and failures why it has not said so lately.
	answers  answers
	failures map[string]error
	// proven has the last answers that worked on it, on whichever network.
	proven answers
	// discovered is the NAT64 prefix that its resolvers last showed, and confirmed
	// says that those of its present network did.
	discovered nat64.Prefix
	confirmed  bool
	// searches counts the rounds that have looked for a prefix on its present network.
	searches int

	// cancel ends the round of look-ups that is under way, if one is.
	cancel func()
	ended  time.Time
	pause  time.Duration
	next   *time.Timer
}

// prefix prefers the routers' word to the resolvers' (RFC 8781 5.1).
func (l *link) prefix() nat64.Prefix {
	if l.NAT64.IsValid() {
		return l.NAT64
	}
	return l.discovered
}

// lacksPrefix reports whether the link has no way to IPv4 hosts, though it might get one.
func (l *link) lacksPrefix() bool { return l.Default6 && !l.Default4 && !l.prefix().IsValid() }

func (l *link) stopLookup() {
	if l.cancel != nil {
		l.cancel()
		l.cancel = nil
	}
	if l.next != nil {
		l.next.Stop()
	}
}

// update looks a link's names up anew if it may be on another network. It needs
// d.mu held, as do the other methods in lower case that take no context.
func (d *Directory) update(l *link, now netmon.Interface, sleeps int) {
	was, slept := l.Interface, l.sleeps != sleeps
	l.Interface, l.sleeps = now, sleeps
	if was.NAT64 != now.NAT64 {
		d.announce()
	}
	moved := slept || was.Carrier != now.Carrier || !slices.ContainsFunc(was.Addrs, func(a netip.Addr) bool { return slices.Contains(now.Addrs, a) })
	if moved {
		clear(l.answers)
		clear(l.failures)
		l.confirmed = false
	}
	if moved || was.Default4 != now.Default4 || was.Default6 != now.Default6 || !slices.Equal(was.Addrs, now.Addrs) || !slices.Equal(was.Resolvers, now.Resolvers) {
		l.pause, l.searches = 0, 0
		d.startLookup(l)
	}
}

// Doubt says that a link's server is silent, so that its name is worth looking up again.
func (d *Directory) Doubt(name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if l := d.links[name]; l != nil && l.cancel == nil && l.next != nil {
		l.next.Reset(retryAfter - time.Since(l.ended))
	}
}

func (d *Directory) namesOf(link string) (names []string) {
	for _, s := range d.file.ServersOf(link) {
		if s.Name != "" && !slices.Contains(names, s.Name) {
			names = append(names, s.Name)
		}
	}
	return names
}

func (d *Directory) startLookup(l *link) {
	l.stopLookup()
	name, names := l.Name, d.namesOf(l.Name)
	// With IPv4 at hand, the prefix serves only to tell which answers DNS64 made up.
	discover := slices.ContainsFunc(l.Addrs, netip.Addr.Is6) && (!l.Default4 || len(names) > 0)
	if d.ctx.Err() != nil || !l.Carrier || len(l.Addrs) == 0 || len(names) == 0 && !discover {
		l.next = nil
		return
	}
	solicit := discover && len(l.Resolvers) == 0 && !l.NAT64.IsValid() && l.searches < maxSolicitations
	if discover {
		l.searches++
	}
	round, cancel := context.WithCancel(d.ctx)
	l.cancel = cancel
	// record drops what comes after the round has been replaced.
	record := func(f func()) {
		d.mu.Lock()
		defer d.mu.Unlock()
		if round.Err() == nil {
			f()
		}
	}
	d.lookups.Go(func() {
		ctx, stop := context.WithTimeoutCause(round, lookupLimit, fmt.Errorf("no resolver answered in %v", lookupLimit))
		defer stop()
		if solicit {
			d.host.Solicit(name)
		}
		var all sync.WaitGroup
		failed := false
		if discover {
			all.Go(func() {
				addrs, err := d.host.Lookup(ctx, name, nat64.DiscoveryName)
				record(func() { failed = !d.notePrefix(l, addrs, err) || failed })
			})
		}
		for _, server := range names {
			all.Go(func() {
				addrs, err := d.resolve(ctx, name, server)
				record(func() { failed = !d.noteAnswer(l, server, addrs, err) || failed })
			})
		}
		all.Wait()
		record(func() { d.endLookup(l, failed) })
	})
}

func (d *Directory) resolve(ctx context.Context, link, name string) ([]netip.Addr, error) {
	through := []string{link, ""}
	_, addrs, err := stagger.Race(ctx, len(through), stagger.Pace{Delay: hostDelay}, func(ctx context.Context, i int) ([]netip.Addr, error) {
		return d.host.Lookup(ctx, through[i], name)
	})
	return addrs, err
}

func (d *Directory) endLookup(l *link, failed bool) {
	l.stopLookup()
	wait := refreshAfter
	// One lost packet would look like a network without NAT64.
	if l.ended = time.Now(); failed || l.lacksPrefix() && l.searches < maxSolicitations {
		l.pause = min(max(2*l.pause, retryAfter), refreshAfter)
		wait = l.pause
	} else {
		l.pause = 0
	}
	var next *time.Timer
	next = time.AfterFunc(wait, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if l.next == next && l.cancel == nil && d.links[l.Name] == l {
			d.startLookup(l)
		}
	})
	l.next = next
}

// notePrefix reports whether the resolver has said if there is a NAT64.
func (d *Directory) notePrefix(l *link, addrs []netip.Addr, err error) bool {
	if err != nil && !errors.Is(err, netmon.ErrNoSuchName) {
		return false
	}
	prefix, found := nat64.Discover(addrs)
	if !found && l.confirmed { // calls depend on it, and the answer may be another link's, by way of a stub
		return true
	}
	l.confirmed = found
	// Of several prefixes, the one in use stays.
	if prefix != l.discovered && !slices.ContainsFunc(addrs, l.discovered.Net().Contains) {
		d.log.Info("NAT64 prefix", "link", l.Name, "prefix", prefix.Net())
		l.discovered = prefix
		d.announce()
	}
	return true
}

// noteAnswer reports whether the resolver has given an address. If not, the last answer stays.
func (d *Directory) noteAnswer(l *link, name string, addrs []netip.Addr, err error) bool {
	usable := d.usable(addrs)
	if err == nil && len(usable) == 0 {
		err = fmt.Errorf("no server can be at %v", addrs[:min(len(addrs), maxAddresses)])
	}
	if err != nil {
		if l.failures[name] == nil {
			d.log.Warn("cannot look up a server", "link", l.Name, "name", name, "error", err)
			d.announce()
		}
		l.failures[name] = err
		return false
	}
	delete(l.failures, name)
	if d.latest[name] = d.native(usable); !slices.Equal(usable, l.answers[name]) {
		l.answers[name] = usable
		d.announce()
	}
	return true
}

// usable drops the addresses at which no server can be. It sorts the rest, so
// that a resolver which rotates its records changes nothing.
func (d *Directory) usable(addrs []netip.Addr) (kept []netip.Addr) {
	count := make(map[int]int)
	for _, addr := range slices.Compact(slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare)) {
		stable := d.file.Stable.IPv4.Contains(addr) || d.file.Stable.IPv6.Contains(addr)
		if addr.IsGlobalUnicast() && !stable && count[addr.BitLen()] < maxAddresses {
			count[addr.BitLen()]++
			kept = append(kept, addr)
		}
	}
	return kept
}

// native replaces each address that DNS64 made up, and that is good on one network
// only, by the server's own.
func (d *Directory) native(addrs []netip.Addr) (own []netip.Addr) {
	for _, addr := range addrs {
		addr = nat64.WellKnown.Extract(addr)
		for _, name := range d.order {
			if l := d.links[name]; l != nil {
				addr = l.discovered.Extract(l.NAT64.Extract(addr))
			}
		}
		if !slices.Contains(own, addr) {
			own = append(own, addr)
		}
	}
	return own
}

// Await returns when no look-up is under way, or ctx is done. It is for a caller
// who looks once, and does not follow Changed.
func (d *Directory) Await(ctx context.Context) {
	const poll = 20 * time.Millisecond
	for busy := true; busy && ctx.Err() == nil; {
		time.Sleep(poll)
		d.Survey() // an advertisement may have come
		d.mu.Lock()
		busy = slices.ContainsFunc(d.order, func(name string) bool {
			l := d.links[name]
			// A router may take a moment to answer the first solicitation.
			return l.cancel != nil || l.lacksPrefix() && l.searches == 1
		})
		d.mu.Unlock()
	}
}
