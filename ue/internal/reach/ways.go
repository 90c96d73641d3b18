package reach

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// maxWays bounds the ways of one link, and so what a race sends.
const maxWays = 32

// Way is one way to speak SIP with a server.
type Way struct {
	Link   string
	Source netip.Addr
	// Server is the server's own address, and Remote where to send. They differ
	// through a NAT64.
	Server sipstack.Endpoint
	Remote netip.AddrPort
	// Name is what the server's address was looked up by, if anything.
	Name string
	// Stale says that the address is from an answer that worked before, and that
	// the link's resolver now gives others.
	Stale bool
}

func (w Way) String() string {
	text := w.Server.String()
	if w.Name != "" {
		text += " (" + w.Name + ")"
	}
	if w.Remote != w.Server.Addr {
		text += " through NAT64 at " + w.Remote.Addr().String()
	}
	return text
}

// Same reports whether two ways of a link send to the same place.
func (w Way) Same(other Way) bool {
	return w.Server.Transport == other.Server.Transport && w.Remote == other.Remote
}

// Alike reports whether two ways have the same transport and IP version. If only
// one of them works, the fault is then likely its server's and not the network's.
func (w Way) Alike(other Way) bool {
	return w.Server.Transport == other.Server.Transport && w.Remote.Addr().Is4() == other.Remote.Addr().Is4()
}

// Flow returns the way as a flow from a listener. domain is the identity's.
func (w Way) Flow(local netip.AddrPort, domain string) sipstack.Flow {
	return sipstack.Flow{Transport: w.Server.Transport, Local: local, Remote: w.Remote, Only: true, Name: cmp.Or(w.Name, domain)}
}

// Ways returns a link's ways to its servers, the best first, or why it has none.
func (d *Directory) Ways(link string) ([]Way, error) {
	d.mu.Lock()
	wanted, reasons := d.wanted(link)
	d.mu.Unlock()
	type route struct {
		sources []netip.Addr
		err     error
	}
	routes := make(map[netip.Addr]route)
	var ways []Way
	for _, w := range wanted {
		r, known := routes[w.Remote.Addr()]
		if !known {
			r.sources, r.err = d.host.Sources(link, w.Remote.Addr())
			routes[w.Remote.Addr()] = r
		}
		if r.err == nil && len(ways) < maxWays && !slices.ContainsFunc(ways, w.Same) {
			w.Source = r.sources[0]
			ways = append(ways, w)
		} else if r.err != nil && !slices.Contains(reasons, r.err.Error()) {
			reasons = append(reasons, r.err.Error())
		}
	}
	if len(ways) == 0 {
		return nil, errors.New(cmp.Or(strings.Join(reasons, ", "), "the configuration has no server for it"))
	}
	d.Sort(ways)
	return ways, nil
}

// wanted returns the ways that a link would have with a route to everywhere, and
// why any server has none.
func (d *Directory) wanted(name string) (ways []Way, reasons []string) {
	l := cmp.Or(d.links[name], new(link))
	prefix := d.prefixOf(l)
	var translated []Way
	for _, s := range d.file.ServersOf(name) {
		fresh, stale := d.addressesOf(l, s)
		if why := l.whyNoAnswer(s.Name); len(fresh) == 0 && !slices.Contains(reasons, why) {
			reasons = append(reasons, why)
		}
		for i, addr := range append(fresh, stale...) {
			at := netip.AddrPortFrom(addr, s.Port)
			w := Way{Link: name, Server: sipstack.Endpoint{Transport: s.Transport, Addr: at}, Remote: at, Name: s.Name, Stale: i >= len(fresh)}
			if s.Name == "" {
				w.Server.Addr = netip.AddrPortFrom(prefix.Extract(addr), s.Port)
			}
			ways = append(ways, w)
			if embedded := prefix.Embed(addr); embedded.IsValid() {
				w.Remote = netip.AddrPortFrom(embedded, s.Port)
				translated = append(translated, w)
			}
		}
	}
	return append(ways, translated...), reasons
}

func (l *link) whyNoAnswer(name string) string {
	switch err := l.failures[name]; {
	case !l.On:
		return "it is down or absent"
	case !l.Carrier:
		return "no carrier"
	case len(l.Addrs) == 0:
		return "no address"
	case err != nil:
		return fmt.Sprintf("look up %s: %v", name, err)
	}
	return "no answer yet for " + name
}

// addressesOf returns the addresses to try for a server, and then those that have
// worked before. A captive portal's answer thus hides nothing.
func (d *Directory) addressesOf(l *link, s settings.Server) (fresh, stale []netip.Addr) {
	if s.Name == "" {
		return []netip.Addr{s.Addr}, nil
	}
	earlier := d.native(slices.Concat(l.proven[s.Name], d.proven[s.Name]))
	if fresh = d.native(l.answers[s.Name]); len(fresh) == 0 {
		return d.native(append(interleave(earlier), interleave(d.latest[s.Name])...)), nil
	}
	return interleave(fresh), slices.DeleteFunc(interleave(earlier), func(a netip.Addr) bool { return slices.Contains(fresh, a) })
}

// interleave lets the IP versions take turns, IPv6 first (RFC 8305 4).
func interleave(addrs []netip.Addr) (mixed []netip.Addr) {
	v6 := slices.DeleteFunc(slices.Clone(addrs), netip.Addr.Is4)
	v4 := slices.DeleteFunc(slices.Clone(addrs), netip.Addr.Is6)
	for i := range max(len(v4), len(v6)) {
		for _, version := range [][]netip.Addr{v6, v4} {
			if i < len(version) {
				mixed = append(mixed, version[i])
			}
		}
	}
	return mixed
}

// NAT64 returns a link's prefix, if it has one.
func (d *Directory) NAT64(name string) nat64.Prefix {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.prefixOf(cmp.Or(d.links[name], new(link)))
}

// prefixOf also takes a server's address in the well-known prefix as a sign of it.
func (d *Directory) prefixOf(l *link) nat64.Prefix {
	if l.prefix().IsValid() {
		return l.prefix()
	}
	for _, s := range d.file.ServersOf(l.Name) {
		if wellKnown := nat64.WellKnown.Net(); wellKnown.Contains(s.Addr) || slices.ContainsFunc(l.answers[s.Name], wellKnown.Contains) {
			return nat64.WellKnown
		}
	}
	return nat64.Prefix{}
}

// Registered says that a way has led to our registrar. The answer that it came
// from is kept until another has worked.
func (d *Directory) Registered(w Way) {
	d.mu.Lock()
	defer d.mu.Unlock()
	l := d.links[w.Link]
	if l == nil || w.Name == "" {
		return
	}
	server := d.native([]netip.Addr{w.Server.Addr.Addr()})[0]
	for _, from := range []answers{l.answers, l.proven, d.proven, d.latest} {
		if answer := d.native(from[w.Name]); slices.Contains(answer, server) {
			l.proven[w.Name], d.proven[w.Name] = answer, answer
			return
		}
	}
}

// IsServer reports whether a packet that came over a link is from a server. An
// answer for a name counts once it has worked, or at once if nothing registers.
func (d *Directory) IsServer(name string, source netip.Addr) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	l := cmp.Or(d.links[name], new(link))
	own := d.prefixOf(l).Extract(source)
	return slices.ContainsFunc(d.file.AllServers(), func(s settings.Server) bool {
		known := slices.Concat([]netip.Addr{s.Addr}, l.proven[s.Name], d.proven[s.Name])
		if !d.file.Register {
			known = slices.Concat(known, l.answers[s.Name], d.latest[s.Name])
		}
		return slices.Contains(known, source) || slices.Contains(known, own)
	})
}
