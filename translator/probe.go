package translator

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

// probing is a probe that waits for its reply.
type probing struct {
	target  netip.AddrPort
	replies chan []byte
}

// Probe proves that a party which knows key is reachable at to, from the pool
// address from and back.
func (g *Gateway) Probe(ctx context.Context, from netip.Addr, to netip.AddrPort, key string) error {
	to = plain(to)
	from, space, err := g.realmOf(from.Unmap()).locate(from.Unmap(), new([2]netip.Addr), 1)
	if err != nil {
		return fmt.Errorf("probe: %w", err)
	}
	if !specified(to.Addr()) || from.Is4() != to.Addr().Is4() {
		return fmt.Errorf("probe %v from %v: %w", to, from, ErrFamily)
	}
	port, err := space.take(1)
	if err != nil {
		return fmt.Errorf("probe: %w", err)
	}
	defer space.free(port)
	source, p := netip.AddrPortFrom(from, port), &probing{to, make(chan []byte, 4)}
	g.probes.Store(source, p)
	defer g.probes.Delete(source)
	return probe.ProveFull(ctx, probe.Key(key), probe.Claim(ctx, from), func(request []byte) error {
		g.mu.RLock()
		defer g.mu.RUnlock()
		if g.closed {
			return errClosed
		}
		if g.tun.Send([]packet.Packet{packet.Datagram(source, to, request)}) > 0 {
			return errors.New("the kernel refused the packet")
		}
		return nil
	}, p.replies)
}

// probeReply implements side.stray.
func (g *Gateway) probeReply(v *packet.View) bool {
	found, _ := g.probes.Load(v.Flow.Dst)
	p, _ := found.(*probing)
	if p == nil || v.Kind != packet.Data || v.Flow.Proto != packet.UDP || v.Flow.Src != p.target {
		return false
	}
	select {
	case p.replies <- slices.Clone(v.Payload()):
		return true
	default:
		return false
	}
}
