package testbed

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/trimplus/trimplus/internal/certs"
	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/testbed/internal/bedtest"
	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/roaming"
	"github.com/trimplus/trimplus/ue"
)

const (
	travelName   = "sip.example.org"
	travelServer = `domain = "home.test"
state = "state"
sip = {listen = ["udp:10.77.1.1:5060", "tcp:10.77.1.1:80", "tls:10.77.1.1:443"], certificate = "%[1]s.pem", key = "%[1]s.key"}
translator = {pool = ["192.0.2.0/28"], datapath = "tun"}
subscriber = [{user = "alice", password = "secret", mobility = true}, {user = "bob", password = "secret"}]
`
	travelAgent = `identity = "sip:%[1]s@home.test"
password = "secret"
authority = "authority.pem"
control = "%[1]s.sock"
servers = %[2]s
`
)

// traveller is Alice's laptop on some networks, with a server that has only IPv4.
// Her file names no links.
type traveller struct {
	*testing.T
	dir       string
	links     []*network.Access
	far, home *network.Access
	agent     roaming.Agent
}

func newTraveller(t *testing.T, plans ...network.Plan) *traveller {
	t.Parallel()
	v := &traveller{T: t, dir: t.TempDir()}
	star, err := network.NewStar(1)
	v.must(err)
	t.Cleanup(star.Close)
	host := func(name string, plans ...network.Plan) (links []*network.Access) {
		h, err := star.AddHost(name)
		v.must(err)
		for _, plan := range plans {
			if plan.Site != nil {
				plan.Site.Zone = func(name string) []netip.Addr {
					return map[string][]netip.Addr{travelName: {netip.MustParseAddr("10.77.1.1")}}[name]
				}
			}
			link, err := star.Add(h, plan)
			v.must(err)
			_, err = link.Attach()
			v.must(err)
			links = append(links, link)
		}
		return links
	}
	plain := network.Plan{Name: "eth0", IPv4: true}
	home := host("home", plain)[0]
	v.home = home
	v.far, v.links = host("far", plain)[0], host("laptop", plans...)
	_, err = certs.Make(v.dir, travelName)
	v.must(err)
	v.must(home.Host.Forward())
	v.write("as.toml", fmt.Sprintf(travelServer, certs.Name(travelName)))
	v.write("resolv.conf", fmt.Sprintf("nameserver %v\nnameserver %v\n", network.Resolvers[0], network.Resolvers[1]))
	v.must(roaming.Await(t.Context(), v.run(home.Host, "as"), func() bool { return home.Host.Listens(443) }))
	return v
}

func (v *traveller) must(err error) {
	v.Helper()
	if err != nil {
		v.Fatal(err)
	}
}

func (v *traveller) write(name, text string) {
	v.must(os.WriteFile(filepath.Join(v.dir, name), []byte(text), 0o600))
}

// run starts trimplus with the test's own resolv.conf, and no system bus.
func (v *traveller) run(h *network.Host, args string) *network.Process {
	cmd := exec.Command("unshare", "--mount", "sh", "-c", `mount --bind resolv.conf /etc/resolv.conf && exec "$0" `+args, bedtest.Binary(v.T))
	cmd.Dir, cmd.Env = v.dir, append(os.Environ(), "DBUS_SYSTEM_BUS_ADDRESS=unix:abstract=none")
	p, err := h.Start(cmd)
	v.must(err)
	v.Cleanup(func() { _ = p.Stop(nstest.Patience) }) // some have failed, as they should
	return p
}

func (v *traveller) startAgent(h *network.Host, user, servers string) roaming.Agent {
	v.write(user+".toml", fmt.Sprintf(travelAgent, user, servers))
	return roaming.Agent{Process: v.run(h, "ue -c "+user+".toml"), Controller: ue.NewClient(filepath.Join(v.dir, user+".sock"))}
}

func (v *traveller) start(servers string) { v.agent = v.startAgent(v.links[0].Host, "alice", servers) }

func (v *traveller) await(a roaming.Agent, link string) {
	v.Helper()
	v.must(roaming.Await(v.Context(), a.Process, func() bool {
		s, _ := a.Status(v.Context()) // it may not listen yet
		return s.Registered && s.Link == link
	}))
}

// reached waits until Alice is on a link, and wants the server's INVITE to get
// as far as her agent's check of callers.
func (v *traveller) reached(link string) {
	v.Helper()
	v.await(v.agent, link)
	bob := v.startAgent(v.far.Host, "bob", `["udp:10.77.1.1"]`)
	defer bob.Stop(nstest.Patience) //nolint:errcheck // Only Alice's agent is under test.
	v.await(bob, "eth0")
	if _, err := bob.Connect(v.Context(), ue.Connect{URI: "alice", TCP: []uint16{22}}); !strings.Contains(fmt.Sprint(err), "not among the callers") {
		v.Errorf("a call to her: %v\n%s", err, v.agent.Stderr())
	}
}

