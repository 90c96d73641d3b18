package as_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/siptest"
	"github.com/trimplus/trimplus/translator/remote"
)

const inner, neighbourAt = "172.31.0.10", "172.31.0.20"

// forwarded is a router's rules for the ports that `trimplus init` names. Nothing
// else from outside reaches the server's network.
const forwarded = `table ip router {
	chain in {
		type nat hook prerouting priority dstnat
		%[1]s ip daddr ` + public + ` udp dport { 3478, 5060, 20000-20999 } dnat to ` + inner + `
		%[1]s ip daddr ` + public + ` tcp dport { 443, 5060, 20000-20999 } dnat to ` + inner + `
	}
	chain through {
		type filter hook forward priority filter
		ct state established,related accept
		ct status dnat accept
		oifname "lan" iifname != "lan" drop
	}
	chain out {
		type nat hook postrouting priority srcnat
		ip saddr 172.31.0.0/24 oifname != "lan" snat to ` + public + `
		ip saddr 172.31.0.0/24 ct status dnat snat to ` + public + `
	}
}
`

// natSite is a site whose server has one address, behind the router:
//
//	mobile ══ router ── other
//	            │ lan
//	     server, neighbour
func natSite(t *testing.T, advertise string, hairpins bool, settings ...string) (s *site, neighbour *nstest.Host) {
	s = wire(t)
	router, server, neighbour := s.home, nstest.New(t), nstest.New(t)
	router.Run("ip link add lan up type bridge")
	router.Address("lan", "172.31.0.1/24")
	router.Address("lo", public+"/32")
	for link, h := range map[string]*nstest.Host{"server": server, "neighbour": neighbour} {
		router.Join(h, link)
		router.Run("ip link set " + link + " master lan")
		h.Address(link, map[*nstest.Host]string{server: inner, neighbour: neighbourAt}[h]+"/24")
		h.DefaultRoute(link, "172.31.0.1")
	}
	from := `iifname != "lan"`
	if hairpins {
		from = ""
	}
	router.Run("nft -f " + writeFile(t, "router", fmt.Sprintf(forwarded, from)))
	go serveDNS(s.socket(s.other, at(far, 53)))
	return s.serve(server, strings.ReplaceAll(`
domain = "home.test"
advertise = ["`+advertise+`"]
sip = { listen = ["udp:OWN:5060", "tcp:OWN:443"], dns = "`+far+`:53" }
translator.pool = ["OWN"]
translator.ports = [20000, 20999]
admin.listen = "127.0.0.1:9060"
subscriber = [{user = "alice", password = "alice-secret", mobility = true, follow_probes = true}]
`+strings.Join(settings, "\n"), "OWN", inner)), neighbour
}

func (s *site) phoneTo(server string, h *nstest.Host, identity string, addr netip.AddrPort) *siptest.Phone {
	p := s.phone(h, identity, addr)
	p.Server = at(server, 5060)
	return p
}

func TestMediaThroughTheServersNAT(t *testing.T) {
	for name, c := range map[string]struct {
		hairpins         bool
		her, sip, toldOf string
	}{
		"from outside":              {false, wifi, public, public},
		"from the server's network": {false, neighbourAt, inner, inner},
		"by a router that hairpins": {true, neighbourAt, public, public},
	} {
		t.Run(name, func(t *testing.T) {
			s, host := natSite(t, public, c.hairpins)
			if c.her == wifi {
				host = s.mobile
			}
			her, him := s.phoneTo(c.sip, host, alice, at(c.her, 5062)), s.phoneTo(public, s.other, farBob, at(far, 5060))
			her.Register().Expect(200)
			call := connect(t, him, her, sdp(far, voice), sdp(c.her, audio))
			call.invite.Has("Via: SIP/2.0/UDP "+c.toldOf+":5060", "c=IN IP4 "+c.toldOf, " "+c.toldOf+":3478 ")
			call.ok.Lacks(inner)
			s.exchange(host.UDP(at(c.her, 4000)), call.invite.Media(0), s.other.UDP(at(far, 6000)), call.ok.Media(0), "rtp")
			s.exchange(host.UDP(at(c.her, 4001)), above(call.invite.Media(0)), s.other.UDP(at(far, 6001)), above(call.ok.Media(0)), "rtcp")
			hangUp(t, call.caller, her)
			s.awaitIdle()
		})
	}
}

