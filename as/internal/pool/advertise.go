package pool

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/translator/remote"
)

// reserve makes a member's public addresses known before it has answered, so that
// no media can be aimed at them meanwhile.
func (r *Remote) reserve(e Entry) {
	var pairs []advertise.Pair
	for _, public := range e.Advertise {
		pairs = append(pairs, advertise.Pair{Public: public})
	}
	if pairs != nil {
		r.Advertised.Set(e.Name, pairs)
	}
}

// advertise pairs a member's public addresses with those of its pool in the core realm.
func (r *Remote) advertise(m *member, h remote.Health, realms []uint8) error {
	var pairs []advertise.Pair
	for _, public := range m.Advertise {
		var pool []netip.Prefix
		if n := slices.Index(realms, 0); n >= 0 {
			pool = slices.DeleteFunc(slices.Clone(h.Realms[n]), func(p netip.Prefix) bool { return p.Addr().Is4() != public.Is4() })
		}
		if len(pool) != 1 || !pool[0].IsSingleIP() {
			return fmt.Errorf("its advertise %v needs exactly one pool address of that IP version, and it has %v", public, pool)
		}
		pairs = append(pairs, advertise.Pair{Own: pool[0].Addr(), Public: public})
	}
	if pairs != nil {
		r.Advertised.Set(m.Name, pairs)
	}
	return nil
}

// agree checks that two members share their public addresses if they are twins, and else none.
func agree(m, other *member, twins bool) error {
	shared := 0
	for _, public := range m.Advertise {
		if slices.Contains(other.Advertise, public) {
			shared++
		}
	}
	switch {
	case twins && (shared != len(m.Advertise) || shared != len(other.Advertise)):
		return fmt.Errorf("it has the pool of %s, and so is its standby, but not the same advertise", other.Name)
	case !twins && shared > 0:
		return fmt.Errorf("it has the advertise of %s, but not the same pool", other.Name)
	}
	return nil
}
