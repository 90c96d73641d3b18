package pool

import (
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/translator/remote"
)

// checkpoints returns an address of each IP version from each realm's pool.
func checkpoints(realms [][]netip.Prefix) (all []netip.Addr) {
	for _, pool := range realms {
		for _, ipv4 := range []bool{true, false} {
			if i := slices.IndexFunc(pool, func(p netip.Prefix) bool { return p.Addr().Is4() == ipv4 }); i >= 0 {
				all = append(all, firstHost(pool[i]))
			}
		}
	}
	return all
}

// firstHost passes over the address that names a subnet.
func firstHost(p netip.Prefix) netip.Addr {
	if p = p.Masked(); p.Addr().BitLen()-p.Bits() > 1 {
		return p.Addr().Next()
	}
	return p.Addr()
}

func (e *embedded) Checkpoints() []netip.Addr {
	if _, answers := e.ix.(*translator.Gateway); !answers {
		return nil
	}
	return checkpoints(e.realms)
}

// Checkpoints implements Pool. While any translator is of a release that answers no
// checks there are none, since a call may be on that one.
func (r *Remote) Checkpoints() (all []netip.Addr) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var down []netip.Addr
	for _, m := range r.members {
		client, ok := m.Member.(*remote.Client)
		switch answers := ok && client.AnswersChecks(); {
		case m.up() && !answers:
			return nil
		case m.up():
			all = append(all, checkpoints(m.health.Realms)...)
		case answers: // it may be cut off from us alone
			down = append(down, checkpoints(m.health.Realms)...)
		}
	}
	return slices.Compact(append(all, down...)) // twins share their addresses
}
