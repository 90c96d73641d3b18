package translator

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/translator/internal/fastpath"
	"github.com/trimplus/trimplus/translator/internal/packet"
	"github.com/trimplus/trimplus/translator/internal/share"
)

// estate is what a former process has left of a session. Its flows go on, and
// its ports and its fence stay, until one of these:
//
//	            ┌─ Apply ─────────────────────► a session again
//	unclaimed ──┤
//	            └─ Release, ReleaseUnclaimed ──► freed
type estate struct {
	key        uint64
	generation uint64
	addresses  [2]netip.Addr
	leases     map[uint32][2][2]lease // by binding, end and version
	notes      []fastpath.Note
	rules      []fastpath.Rule
}

// adopt copies into our own programs, before they take over, what those of a
// former process hold.
func (g *Gateway) adopt() error {
	rules, notes, err := fastpath.Read(g.tun.Index())
	if errors.Is(err, fastpath.ErrLayout) {
		g.log.Warn("replacing a former translator's path: its calls pause until they are applied again", "reason", err)
		return nil
	} else if err != nil {
		return err
	}
	estates := map[uint64]*estate{}
	for _, n := range notes {
		if estates[n.Session] == nil {
			estates[n.Session] = &estate{key: n.Session, leases: map[uint32][2][2]lease{}}
		}
		estates[n.Session].notes = append(estates[n.Session].notes, n)
	}
	for _, r := range rules {
		if e := estates[r.Session]; e != nil {
			e.rules = append(e.rules, r)
		}
	}
	for _, e := range estates {
		if g.reserve(e) {
			g.inherit(e)
		} else {
			e.free()
		}
	}
	if lost := len(estates) - len(g.unclaimed); lost > 0 {
		g.log.Warn("the pool has changed: ended the former translator's sessions outside it, or at ports that the host has taken", "sessions", lost)
	}
	g.log.Info("adopted a former translator's path", "device", g.tun.Name(), "sessions", len(g.unclaimed), "flows", len(g.inherited))
	return nil
}

// reserve takes the ports of an estate, and reports whether all are in the pool
// and have not been taken by the host meanwhile.
func (t *table) reserve(e *estate) bool {
	for _, n := range e.notes {
		for i, place := range n.Places {
			if n.Topic != aboutPorts || place.Width == 0 {
				continue
			}
			first := place.First()
			r, chosen := t.realmOf(first.Addr()), new([2]netip.Addr)
			if r == t.realms[0] {
				chosen = &e.addresses
			}
			_, space, err := r.locate(first.Addr(), chosen, 0)
			if err != nil {
				return false
			}
			for k := range place.Width {
				switch err := space.claim(first.Port() + k); {
				case err == nil:
				case errors.Is(err, ErrInUse) && !errors.Is(err, share.ErrTaken):
					space.(*poolPorts).share(first.Port() + k) // TCP's and UDP's alike
				default:
					lease{space, first.Port(), uint8(k)}.free()
					return false
				}
			}
			leases := e.leases[n.Binding]
			leases[i/2][i%2] = lease{space, first.Port(), uint8(place.Width)}
			e.leases[n.Binding], e.generation = leases, max(e.generation, n.Number)
		}
	}
	return true
}

func (e *estate) free() {
	for _, leases := range e.leases {
		for _, l := range slices.Concat(leases[0][:], leases[1][:]) {
			l.free()
		}
	}
}

func (t *table) inherit(e *estate) {
	t.unclaimed[e.key] = e
	for _, n := range e.notes {
		t.write(n.Subject, n.Content)
	}
	for i, r := range e.rules {
		t.inherited[r.Flow] = &e.rules[i].Route
		if t.kernel.Inherit(r, t.realmOf(r.Flow.Dst.Addr()).link) != nil {
			t.note(packet.KernelTableFull)
		}
	}
}

// passInherited sends the packet in f.view if it is of an unclaimed flow. The
// kernel hands up a FIN or a fragment, and then all that follow it for a while.
func (f *forwarder) passInherited(from *side) bool {
	known := f.inherited[f.view.Flow]
	if known == nil {
		return false
	}
	route := *known
	via, _ := from.outlet(End{Remote: route.Dst}) // a Gateway always has one
	route.Hops, route.MSS, route.Offloads = via.hops, clampedMSS, via.offloads
	if route.IgnoreDF {
		route.MTU = ethernetMTU
	}
	f.aim(via)
	packets, bytes := uint64(f.view.Segments()), uint64(len(f.view.Bytes()))
	why := f.rewrite(&route)
	f.transmit(via, f.out.Replies)
	if f.out.Replies = f.out.Replies[:0]; why != packet.None {
		f.drop(nil, why)
	} else {
		f.sentPackets, f.sentBytes = f.sentPackets+packets, f.sentBytes+bytes
	}
	return true
}

// claim makes an estate part of a session that has just been applied, and ends
// what the session no longer has. It reports whether a flow had to be stopped.
func (t *table) claim(e *estate, s *session, now time.Time) (stopped bool) {
	limit.Delete(&t.unclaimed, e.key)
	for _, r := range e.rules {
		limit.Delete(&t.inherited, r.Flow)
	}
	for _, n := range e.notes {
		t.kernel.Erase(n.Subject)
		if i := slices.IndexFunc(s.bindings, func(b *binding) bool { return uint32(b.id) == n.Binding }); i >= 0 {
			delete(e.leases, n.Binding) // the plan has taken them
			t.recall(s.bindings[i], n, now)
		}
	}
	e.free()
	for _, r := range e.rules {
		if m, route, ok := t.decide(&r.Flow); ok && m.from.binding.session == s {
			t.learn(m, &r.Flow, &route)
		} else {
			t.kernel.Delete(fastpath.FlowOf(r.Flow))
			stopped = true
		}
	}
	return stopped
}

// ReleaseUnclaimed frees the sessions that were adopted from a former process
// and have not been applied since. It returns their number.
func (g *Gateway) ReleaseUnclaimed() int {
	return g.releaseUnclaimed(func(*estate) bool { return true })
}

// ReleaseSilent is ReleaseUnclaimed for those that have carried no packet since
// its last call, or else since their adoption.
func (g *Gateway) ReleaseSilent() int {
	return g.releaseUnclaimed(func(e *estate) bool {
		silent := true
		for i, r := range e.rules {
			e.rules[i].Carried = g.kernel.Carried(fastpath.FlowOf(r.Flow))
			silent = silent && e.rules[i].Carried == r.Carried
		}
		return silent
	})
}

func (g *Gateway) releaseUnclaimed(which func(*estate) bool) (freed int) {
	g.applying.Lock()
	defer g.applying.Unlock()
	for _, e := range slices.Collect(maps.Values(g.unclaimed)) {
		if !g.closed && which(e) {
			g.mu.Lock()
			g.claim(e, &session{}, time.Time{})
			g.mu.Unlock()
			freed++
		}
	}
	return freed
}
