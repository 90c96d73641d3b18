package as_test

import (
	"testing"
	"time"
)

func TestAnAgentWhoListensAtASharedAddressGetsFrames(t *testing.T) {
	const tunnel = "\na=trim-tunnel:KEY " + wifi + ":61440"
	for name, settings := range map[string]string{"own address": "", "behind a NAT": advertised} {
		t.Run(name, func(t *testing.T) {
			simulateOneAddress(t, settings, func(l *lab) {
				offer := sdp(wifi, "m=application 22 TCP trim\na=setup:passive"+tunnel, "m=application 9 TCP trim\na=setup:active"+tunnel)
				answer := sdp(far, "m=application 9 TCP trim\na=setup:active", "m=application 80 TCP trim\na=setup:passive")
				s := connect(l.T, l.alice, l.bob, offer, answer)
				tunnels := l.ix.Tunnels()
				equal(l, "frames where she listens, and not where she connects", [2]bool{tunnels[0].Wrap, tunnels[1].Wrap}, [2]bool{true, false})
				equal(l, "the far listener is confined", l.bindings(2)[1].Ends[callee].Confine, settings != "")
				hangUp(l.T, s.caller, l.bob)
			})
		})
	}
}

func TestNoDirectRouteToAListenerWhoKnowsTheTranslatorsPorts(t *testing.T) {
	simulateOneAddress(t, afterAck, func(l *lab) {
		s := trimCall(l, l.alice, l.bob, device(wifi, "m=application 9 TCP trim\na=setup:active"), device(far, "m=application 22 TCP trim\na=setup:passive"))
		l.bob.ExpectNothing(10 * time.Second)
		hangUp(l.T, s.caller, l.bob)
	})
}
