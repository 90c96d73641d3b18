package mgcp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/translator"
)

// selection is the number of an endpoint, or a wildcard (2.1.2).
type selection int

const (
	anyOf selection = -1 // $
	allOf selection = -2 // *
)

// endpoint is a packet relay (2.1.1.7). A command edits a copy, which takes the
// place of the endpoint only once the translator has agreed.
type endpoint struct {
	number      int
	connections [2]connection // each at the end of the binding that has its index
	ports       [2]netip.AddrPort
}

func (g *Gateway) name(number int) string { return fmt.Sprintf("trgw/%d@%s", number, g.Domain) }

func (g *Gateway) lookUp(name string) (selection, bool) {
	local, domain, _ := strings.Cut(strings.ToLower(name), "@")
	addr, _ := netip.ParseAddr(strings.Trim(domain, "[]")) // a name is no address
	if !strings.EqualFold(domain, g.Domain) && addr != g.Listen.Addr() {
		return 0, false
	}
	switch local {
	case "$", "trgw/$", "$/$":
		return anyOf, true
	case "*", "trgw/*", "*/*":
		return allOf, true
	}
	number, err := strconv.Atoi(strings.TrimPrefix(local, "trgw/"))
	return selection(number), err == nil && local == fmt.Sprint("trgw/", number) && number >= 1 && number <= g.Endpoints
}

// freeEndpoint takes them in turn, so that a late command finds no new call.
func (g *Gateway) freeEndpoint() int {
	for len(g.endpoints) < g.Endpoints {
		if g.lastFree = g.lastFree%g.Endpoints + 1; g.endpoints[g.lastFree] == nil {
			return g.lastFree
		}
	}
	return 0
}

func (g *Gateway) endpoint(number int) endpoint {
	if e := g.endpoints[number]; e != nil {
		return *e
	}
	return endpoint{number: number}
}

func (e *endpoint) session() string { return fmt.Sprint("mgcp/", e.number) }

// find returns the side of the connection that a command names.
func (e *endpoint) find(m *message) (int, *reply) {
	side := slices.IndexFunc(e.connections[:], func(c connection) bool { return c.id != "" && strings.EqualFold(c.id, m.params["I"]) })
	if side < 0 {
		return 0, refuse(unknownConnection, "Unknown connection id")
	}
	if call := m.params["C"]; call != "" && !strings.EqualFold(call, e.connections[side].call) {
		return 0, refuse(unknownCall, "The connection belongs to another call")
	}
	return side, nil
}

// update makes a connection as a command says.
func (g *Gateway) update(ctx context.Context, e *endpoint, side int, m *message) *reply {
	c := &e.connections[side]
	if refusal := g.read(c, m); refusal != nil {
		return refusal
	}
	media, refusal := c.negotiate(e.connections[1-side].remote)
	if refusal != nil {
		return refusal
	}
	if refusal := g.bind(ctx, e); refusal != nil {
		return refusal
	}
	c.describe(media, g.Advertised.Shown(e.ports[side], g.Advertised.Local(c.peer.Addr())))
	*g.endpoints[e.number] = *e
	return nil
}

// bind makes the translator match an endpoint, and then keeps the endpoint.
func (g *Gateway) bind(ctx context.Context, e *endpoint) *reply {
	if e.connections[0].id == "" && e.connections[1].id == "" {
		if err := g.Translator.Release(ctx, e.session(), g.generation); err != nil {
			return g.translatorRefusal(err)
		}
		delete(g.endpoints, e.number)
		return nil
	}
	b := translator.Binding{Kind: translator.RTP}
	for side, c := range e.connections {
		other, end := e.connections[1-side], &b.Ends[side]
		end.Local, end.Remote, end.RTCP = netip.AddrPortFrom(c.family, 0), c.peer, c.peerRTCP
		end.Mute = !modes[c.mode].sends || !modes[other.mode].receives || c.onHold()
		if c.id == "" {
			end.Local = netip.AddrPortFrom(other.family, 0) // a binding has two ends, in use or not
		}
	}
	g.generation++
	granted, err := g.Translator.Apply(ctx, translator.Session{ID: e.session(), Generation: g.generation, Bindings: []translator.Binding{b}})
	if err != nil {
		return g.translatorRefusal(err)
	}
	for side, end := range granted.Bindings[0].Ends {
		e.ports[side] = end.Local
	}
	kept := *e
	g.endpoints[e.number] = &kept
	return nil
}

func (g *Gateway) translatorRefusal(err error) *reply {
	switch {
	case errors.Is(err, translator.ErrFamily):
		return refuse(noResources, "The pool has no address of that IP version")
	case errors.Is(err, translator.ErrExhausted):
		return refuse(noResourcesNow, "No port is free")
	}
	g.Log.Error("the translator failed an MGCP command", "error", err)
	return refuse(transientError, "The translator failed")
}

func (g *Gateway) counters(ctx context.Context, e endpoint) translator.Counters {
	if all, err := g.Translator.Counters(ctx, e.session()); err == nil && len(all) > 0 {
		return all[0]
	}
	return translator.Counters{}
}

// statistics returns ConnectionParameters (3.2.2.7). Octets are of RTP payload,
// taking each header to have no options.
func (g *Gateway) statistics(ctx context.Context, e endpoint, side int) string {
	now, before := g.counters(ctx, e), e.connections[side].before
	towards := func(to int) (packets, octets uint64) {
		headers := uint64(20 + 8 + 12)
		if e.ports[1-to].Addr().Is6() { // packets are counted as they come in
			headers += 20
		}
		packets, octets = now.Packets[to]-before.Packets[to], now.Bytes[to]-before.Bytes[to]
		return packets, octets - min(octets, packets*headers)
	}
	sent, sentOctets := towards(side)
	received, receivedOctets := towards(1 - side)
	return fmt.Sprintf("PS=%d, OS=%d, PR=%d, OR=%d", sent, sentOctets, received, receivedOctets)
}

// defaultFamily is IPv4, which the paper's first CreateConnection expects, if the pool has it.
func (g *Gateway) defaultFamily() netip.Addr {
	return sdp.Unspecified(g.Pool[max(0, slices.IndexFunc(g.Pool, func(p netip.Prefix) bool { return p.Addr().Is4() }))].Addr())
}
