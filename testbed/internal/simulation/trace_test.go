package simulation

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/internal/simnet"
	"github.com/trimplus/trimplus/translator"
)

// atlas is what it takes to follow a stream.
type atlas struct {
	net     *simnet.Network
	reaches func(a, b netip.Addr) bool
	// at returns the translator that has an address.
	at func(netip.Addr) *simnet.Translator
}

// trace follows a stream from the caller's translator to the callee's. Each hop
// must name the one before it, and hold nothing.
func (a atlas) trace(b translator.Binding) (path []netip.Addr, err error) {
	out := b.Ends[1]
	for path = []netip.Addr{out.Local.Addr()}; len(path) < 5; {
		from, to := out.Local.Addr(), out.Remote
		if !to.IsValid() || out.Hold || out.Mute || out.Expect || !a.net.Up(from) || !a.net.Up(to.Addr()) || !a.reaches(from, to.Addr()) {
			return path, fmt.Errorf("nothing gets out of %+v", out)
		}
		_, role := place(to.Addr())
		in := 0
		if role != rolePool {
			in = 1
		}
		bindings := a.at(to.Addr()).Bindings()
		i := slices.IndexFunc(bindings, func(x translator.Binding) bool { return x.Ends[in].Local == to })
		if i < 0 {
			return path, fmt.Errorf("nothing is bound at %v", to)
		}
		next := bindings[i]
		if end := next.Ends[in]; end.Remote.Addr() != from || end.Hold || end.Mute || end.Expect || next.Kind != b.Kind || next.Listener == in {
			return path, fmt.Errorf("%v is not served by %+v", from, next)
		}
		if path = append(path, to.Addr()); role != rolePool {
			return path, nil
		}
		out = next.Ends[1]
	}
	return path, errors.New("it goes round in circles")
}

func (st *stage) trace(b translator.Binding) ([]netip.Addr, error) {
	return atlas{st.net, st.reaches, func(a netip.Addr) *simnet.Translator {
		side, role := place(a)
		if role == rolePool {
			return st.gateways[side]
		}
		return st.devices[side].translator
	}}.trace(b)
}
