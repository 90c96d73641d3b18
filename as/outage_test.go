package as_test

import (
	"testing"
	"time"

	"github.com/trimplus/trimplus/internal/probe"
)

// A closed connection and a NAT's new port look alike: the flow is dead, and she is not.
func TestCallFollowsARegistrationToANewFlow(t *testing.T) {
	simulate(t, "", func(l *lab) {
		inside := at("192.168.1.2", 5060)
		l.alice.Addr = inside
		contact := asAgent(l.alice)
		l.alice.Register(contact + `;+sip.instance="<urn:uuid:laptop>"`).Expect(200)
		s := connect(l.T, l.alice, l.bob, sdp(wifi, sshClient), sdp(far, sshServer), contact)
		l.pass(detection)
		equal(l, "muted on the dead flow", l.bindings(1)[0].Ends[caller].Mute, true)

		again := l.phone(alice, cell)
		again.Addr = inside
		again.Register(contact + `;+sip.instance="<urn:uuid:laptop>"`).Expect(200)
		again.Expect("OPTIONS").Reply(200)
		equal(l, "muted on the new flow", l.bindings(1)[0].Ends[caller].Mute, false)
		hangUp(l.T, s.callee, again)
	})
}

func TestHistoryBridgesAsLongAsAHold(t *testing.T) {
	simulate(t, `buffer.hold = "3m"`+"\n", func(l *lab) {
		tunnel := "\na=trim-tunnel:" + string(probe.NewKey()) + " " + far + ":3478 history"
		s := connect(l.T, l.alice, l.bob, sdp(wifi, sshClient), sdp(far, sshServer+tunnel), asAgent(l.alice))
		l.pass(3 * time.Minute)
		equal(l, "muted within the limit", l.bindings(1)[0].Ends[caller].Mute, false)
		l.pass(detection)
		equal(l, "muted beyond it", l.bindings(1)[0].Ends[caller].Mute, true)
		hangUp(l.T, s.caller, l.bob)
	})
}
