package scenario

import (
	"slices"
	"strings"
	"testing"

	"github.com/trimplus/trimplus/testbed/internal/network"
)

func TestMistakesInANetworkAreNamed(t *testing.T) {
	const link, server, step = "family = 6", `role = "as"`, "do = \"run\"\nhost = \"far\"\ncommand = 'echo \"${moves}\" $${HOME}'"
	const mobile = "host = \"mobile\"\n"
	for _, c := range []struct{ old, edit, want string }{
		{link, "mtu = 1279", "host.link.mtu: want 1280 to 1500"},
		{link, `passes = ["sctp:80"]`, `host.link.passes: "sctp:80" is not ports such as`},
		{link, `passes = ["udp:9-1"]`, `"udp:9-1" is not ports`},
		{link, `passes = ["tcp:65536"]`, `"tcp:65536" is not ports`},
		{link, link + "\nnat = \"home\"", "host.link.nat: is for a link that has only IPv4"},
		{link, "nat = \"home\"\nfirewall = true", "host.link.firewall: is for a link with no NAT"},
		{link, "outer_addresses = 2", "host.link.outer_addresses: needs nat"},
		{link, "nat = \"home\"\nouter_addresses = 17", "host.link.outer_addresses: want 1 to 16"},
		{link, `udp_timeout = "20s"`, "host.link.udp_timeout: needs nat"},
		{link, "firewall = true\nudp_timeout = \"1500ms\"", "host.link.udp_timeout: want whole seconds"},
		{link, "family = 4\nnat64 = \"dns\"", "host.link.nat64: is for a link that has only IPv6"},
		{link, "nat64 = \"dns\"\nnat64_prefix = \"2001:db8::/80\"", "host.link.nat64_prefix: want an IPv6 prefix with one of the lengths"},
		{link, "nat64 = \"dns\"\nnat64_prefix = \"64:ff9b::/96\"", "host.link.nat64_prefix: the well-known prefix"},
		{link, `address = "10.254.0.254/16"`, "host.link.address: want a last byte from 1 to 246"},
		{link, `address = "10.254.0.1/30"`, "host.link.address: want a host's address in a subnet"},
		{link, `address = "fd00::1/64"`, "host.link.address: the link does not have this IP version"},
		{link, "next_hops = 9", "host.link.next_hops: want 1 to 8"},
		{server, server + "\nlink = [{ mtu = 1400 }]", "host.link.mtu: is for a device's link"},
		{server, server + "\ndns_name = \"home test\"", "host.dns_name: is for an AS; want a name"},
		{`role = "legacy"`, "role = \"legacy\"\ninit = true", "host.init: is for an AS or an agent"},
		{step, mobile + "do = \"change\"\nlink = \"eth1\"", "step.do: a change needs"},
		{step, mobile + "do = \"change\"\nmtu = 1300", "step.link: missing"},
		{step, mobile + "do = \"renumber\"\nlink = \"eth0\"", "step.link: eth0 needs nat"},
		{step, mobile + "do = \"expect\"\nnever = [\"eth2\"]", `step.never: "eth2" is not a link of mobile`},
		{step, mobile + "do = \"call\"\nto = \"far\"", "step.to: this needs another agent"},
		{step, "host = \"far\"\ndo = \"sleep\"", `step.host: "far" is not an agent`},
		{"version = 1", "version = 1\nonly = \"hotel\"", "only: this needs a part of the timeline"},
	} {
		if _, err := load(strings.Replace(sample, c.old, c.edit, 1), nil); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %s:\n got %v\nwant %s", c.edit, err, c.want)
		}
	}
}

func TestOnlyOnePartIsPlayed(t *testing.T) {
	source, err := Find("networks")
	if err != nil {
		t.Fatal(err)
	}
	s, err := source.Load(map[string]string{"only": "narrow"})
	if err != nil {
		t.Fatal(err)
	}
	var played []Action
	for _, step := range s.Steps {
		if step.Times() > 0 && step.Part != "" {
			played = append(played, step.Do)
		}
	}
	if want := []Action{Handover, Expect, Change, Expect, Dial}; !slices.Equal(played, want) {
		t.Errorf("plays %v, want %v", played, want)
	}
}

func TestAChangeKeepsWhatItDoesNotName(t *testing.T) {
	p := network.Policy{MTU: 1400, NoICMP: true, Portal: true}
	Step{Portal: new(false), Passes: []network.Ports{}}.Apply(&p)
	if p.MTU != 1400 || !p.NoICMP || p.Portal || p.Passes == nil {
		t.Errorf("got %+v", p)
	}
}
