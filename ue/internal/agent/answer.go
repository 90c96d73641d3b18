package agent

import (
	"errors"
	"fmt"
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/trimsdp"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// receiveCall answers a call or refuses it.
func (a *Agent) receiveCall(in *sipstack.Incoming, via *access) {
	offer, _ := sdp.In(in.Request) // answer refuses a bad one
	if via.passage.monitor == nil || via != a.current || firstRoute(in.Request, offer) == control.Unanchored {
		a.refuseCall(in, a.answer(in, via))
		return
	}
	a.answerIfProven(in, via)
}

func (a *Agent) refuseCall(in *sipstack.Incoming, refusal *sipstack.Refusal) {
	if refusal != nil {
		a.Log.Info("call refused", "caller", in.From.URI, "reason", refusal.Reason)
		in.Reject(refusal)
	}
}

// answer takes a call, if the configuration allows its caller and any of its ports.
func (a *Agent) answer(in *sipstack.Incoming, via *access) *sipstack.Refusal {
	caller := in.From
	if asserted, ok := header.FirstAddress(in.Request, "P-Asserted-Identity"); ok {
		caller = asserted
	}
	peer := header.Identity(caller.URI)
	offer, err := sdp.In(in.Request)
	callers, rings := a.file.Accept.Callers, a.desk.local.IsValid() && forPhone(offer)
	if rings {
		callers = a.file.Phone.Callers
	}
	switch {
	case !slices.ContainsFunc(callers, func(s string) bool { return s == settings.Anyone || header.Identity(s) == peer }):
		return sipstack.Refusef(sip.StatusForbidden, "%s is not among the callers that this device accepts", peer)
	case len(a.calls) >= maxCalls:
		return sipstack.Refusef(sip.StatusBusyHere, "at the limit of %d calls", maxCalls)
	case err != nil || offer.Len() == 0 && !rings || offer.Len() > maxStreams:
		return sipstack.Refusef(sip.StatusNotAcceptableHere, "want an SDP offer with 1 to %d streams", maxStreams)
	case rings:
		return a.ring(in, via, caller, offer)
	}
	c := a.newCall(peer, a.file.Accept.Family)
	l := &leg{Dialog: dialog.Accept(in, in.Tag), via: via}
	c.incoming, c.legs, c.route = true, []*leg{l}, firstRoute(in.Request, offer)
	if err := c.extend(l, offer); !c.carries(l) {
		return sipstack.Refusef(sip.StatusNotAcceptableHere, "%v", err)
	}
	for _, s := range c.streams {
		s.want = a.wanted(via)
	}
	if refusal := c.respond(l, in, nil); refusal != nil {
		c.unbind()
		return refusal
	}
	c.state = established
	a.calls = append(a.calls, c)
	a.Log.Info("call accepted", "peer", peer, "address", c.alias)
	return nil
}

// extend adds an offer's new streams, and returns why the last was refused.
func (c *call) extend(l *leg, offer *sdp.Description) (refused error) {
	for i := len(c.streams); i < offer.Len(); i++ {
		m := &offer.Media[i]
		s := &stream{mediaType: m.Type, proto: m.Proto, formats: m.Formats, on: l, want: l.via}
		c.streams = append(c.streams, s)
		if err := c.admit(s, offer, i); err != nil {
			refused = fmt.Errorf("stream %d: %w", i, err)
			continue
		}
		s.live = true
		c.follow(s, m)
	}
	return refused
}

// admit works out which port of which application an offered stream is for.
func (c *call) admit(s *stream, offer *sdp.Description, i int) error {
	m, allowed := &offer.Media[i], c.a.file.Accept.UDP
	switch {
	case !m.Live() || !c.incoming:
		return errors.New("not in use")
	case m.TCP():
		s.kind, allowed = translator.TCP, c.a.file.Accept.TCP
	case !m.PlainUDP():
		return errors.New("only TCP and plain UDP are taken")
	case offer.Connected(i):
		s.kind = translator.UDP
	default:
		s.kind = translator.Datagram
	}
	s.listens = offer.Connected(i) && offer.Setup(i) != sdp.Passive
	// A caller that knows nothing of TRIM+ names no port. One is then implied only
	// if there is no choice.
	var named bool
	if s.port, named = trimsdp.Port(m); !named && len(allowed) == 1 {
		s.port = allowed[0]
	} else if !named {
		return errors.New("a=" + trimsdp.PortAttr + " must name the application's port")
	}
	if !slices.Contains(allowed, s.port) {
		return fmt.Errorf("%s port %d is not among those that this device accepts", s.protocol(), s.port)
	}
	return c.reachable(m, s.want)
}

// respond sends the 200 to an INVITE or UPDATE, with our description. acked, if
// not nil, gets the ACK.
func (c *call) respond(l *leg, in *sipstack.Incoming, acked func(*sipstack.Incoming)) *sipstack.Refusal {
	if err := c.bind(); errors.Is(err, translator.ErrInUse) {
		return sipstack.Refusef(sip.StatusBusyHere, "another call has that port")
	} else if err != nil {
		return sipstack.Refusef(sip.StatusInternalServerError, "translator: %v", err)
	}
	offer, _ := sdp.In(in.Request) // the caller has checked it
	d, err := c.description(l.via, offer, func(s *stream) bool { return s.on == l })
	if err != nil {
		return sipstack.Refusef(sip.StatusInternalServerError, "%v", err)
	}
	res := in.Response(sip.StatusOK, l.LocalTag, c.networkContact(l), sip.NewHeader("Allow", c.allow()))
	sdp.Attach(res, d)
	if in.Method != sip.INVITE {
		in.Send(res)
		return nil
	}
	l.answer.Stop()
	l.answer = dialog.SendAnswer(&c.a.loop, in, res, func(ack *sipstack.Incoming) {
		if ack == nil && !l.via.gone && c.attempt == nil {
			c.hangUp(errors.New("no ACK"))
		} else if ack != nil && acked != nil {
			acked(ack)
		}
	})
	return nil
}

func (c *call) allow() string {
	if c.phone != nil {
		return phoneAllow
	}
	return allow
}
