package as_test

import (
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/trimplus/trimplus/as"
	"github.com/trimplus/trimplus/internal/simnet"
	"github.com/trimplus/trimplus/internal/siptest"
	"github.com/trimplus/trimplus/internal/standin"
)

const (
	public, public6 = "203.0.113.10", "2001:db8:ffff::10"
	advertised      = `advertise = ["` + public + `", "` + public6 + `"]` + "\n"
)

// simulateOneAddress is simulate for a server whose pool is its listeners' addresses.
func simulateOneAddress(t *testing.T, settings string, script func(l *lab)) {
	t.Helper()
	text := strings.Replace(labConfig, `["192.0.2.0/28", "2001:db8:64::/124"]`, `["10.77.1.1", "fd77:1::1"]`, 1)
	config, err := as.LoadConfig(writeFile(t, "as.toml", text+"translator.ports = [10000, 60000]\n"+settings))
	if err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		l := &lab{T: t, net: new(simnet.Network)}
		l.ix = &model{Translator: l.net.Translator(netip.MustParseAddr("10.77.1.1"), netip.MustParseAddr("fd77:1::1"))}
		if l.server, err = as.Start(config, standin.Into(as.Options{Log: io.MultiWriter(t.Output(), &l.log)}, standin.Host{Translator: l.ix, World: l.net.Host("as")})); err != nil {
			t.Fatal(err)
		}
		defer l.server.Close()
		l.alice, l.bob = l.phone(alice, wifi), l.phone(bob, far)
		script(l)
		l.bindings(0)
		time.Sleep(70 * time.Second) // two transactions' time
	})
}

func TestAdvertisedAddressesTakeThePlaceOfTheServersOwn(t *testing.T) {
	simulateOneAddress(t, advertised, func(l *lab) {
		her := l.phone(alice, wifi6)
		offer := sdp(wifi6, audio+"\na=rtcp:4001 IN IP6 "+wifi6)
		s := connect(l.T, her, l.bob, offer, sdp(far, voice))
		s.invite.Has("Via: SIP/2.0/UDP "+public+":5060", "<sip:trim@"+public+":5060>", "c=IN IP4 "+public, "IN IP4 "+public+"\r\ns=")
		s.ok.Has("<sip:trim@["+public6+"]:5060>", "c=IN IP6 "+public6)
		s.invite.Has(fmt.Sprintf("a=rtcp:%d IN IP4 %s", s.invite.Media(0).Port()+1, public)).Lacks("10.77.1.1")
		s.ok.Lacks("10.77.1.1", "fd77:1::1")
		equal(l, "the binding", l.bindings(1)[0].Ends[callee].Local, at("10.77.1.1", s.invite.Media(0).Port()))
		l.bob.ExpectNothing(10 * time.Second)
		hangUp(l.T, s.caller, l.bob)
	})
}

func TestRequestsForTheAdvertisedAddressAreOurs(t *testing.T) {
	simulateOneAddress(t, advertised, func(l *lab) {
		l.alice.Register().Expect(200)
		l.bob.Send("OPTIONS", "sip:"+public).Expect(200)
		l.bob.Send("OPTIONS", "sip:["+public6+"]:5060").Expect(200)
		l.bob.Send("OPTIONS", "sip:"+public+":5070").Expect(403)
		tx := l.bob.Send("MESSAGE", "sip:alice@"+public, "Route: <sip:"+public+";lr>")
		l.alice.Expect("MESSAGE").Reply(200).Lacks("Route:")
		tx.Expect(200)
	})
}

func TestMediaIsNotAimedAtTheAdvertisedAddress(t *testing.T) {
	simulateOneAddress(t, advertised, func(l *lab) {
		for _, offer := range []string{
			sdp(public, "m=audio 20000 RTP/AVP 0"), sdp(public6, audio), sdp("10.77.1.1", "m=audio 20000 RTP/AVP 0"),
			sdp(wifi, audio+"\na=rtcp:5060 IN IP4 "+public),
		} {
			l.alice.Send("INVITE", bob, offer).Expect(488).Has("media may not be sent")
		}
	})
}

