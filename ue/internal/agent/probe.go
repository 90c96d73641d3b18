package agent

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/trimsdp"
	"github.com/trimplus/trimplus/internal/world"
)

func (a *Agent) readProbes(on *access) {
	for buf := make([]byte, probe.FullSize); ; {
		n, from, err := on.probes.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil {
			data := bytes.Clone(buf[:n])
			a.loop.Offer(func() { a.probed(on, world.Plain(from), data) })
		}
	}
}

// probed takes a probe or the reply to one.
func (a *Agent) probed(on *access, from netip.AddrPort, data []byte) {
	for _, c := range a.calls {
		if c.replies != nil && from == c.probing {
			select {
			case c.replies <- data:
			default:
			}
		}
		reply, ok := probe.Answer(c.key, data, from)
		if !ok || !c.steady(on) {
			continue
		}
		// The peer starts sending as soon as she has the reply, which is before
		// our own server tells us of her. Its UPDATE may take until Timer F.
		c.proven = from.Addr()
		c.provenUntil.Stop()
		c.provenUntil = a.loop.After(sip.Timer_F, func() { c.proven = netip.Addr{} })
		if c.bind() == nil {
			_, _ = on.probes.WriteToUDPAddrPort(reply, from) // she asks again
		}
	}
}

// steady reports whether the whole call rests on one access with nothing queued.
// Until then a direct route would overtake packets, or be out of date at once.
func (c *call) steady(on *access) bool {
	return c.state == established && c.attempt == nil && c.flushes == 0 && !on.holding &&
		!slices.ContainsFunc(c.streams, func(s *stream) bool { return s.live && (s.on.via != on || s.want != on) })
}

// prove takes an offer of a direct route only if a probe gets through.
func (c *call) prove(l *leg, in *sipstack.Incoming, offer *sdp.Description, take func() *sipstack.Refusal) *sipstack.Refusal {
	target, ok := trimsdp.ProbeOf(offer)
	if !ok || c.replies != nil {
		return sipstack.Refusef(sip.StatusNotAcceptableHere, "the direct route cannot be probed")
	}
	replies, via := make(chan []byte, 8), l.via
	l.busy, c.replies, c.probing = true, replies, target.Addr
	finish := func(err error) *sipstack.Refusal {
		l.busy, c.replies = false, nil
		switch refusal := c.vet(l, offer); {
		case refusal != nil:
			return refusal
		case err != nil:
			return sipstack.Refusef(sip.StatusNotAcceptableHere, "direct route: %v", err)
		case !c.steady(via):
			return sipstack.Refusef(sip.StatusRequestPending, "a handover is in progress")
		}
		return take()
	}
	c.a.workers.Go(func() {
		err := probe.ProveFull(c.a.ctx, target.Key, via.addr(), func(data []byte) error {
			_, err := via.probes.WriteToUDPAddrPort(data, target.Addr)
			return err
		}, replies)
		c.a.loop.Post(func() {
			if refusal := finish(err); refusal != nil {
				in.Reject(refusal)
			}
		})
	})
	return nil
}
