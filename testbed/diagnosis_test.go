package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"regexp"
	"syscall"
	"testing"

	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/roaming"
	"github.com/trimplus/trimplus/ue"
)

func TestDoctorProvesTheMediaPath(t *testing.T) {
	const forwardDrop = "nft add table inet f \\; add chain inet f forward '{ type filter hook forward priority 0; policy drop; }'"
	onlyTLS, onlySIP := onlyTheWeb[1:], []network.Ports{{Protocol: "udp", First: 5060, Last: 5060}}
	for name, c := range map[string]struct {
		policy   network.Policy
		atServer string
		unrouted bool
		want     string
	}{
		"a NAT":        {want: `ok +wlan0 +media reaches .* carrier udp, path size 1500 bytes, in a tunnel because of a NAT`},
		"a black hole": {policy: network.Policy{MTU: 1300, NoICMP: true}, want: `ok +wlan0 +media reaches .* carrier udp, path size 1300 bytes`},
		"a narrow hotel": {policy: network.Policy{Passes: onlyTLS, MTU: 1280, NoICMP: true},
			want: `warning +wlan0 .* carrier tls, .* as UDP is blocked\n.*have this network pass UDP port 3478`},
		"only SIP":         {policy: network.Policy{Passes: onlySIP}, want: `problem +wlan0 +media cannot pass: .*:3478 does not answer over UDP.*\n.*portal`},
		"a forward drop":   {atServer: forwardDrop, want: `problem +wlan0 .*though SIP over UDP does\n.*forward policy`},
		"an unrouted pool": {unrouted: true, want: `problem +wlan0 .*though SIP over UDP does\n.*pool is routed`},
		"no translator":    {atServer: "ip rule add priority 1 to 192.0.2.0/28 blackhole", want: `problem +wlan0 +media cannot pass: .*does not answer it either\n.*routed`},
	} {
		t.Run(name, func(t *testing.T) {
			v := newTraveller(t, wifiAt(c.policy))
			if !c.unrouted {
				v.routePool()
			}
			if c.atServer != "" {
				v.shell(v.home.Host, c.atServer)
			}
			v.write("alice.toml", fmt.Sprintf(travelAgent, "alice", travelServers))
			v.says("ue doctor -c alice.toml", c.want)
		})
	}
}

func (v *traveller) routePool() { v.must(v.home.Delegate(netip.MustParsePrefix("192.0.2.0/28"))) }

const travelServers = `["udp:10.77.1.1", "tls:` + travelName + `:443"]`

func TestACallFailsWithTheCauseAtEitherEnd(t *testing.T) {
	v := newTraveller(t, wifiAt(network.Policy{}))
	v.routePool()
	const accept = "\naccept = {callers = ['*'], tcp = [22]}"
	v.start(travelServers + accept)
	bob := v.startAgent(v.far.Host, "bob", travelServers+accept)
	v.await(v.agent, "wlan0")
	v.await(bob, "eth0")
	calls := func(from roaming.Agent, to, want string) {
		t.Helper()
		_, err := from.Connect(t.Context(), ue.Connect{URI: to, TCP: []uint16{22}})
		if !regexp.MustCompile(want).MatchString(fmt.Sprint(err)) {
			t.Errorf("a call to %s: got %v, want %s", to, err, want)
		}
		_, err = from.Hangup(t.Context(), "")
		v.must(err)
	}
	pass := func(ports ...network.Ports) {
		v.must(v.links[0].Gateway.Change(func(p *network.Policy) { p.Passes = ports }))
	}
	sip := network.Ports{Protocol: "udp", First: 5060, Last: 5060}
	calls(v.agent, "bob", "<nil>")
	pass(sip) // the agent's last check says that all is well
	calls(v.agent, "bob", "media cannot pass over wlan0: .* does not answer over UDP")
	calls(bob, "alice", "480.*media cannot reach the callee: .* does not answer over UDP")
	if s, _ := v.agent.Status(t.Context()); s.Problem == "" || s.Links[0].Path != nil {
		t.Errorf("her status hides it: %+v", s)
	}
	pass(sip, onlyTheWeb[1])
	calls(bob, "alice", "<nil>")
	if s, _ := v.agent.Status(t.Context()); s.Problem != "" || s.Links[0].Path == nil || s.Links[0].Path.Carrier != "tls" {
		t.Errorf("with port 443 open: %+v", s)
	}
}

func TestSignallingCrossesAHopThatDoesNotFragment(t *testing.T) {
	v := newTraveller(t, wifiAt(network.Policy{}))
	v.routePool()
	v.shell(v.home.Host, "nft add table inet f \\; add chain inet f in '{ type filter hook prerouting priority 0; ip saddr != 10.77.2.1 iifname eth0 udp length > 1260 drop; }'")
	ports := []uint16{1, 2, 3, 4, 5, 6} // enough for an INVITE of more than 1280 bytes
	v.start(travelServers)
	bob := v.startAgent(v.far.Host, "bob", travelServers+"\naccept = {callers = ['*'], tcp = [1, 2, 3, 4, 5, 6]}")
	v.await(v.agent, "wlan0")
	v.await(bob, "eth0")
	if call, err := v.agent.Connect(t.Context(), ue.Connect{URI: "bob", TCP: ports}); err != nil || len(call.Streams) != len(ports) {
		t.Errorf("got %+v, %v\n%s", call, err, v.agent.Stderr())
	}
}

func (v *traveller) shell(h *network.Host, line string) {
	v.Helper()
	p, err := h.Start(exec.Command("sh", "-c", line))
	v.must(err)
	if _, code := p.Exit(); code != 0 {
		v.Fatal(p.Stderr())
	}
}

func TestTCPTakesTheTunnelWhereOnlyThatPasses(t *testing.T) {
	v := newTraveller(t, network.Plan{Name: "wlan0", IPv4: true})
	v.routePool()
	v.shell(v.home.Host, "nft add table inet f \\; add chain inet f forward '{ type filter hook forward priority 0; ip saddr 10.77.3.1 meta l4proto tcp drop; }'")
	v.start(`["udp:10.77.1.1"]`)
	bob := v.startAgent(v.far.Host, "bob", `["udp:10.77.1.1"]`+"\naccept = {callers = ['*'], tcp = [22]}")
	v.await(v.agent, "wlan0")
	v.await(bob, "eth0")
	call, err := v.agent.Connect(t.Context(), ue.Connect{URI: "bob", TCP: []uint16{22}})
	v.must(err)
	ctx, cancel := context.WithTimeout(t.Context(), nstest.Patience)
	defer cancel()
	// Nothing listens, so Bob's refusal is the answer.
	if _, err := v.links[0].Host.Dial(ctx, "tcp", netip.AddrPortFrom(call.Address, 22).String()); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("got %v\n%s", err, v.agent.Stderr())
	}
	if s, _ := v.agent.Status(t.Context()); s.Links[0].Path == nil || s.Links[0].Path.Obstacle != "a filter on ports" {
		t.Errorf("got %+v", s.Links[0].Path)
	}
}