func TestCallThatPassesTwiceNeedsNoHairpin(t *testing.T) {
	simulateOneAddress(t, advertised+behindCore, func(l *lab) {
		core := l.core()
		const dave, daveCalled = "sip:dave@home.test", "P-Served-User: <sip:dave@home.test>;sescase=term"
		for _, port := range []string{"22", "5060"} {
			core.Send("INVITE", dave, throughUs, daveCalled, sdp(public, "m=audio "+port+" RTP/AVP 0")).Expect(488)
		}
		first := core.Send("INVITE", dave, throughUs, aliceCalls, isAlice, sdp(wifi, audio))
		out := core.Expect("INVITE")
		second := core.Send("INVITE", dave, throughUs, daveCalled, isAlice, out.Body)
		in := core.Expect("INVITE").Reply(200, sdp(far, voice))
		back := second.Expect(200)
		out.Reply(200, back.Body)
		ok := first.Expect(200)
		for _, d := range []*siptest.Dialog{ok.Dialog, back.Dialog} {
			d.Ack()
			core.Expect("ACK")
		}
		equal(l, "what the core is told", out.Media(0).Addr().String(), public)
		all := l.bindings(2)
		if all[0].Ends[caller].Remote != at(wifi, 4000) {
			all[0], all[1] = all[1], all[0]
		}
		equal(l, "where the first pass sends", all[0].Ends[callee].Remote, all[1].Ends[caller].Local)
		equal(l, "where the second sends", all[1].Ends[caller].Remote, all[0].Ends[callee].Local)
		hangUp(l.T, ok.Dialog, core)
		hangUp(l.T, in.Dialog, core)
	})
}

func TestLocalPeersAreToldTheServersOwnAddress(t *testing.T) {
	simulateOneAddress(t, advertised+`local_networks = ["10.77.1.0/24"]`, func(l *lab) {
		s := connect(l.T, l.alice, l.bob, sdp(wifi, audio), sdp(far, voice))
		s.ok.Has("<sip:trim@10.77.1.1:5060>", "c=IN IP4 10.77.1.1").Lacks(public)
		s.invite.Has("c=IN IP4 " + public).Lacks("10.77.1.1")

		// On hold she names no address, and has not left.
		_, answer := reinvite(l.T, s.caller, l.bob, sdp("0.0.0.0", audio), sdp(far, voice))
		equal(l, "on hold", answer.Media(0), s.ok.Media(0))
		reinvite(l.T, s.caller, l.bob, sdp(wifi, audio), sdp(far, voice))

		moved := l.phone(alice, cell).Send("INVITE", service, s.caller.Replaces(), sdp(cell, audio)).Expect(200)
		moved.Ack()
		l.alice.Expect("BYE").Reply(200)
		equal(l, "once she has left", moved.Media(0), at(public, s.ok.Media(0).Port()))
		hangUp(l.T, moved.Dialog, l.bob)
	})
}

func TestLocalProxyMaySpeakForADeviceOutside(t *testing.T) {
	simulateOneAddress(t, advertised+`local_networks = ["10.77.1.0/24"]`, func(l *lab) {
		s := connect(l.T, l.alice, l.bob, sdp(cell, audio), sdp(far, voice))
		s.ok.Has("<sip:trim@10.77.1.1:5060>", "c=IN IP4 "+public)
		hangUp(l.T, s.caller, l.bob)
	})
}

func TestStoredCallsResumeAndFollowANewPublicAddress(t *testing.T) {
	cultivate(t, "", func(f *farm) {
		start := func(remote string) *run {
			n := &run{process: f.net.Process("10.77.1.1"), store: f.store.Client(), control: f.gateway.Connect()}
			config, err := as.LoadConfig(writeFile(f, "as.toml", labConfig+advertised+
				`translator.remote = [{name = "a", address = "127.0.0.1:1", advertise = ["`+remote+`"]}]`))
			if err == nil {
				parts := standin.Host{World: n.process, Store: n.store.Alone(), Remotes: map[string]any{"a": n.control}}
				n.Server, err = as.Start(config, standin.Into(as.Options{Log: f.Output()}, parts))
			}
			equal(f, "error", err, nil)
			f.nodes = append(f.nodes, n)
			return n
		}
		n := start("203.0.113.11")
		s := f.call()
		s.invite.Has("<sip:trim@"+public+":5060>", "c=IN IP4 203.0.113.11")
		f.alice.Send("INVITE", bob, sdp("203.0.113.11", audio)).Expect(488)
		time.Sleep(time.Second)

		n.kill()
		n = start("203.0.113.11")
		f.bob.ExpectNothing(10 * time.Second)

		n.kill()
		start("203.0.113.12")
		for p, answer := range map[*siptest.Phone]string{f.alice: sdp(wifi, audio), f.bob: sdp(far, voice)} {
			p.Expect("INVITE").Reply(200, answer).Has("c=IN IP4 203.0.113.12")
			p.Expect("ACK")
		}
		hangUp(f.T, s.caller, f.bob)
	})
}

func TestNodeSpeaksByTheAdvertisedAddressOfTheOneThatLendsItsSocket(t *testing.T) {
	cultivate(t, `advertise = ["203.0.113.1"]`, func(f *farm) {
		f.join(1)
		f.settings = `advertise = ["203.0.113.2"]`
		second := f.join(2)
		time.Sleep(time.Second)
		f.alice.Register().Expect(200)
		tx := f.phoneAt(second, "sip:ben@far.test", far+"0").Send("MESSAGE", "sip:alice@203.0.113.1")
		f.alice.Expect("MESSAGE").Reply(200).Has("Via: SIP/2.0/UDP 203.0.113.1:5060")
		tx.Expect(200)
	})
}