// SIPp and baresip send where Contact and the description say, and nowhere else.
func TestBaresipCallsSIPpThroughTheServersNAT(t *testing.T) {
	s, _ := natSite(t, public, false)
	dir := t.TempDir()
	for name, text := range map[string]string{
		"accounts": "<sip:alice@" + public + `>;auth_pass=alice-secret;outbound="sip:` + public + `"` + "\n",
		"config": "module_path /usr/lib/baresip/modules\nmodule g711.so\nmodule ausine.so\nmodule_tmp account.so\nmodule_app menu.so\n" +
			"audio_source ausine,440\nausrc_srate 48000\nausrc_channels 2\nnet_interface link1\n",
	} {
		s.check(os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	rtp := s.other.UDP(at(far, 7000))
	wait := s.sipp(s.other, newScript().gets("INVITE", "UDP "+public+":5060", "sip:trim@"+public, "c=IN IP4 "+public).
		replies("INVITE", 200, sdp(far, "m=audio 7000 RTP/AVP 0")).gets("ACK").getsBye(), "-i", far)
	phone, _ := s.start(s.mobile, "baresip", "-4", "-f", dir, "-e", "/dial "+farBob)
	_, source, err := rtp.ReadFromUDPAddrPort(make([]byte, 2048))
	s.check(err)
	equal(t, "the source of her RTP", source.Addr().String(), public)
	s.check(phone.Process.Signal(os.Interrupt)) // she hangs up
	wait()
	s.awaitIdle()
}

func TestProbeOfADirectRouteClaimsThePublicAddress(t *testing.T) {
	try := func(s *site) {
		her, him := s.phoneTo(public, s.mobile, alice, at(wifi, 5060)), s.phoneTo(public, s.other, farBob, at(far, 5060))
		call := trimCall(&lab{T: s.T}, her, him, device(wifi, audio), device(far, voice))
		s.exchange(s.mobile.UDP(at(wifi, 4000)), call.ok.Media(0), s.other.UDP(at(far, 6000)), call.invite.Media(0), "rtp")

		probed, buf := s.other.UDP(at(far, 7000)), make([]byte, 1500)
		update := call.callee.Send("UPDATE", tagged(him), strings.Replace(device(far, "m=audio 6002 RTP/AVP 0"), "m=", "a=trim-prove\r\nm=", 1))
		n, from, err := probed.ReadFromUDPAddrPort(buf)
		s.check(err)
		reply, believed := probe.Answer("key", buf[:n], from)
		equal(s, "the probe is believed", believed, true)
		s.send(probed, from, string(reply))
		update.Expect(200)
		hangUp(s.T, call.caller, him)
	}
	t.Run("embedded", func(t *testing.T) {
		s, _ := natSite(t, public, false)
		try(s)
	})
	t.Run("remote", func(t *testing.T) {
		socket := "unix:" + filepath.Join(t.TempDir(), "ix")
		s, _ := natSite(t, public, false, `translator.timeout = "20s"`,
			fmt.Sprintf(`translator.remote = [{name = "one", address = %q, advertise = [%q]}]`, socket, public))
		config, err := remote.LoadConfig(writeFile(t, "translator.toml", fmt.Sprintf("listen = %q\npool = [%q]\nports = [20000, 20999]", socket, inner)))
		s.check(err)
		var server *remote.Server
		s.home.Do(func() (err error) { server, err = remote.Start(config, remote.Options{Log: t.Output()}); return err })
		t.Cleanup(func() { s.check(server.Close()) })
		s.await("the translator", func() bool {
			_, body := s.ask("GET", "/api/v1/translators")
			return strings.Contains(body, `"up":true`)
		})
		try(s)
	})
}

func TestServerAdvertisesTheAddressOfAName(t *testing.T) {
	s, _ := natSite(t, "sip.far.test", false) // which is Bob's address, so only SIP can be tried
	her := s.phoneTo(public, s.mobile, alice, at(wifi, 5060))
	her.Send("OPTIONS", "sip:SIP.far.test").Expect(200)
	her.Register().Expect(200)
	tx := s.phoneTo(public, s.mobile, bob, at(wifi, 5062)).Send("MESSAGE", alice)
	her.Expect("MESSAGE").Reply(200).Has("Via: SIP/2.0/UDP " + far + ":5060")
	tx.Expect(200)
}