func (v *traveller) says(args, pattern string) {
	v.Helper()
	p := v.run(v.links[0].Host, args)
	if p.Exit(); !regexp.MustCompile(pattern).MatchString(p.Stdout()) {
		v.Errorf("%s: want %q in\n%s%s", args, pattern, p.Stdout(), p.Stderr())
	}
}

var onlyTheWeb = []network.Ports{{Protocol: "tcp", First: 80, Last: 80}, {Protocol: "tcp", First: 443, Last: 443}}

func wifiAt(policy network.Policy) network.Plan {
	return network.Plan{Name: "wlan0", IPv4: true, Shape: network.Shape{Delay: 5 * time.Millisecond}, Site: &network.Site{NAT: network.HomeNAT, Policy: policy}}
}

func TestSIPFindsItsWayOutOfAHotel(t *testing.T) {
	for _, second := range []string{"tcp:10.77.1.1:80", "tls:" + travelName + ":443"} {
		t.Run(second, func(t *testing.T) {
			v := newTraveller(t, wifiAt(network.Policy{Passes: onlyTheWeb}))
			v.start(`["udp:10.77.1.1", "` + second + `"]`)
			v.reached("wlan0")
			v.says("ue doctor -c alice.toml", second[:4]+`10.77.1.1.* answers .*udp:10.77.1.1:5060 does not`)
			v.says("check alice.toml", `ok +wlan0`)
		})
	}
}

func TestSIPLeavesATransportThatFails(t *testing.T) {
	v := newTraveller(t, wifiAt(network.Policy{}))
	v.start(`["tcp:10.77.1.1:81", "udp:10.77.1.1", "tcp:10.77.1.1:80"]`) // the first is refused
	v.reached("wlan0")
	v.must(v.links[0].Gateway.Change(func(p *network.Policy) { p.Passes = onlyTheWeb }))
	if _, err := v.agent.Connect(t.Context(), ue.Connect{URI: "nobody", TCP: []uint16{22}}); !strings.Contains(fmt.Sprint(err), "SIP 404") {
		t.Errorf("the server has not answered: %v", err)
	}
	v.reached("wlan0")
}

func TestCaptivePortalIsNoServer(t *testing.T) {
	v := newTraveller(t, wifiAt(network.Policy{Portal: true}))
	v.start(`["tcp:` + travelName + `:80", "tls:` + travelName + `:443"]`)
	v.says("ue doctor -c alice.toml", `(?s)wlan0 .*does not answer.*problem +links`)
	v.must(v.links[0].Gateway.Change(func(p *network.Policy) { p.Portal = false }))
	v.reached("wlan0")
}

func TestSIPCrossesARealNAT64(t *testing.T) {
	for discovery, prefix := range map[network.Discovery]string{network.ByDNS: "2001:db8:46::/48", network.ByAdvertisement: "2001:db8:46:1::/64"} {
		for _, server := range []string{"udp:10.77.1.1", "tls:" + travelName + ":443"} {
			t.Run(fmt.Sprint(discovery, " ", server), func(t *testing.T) {
				v := newTraveller(t, network.Plan{Name: "wwan0", IPv6: true, Site: &network.Site{NAT64: discovery, NAT64Prefix: netip.MustParsePrefix(prefix)}})
				v.start(`["` + server + `"]`)
				v.reached("wwan0")
				v.says("ue doctor -c alice.toml", `through NAT64 at 2001:db8:46:.* answers`)
			})
		}
	}
}

func TestHardHandoverLeavesNoLinkOffThatIsNeeded(t *testing.T) {
	v := newTraveller(t, network.Plan{Name: "wlan0", IPv4: true, NextHops: 2}, network.Plan{Name: "wwan0", IPv4: true})
	v.start(`["udp:10.77.1.1"]`)
	v.await(v.agent, "wlan0")
	hard := func(to string) {
		_, err := v.agent.Handover(t.Context(), ue.Handover{To: to, Hard: true})
		v.must(err)
	}
	hard("wwan0")
	v.must(v.links[1].Detach())
	v.reached("wlan0")

	_, err := v.links[1].Attach()
	v.must(err)
	hard("wwan0")
	v.must(v.agent.Stop(nstest.Patience))
	v.says("check alice.toml", `(?s)ok +wlan0.*ok +wwan0`)
}
