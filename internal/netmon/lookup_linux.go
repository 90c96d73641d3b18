package netmon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/trimplus/trimplus/internal/stagger"
	"github.com/trimplus/trimplus/internal/world"
)

const (
	dnsPort = 53
	// maxResolvers bounds how many are asked for one name, resolverDelay apart.
	maxResolvers  = 6
	resolverDelay = 400 * time.Millisecond
	// secondAnswer is how long the addresses of one IP version wait for the other's.
	secondAnswer = 500 * time.Millisecond
)

// Lookup implements Links. /etc/hosts comes first, then the link's own resolvers,
// and then those of resolv.conf.
func (n *Netlink) Lookup(ctx context.Context, link, name string) ([]netip.Addr, error) {
	if addrs, err := ask(ctx, name, nil); err == nil {
		return addrs, nil
	}
	resolvers := n.resolvers(ctx, link)
	if len(resolvers) == 0 {
		return nil, errors.New("no resolver can be reached")
	}
	_, addrs, err := stagger.Race(ctx, len(resolvers), stagger.Pace{Delay: resolverDelay}, func(ctx context.Context, i int) ([]netip.Addr, error) {
		var dialer net.Dialer
		if !resolvers[i].IsLoopback() { // a stub on this host chooses its own way out
			dialer.Control = world.OnLink(link)
		}
		return ask(ctx, name, func(ctx context.Context, network string) (net.Conn, error) {
			return dialer.DialContext(ctx, network, netip.AddrPortFrom(resolvers[i], dnsPort).String())
		})
	})
	return addrs, err
}

// resolvers returns those that can be asked through a link, the best first.
func (n *Netlink) resolvers(ctx context.Context, name string) (usable []netip.Addr) {
	var own []netip.Addr
	if link, err := netlink.LinkByName(name); name != "" && err == nil {
		advertised, _ := n.adverts.of(link.Attrs().Index, time.Now())
		own = append(managedResolvers(ctx, name, link.Attrs().Index), advertised...)
	}
	for _, addr := range append(own, configuredResolvers()...) {
		switch {
		case name == "" || addr.IsLoopback():
		case addr.Is6() && addr.IsLinkLocalUnicast():
			if addr.Zone() != "" && addr.Zone() != name {
				continue
			}
			addr = addr.WithZone("") // the socket is bound to the link
		default:
			if _, err := n.Sources(name, addr); err != nil {
				continue
			}
		}
		if !slices.Contains(usable, addr) && len(usable) < maxResolvers {
			usable = append(usable, addr)
		}
	}
	return usable
}

// configuredResolvers reads resolv.conf(5), where none at all means this host.
func configuredResolvers() (resolvers []netip.Addr) {
	text, _ := os.ReadFile("/etc/resolv.conf") // a missing file names none
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); len(words) >= 2 && words[0] == "nameserver" {
			if addr, err := netip.ParseAddr(words[1]); err == nil {
				resolvers = append(resolvers, addr.Unmap())
			}
		}
	}
	if len(resolvers) == 0 {
		return []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})}
	}
	return resolvers
}

// ask looks a name up at the resolver that dial connects to, or with nil in
// /etc/hosts alone. The IP versions are asked for apart, because some resolvers
// never answer for one of them (RFC 4074).
func ask(ctx context.Context, name string, dial func(ctx context.Context, network string) (net.Conn, error)) (addrs []netip.Addr, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	resolver := &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		if dial == nil {
			return nil, errors.ErrUnsupported
		}
		return dial(ctx, network)
	}}
	type answer struct {
		addrs []netip.Addr
		err   error
	}
	versions := []string{"ip4", "ip6"}
	answers := make(chan answer, len(versions))
	for _, version := range versions {
		go func() {
			addrs, err := resolver.LookupNetIP(ctx, version, name)
			answers <- answer{addrs, err}
		}()
	}
	for range versions {
		a := <-answers
		for _, addr := range a.addrs {
			addrs = append(addrs, addr.Unmap())
		}
		if len(a.addrs) > 0 {
			time.AfterFunc(secondAnswer, cancel)
		}
		// The error's own text would name a resolver of resolv.conf, whichever was asked.
		if failure, ok := errors.AsType[*net.DNSError](a.err); ok && !failure.IsNotFound {
			err = fmt.Errorf("the resolver failed: %s", failure.Err)
		}
	}
	if len(addrs) == 0 {
		return nil, cmp.Or(err, ErrNoSuchName)
	}
	return addrs, nil
}
