package agent

import (
	"net/netip"

	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/control"
)

// claimWatcher is a translator that tells what becomes of its tunnels' claims. The model
// in a simulation does not.
type claimWatcher interface{ WatchClaims(func(translator.Claim)) }

// claim is how a stream's tunnel stands with the home translator.
type claim struct {
	// on is the access from which the translator last answered it. It saw the address
	// seen, and granted says that it sends the stream there.
	on      *access
	seen    netip.Addr
	granted bool
	// described is the outer address in our last description, if that had one.
	described netip.Addr
}

func (a *Agent) claimAnswered(answer translator.Claim) {
	for _, c := range a.calls {
		if string(c.key) != answer.Key || answer.Binding >= len(c.streams) {
			continue
		}
		s := c.streams[answer.Binding]
		for _, acc := range []*access{s.ahead, s.access()} {
			if acc == nil || acc.gone || acc.addr() != answer.Local {
				continue
			}
			if s.claim.on == acc && s.claim.granted && s.claim.seen != answer.Outer {
				a.checkFlow(acc) // the NAT is likely to have moved our signalling too
			}
			s.claim.on, s.claim.seen, s.claim.granted = acc, answer.Outer, answer.Granted
			return
		}
	}
}

// forgetClaims is for an access whose frames take another carrier from now on.
func (a *Agent) forgetClaims(acc *access) {
	for _, c := range a.calls {
		for _, s := range c.streams {
			if s.claim.on == acc {
				s.claim = claim{described: s.claim.described}
			}
		}
	}
}

// outer returns the address that a stream's frames come from, if it passes an access only
// in frames. A NAT may give each flow another, so the stream's own claim knows best.
func (s *stream) outer(via *access) netip.Addr {
	path := via.passage.path
	switch {
	case s.claim.on == via && (path.Tunnel() || s.claim.seen != via.addr()):
		return s.claim.seen
	case path.Tunnel():
		return path.Outer
	case path.Err != nil && via.keepAlive.registered.Addr() != via.addr():
		return via.keepAlive.registered.Addr() // the best guess, for when media passes again
	}
	return netip.Addr{}
}

// misdescribed reports whether the server has to hear anew how a stream reaches us.
func (s *stream) misdescribed() bool {
	via := s.on.via
	switch outer := s.outer(via); {
	case outer == s.claim.described:
		return false
	case !outer.IsValid(): // pure translation will do again
		return via.passage.path.Works()
	case !s.tunnel.NAT:
		return true
	}
	// Without roam, the translator follows a probe only from an address that signalling named.
	return !s.tunnel.Roam && s.claim.on == via && !s.claim.granted
}

// redescribe has the streams transferred whose path has changed under them.
func (c *call) redescribe() {
	if c.route == control.Unanchored || !c.a.file.Register || c.attempt != nil {
		return
	}
	for _, s := range c.streams {
		s.reroute = s.reroute || s.live && s.want == s.on.via && !s.want.gone && s.misdescribed()
	}
}

// unclaimed returns a stream that can be sent to us only once its claim is granted, and
// whose claim is not, on an access that is still there.
func (c *call) unclaimed() *stream {
	if _, told := c.a.Translator.(claimWatcher); !told {
		return nil
	}
	for _, s := range c.streams {
		if via := s.access(); s.live && s.tunnel.NAT && !via.gone && !via.holding && (s.claim.on != via || !s.claim.granted) {
			return s
		}
	}
	return nil
}
