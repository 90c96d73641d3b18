package as_test

import (
	"testing"
	"time"

	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/internal/siptest"
)

const (
	sshClient = "m=application 9 TCP trim\na=setup:active\na=connection:new"
	sshServer = "m=application 22 TCP trim\na=setup:passive\na=connection:new"
	// detection is the watchdog's five periods for an idle call, an unanswered request and a
	// look at her packets.
	detection = 5*time.Minute + 40*time.Second
)

func asAgent(p *siptest.Phone) string { return "Contact: <" + p.Contact() + ">;+trim" }

// dataCall sets up a call from Alice's agent to Bob, who knows nothing of TRIM+.
func (l *lab) dataCall() *session {
	l.Helper()
	return connect(l.T, l.alice, l.bob, sdp(wifi, sshClient), sdp(far, sshServer), asAgent(l.alice))
}

// answerPings has a phone answer OPTIONS for a time, and returns the first other request.
func answerPings(p *siptest.Phone, d time.Duration) *siptest.Request {
	for end := time.Now().Add(d); ; {
		r := p.Next(time.Until(end))
		if r == nil || r.Method() != "OPTIONS" {
			return r
		}
		r.Reply(200)
	}
}

func (l *lab) pass(d time.Duration) {
	l.Helper()
	if r := answerPings(l.bob, d); r != nil {
		l.Fatalf("Bob wants nothing, got\n%v", r)
	}
}

func (c *console) outages() []call.Outage {
	c.Helper()
	return c.calls("")[0].Offline
}

func TestOfflineLimitEndsTheCallAcrossARestart(t *testing.T) {
	cultivate(t, `limits.offline = "1h"`, func(f *farm) {
		n := f.alone()
		f.dataCall()
		f.pass(detection)
		c := f.consoleAt(n.Server)
		c.wants(200, "GET /api/v1/status", `"calls_offline":1`)
		c.wants(200, "GET /metrics", "trimplus_calls_offline 1")
		before := c.outages()[0]
		equal(f, "who is offline", before.Party, "caller")
		equal(f, "the limit", before.Until.Sub(before.Since), time.Hour)

		f.pass(30 * time.Minute)
		c = f.consoleAt(f.restart(n).Server)
		equal(f, "the outage is the same", c.outages()[0].Since.Equal(before.Since), true)
		equal(f, "her end is muted", f.bindings(1)[0].Ends[caller].Mute, true)
		f.pass(time.Until(before.Until) - time.Second)
		f.bob.Expect("BYE").Reply(200).Has("offline for 1h")
		c.wants(200, "GET /api/v1/status", `"calls_offline":0`)
	})
}

func TestFarPartyIsAnsweredForOneWhoIsOffline(t *testing.T) {
	simulate(t, "", func(l *lab) {
		s := l.dataCall()
		// Nobody knows yet that she is gone, and Bob gives up after 32 s.
		res, ok := s.callee.Send("UPDATE", "Session-Expires: 90", "Supported: timer").Next(25 * time.Second)
		if !ok || res.Code() != 200 {
			l.Fatalf("Bob's session refresh got %v", res)
		}
		s.callee.Send("OPTIONS").Expect(200)

		const moved = "10.77.2.9"
		s.callee.Send("INVITE", sdp(moved, sshServer)).Expect(200).Has("a=connection:existing")
		s.callee.Ack()
		equal(l, "Bob's address", l.bindings(1)[0].Ends[callee].Remote, at(moved, 22))
		s.callee.Send("INVITE").Expect(200).Has("m=application")
		s.callee.Ack(sdp(far, sshServer))
		equal(l, "Bob's address", l.bindings(1)[0].Ends[callee].Remote, at(far, 22))

		s.callee.Send("INFO").Expect(500).Has("offline")
		s.callee.Send("INVITE", sdp(far, sshServer, voice)).Expect(500)

		l.pass(24 * time.Hour)
		woken := l.phone(alice, cell)
		woken.Send("INVITE", service, s.caller.Replaces(), asAgent(woken), sdp(cell, sshClient)).Expect(200).Ack()
		end := l.bindings(1)[0].Ends[caller]
		equal(l, "her end is muted", end.Mute, false)
		equal(l, "her address", end.Remote.Addr().String(), cell)
		hangUp(l.T, s.callee, woken)
	})
}

func TestMediaShowsThatSheIsThere(t *testing.T) {
	simulate(t, "", func(l *lab) {
		s := l.dataCall()
		l.pass(detection)
		l.ix.toward[caller].Add(10)
		l.pass(3 * time.Second)
		equal(l, "muted while only Bob sends", l.bindings(1)[0].Ends[caller].Mute, true)
		l.ix.toward[callee].Add(1)
		l.pass(3 * time.Second)
		equal(l, "muted once she has sent", l.bindings(1)[0].Ends[caller].Mute, false)
		hangUp(l.T, s.caller, l.bob)
	})
}

func TestOnlyHerOwnDeviceCanDenyTheCall(t *testing.T) {
	simulate(t, "", func(l *lab) {
		register := func(p *siptest.Phone, instance string) {
			p.Register(asAgent(p)+`;+sip.instance="<urn:uuid:`+instance+`>"`, "Expires: 30").Expect(200)
		}
		register(l.alice, "laptop")
		l.dataCall()
		l.pass(detection)
		for range 3 { // a stranger has her address
			l.alice.Next(time.Minute).Reply(481)
		}
		tablet := l.phone(alice, desk)
		register(tablet, "tablet")
		tablet.ExpectNothing(time.Second)
		l.bindings(1)

		restarted := l.phone(alice, cell)
		register(restarted, "laptop")
		restarted.Expect("OPTIONS").Reply(481)
		l.bob.Expect("BYE").Reply(200)
	})
}

func TestOtherCallsDoNotWait(t *testing.T) {
	for name, c := range map[string]struct {
		settings string
		dial     func(l *lab)
	}{
		"voice": {"", func(l *lab) { l.call(asAgent(l.alice)) }},
		"voice with data": {"", func(l *lab) {
			connect(l.T, l.alice, l.bob, sdp(wifi, audio, sshClient), sdp(far, voice, sshServer), asAgent(l.alice))
		}},
		"no agent":   {"", func(l *lab) { connect(l.T, l.alice, l.bob, sdp(wifi, sshClient), sdp(far, sshServer)) }},
		"turned off": {`limits.offline = "0s"`, func(l *lab) { l.dataCall() }},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, c.settings, func(l *lab) {
				c.dial(l)
				if r := answerPings(l.bob, 6*time.Minute); r == nil || r.Reply(200).Method() != "BYE" {
					l.Fatalf("Bob wants BYE, got %v", r)
				}
			})
		})
	}
}

func TestHangingUpWithNoAnswerToATransferEndsTheCall(t *testing.T) {
	simulate(t, "", func(l *lab) {
		s := l.dataCall()
		moved := l.phone(alice, cell)
		moved.Send("INVITE", bob, asAgent(moved), s.caller.Replaces(), sdp(cell, sshClient)).Expect(200)
		s.caller.Send("BYE").Expect(200)
		if r := answerPings(l.bob, time.Minute); r == nil || r.Reply(200).Method() != "BYE" {
			l.Fatalf("Bob wants BYE, got %v", r)
		}
		moved.Expect("BYE").Reply(200)
	})
}
