package main

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/trimplus/trimplus/internal/nstest"
)

func addresses(text string) (all []netip.Addr) {
	for word := range strings.FieldsSeq(text) {
		all = append(all, netip.MustParseAddr(word))
	}
	return all
}

func TestInitFitsTheHost(t *testing.T) {
	names := map[string]string{
		"home.example.org": "203.0.113.10", "both.example.org": "203.0.113.10 2001:db8::10", "many.example.org": "198.51.100.1 203.0.113.10",
	}
	// Each wanted text is in the file, the advice or the error, unless it starts with "!".
	for name, c := range map[string]struct {
		role                 role
		own, public, address string
		busy                 uint16
		want                 []string
	}{
		"plain":  {asRole, "10.0.0.1 fd00::1", "", "", 0, []string{`pool = ["10.0.0.1", "fd00::1"]`, "!advertise", "follow_probes = true", "history = true", "--public"}},
		"rented": {asRole, "203.0.113.10 fd00::1", "203.0.113.10", "", 0, []string{`pool = ["203.0.113.10"]`, "!advertise", "!fd00", "ufw allow 443/tcp"}},
		"cloud": {asRole, "172.31.0.10", "203.0.113.10", "", 0, []string{
			`advertise = ["203.0.113.10"]`, `listen = ["udp:172.31.0.10:5060", "tcp:172.31.0.10:5060", "tcp:172.31.0.10:443"]`,
			"ports = [20000, 20999]", "UDP 3478", "init ue --domain home.test --user alice --address 203.0.113.10\n",
		}},
		"a second address":   {asRole, "10.0.0.1 203.0.113.10", "203.0.113.10", "", 0, []string{`pool = ["203.0.113.10"]`, "!advertise"}},
		"a chosen address":   {asRole, "10.0.0.1 10.0.0.2", "203.0.113.10", "10.0.0.2", 0, []string{`pool = ["10.0.0.2"]`, "!10.0.0.1"}},
		"home, by name":      {asRole, "192.168.1.10 2001:db8::10", "both.example.org", "", 0, []string{`advertise = ["both.example.org"]`, `"udp:[2001:db8::10]:5060"`}},
		"no IPv6 here":       {asRole, "192.168.1.10", "both.example.org", "", 0, []string{"none of that IP version", "!udp:["}},
		"one of a name's":    {asRole, "203.0.113.10", "many.example.org", "", 0, []string{"!advertise", "--address many.example.org"}},
		"a web server":       {asRole, "172.31.0.10", "203.0.113.10", "", 443, []string{"port 443 is in use", "!:443", "!allow 443"}},
		"loopback":           {asRole, "10.0.0.1", "", "127.0.0.1", 0, []string{"udp:127.0.0.1:5060", `pool = ["10.0.0.1"]`}},
		"translator":         {translatorRole, "172.31.0.11", "home.example.org", "", 0, []string{`pool = ["172.31.0.11"]`, `  advertise = ["203.0.113.10"]`, "!5060"}},
		"agent":              {ueRole, "", "", "sip.example.org", 0, []string{`["udp:sip.example.org:5060", "tcp:sip.example.org:443", "tcp:sip.example.org:5060"]`, "!\nlinks"}},
		"agent, IPv6":        {ueRole, "", "", "2001:db8::10", 0, []string{`"tcp:[2001:db8::10]:443"`}},
		"agent, with a port": {ueRole, "", "", "sip.example.org:5060", 0, []string{"without a port", "!servers"}},
		"an unknown name":    {asRole, "10.0.0.1", "nowhere.example.org", "", 0, []string{"no such host", "!pool"}},
		"another version":    {asRole, "10.0.0.1", "2001:db8::10", "", 0, []string{"no address of the IP version", "!pool"}},
		"two of a version":   {asRole, "10.0.0.1", "203.0.113.9 home.example.org", "", 0, []string{"at most one"}},
		"not public":         {asRole, "10.0.0.1", "127.0.0.1", "", 0, []string{"other hosts reach"}},
	} {
		m := machine{
			all: addresses(c.own), preferred: addresses(c.own),
			taken: func(_ string, at netip.AddrPort) bool { return at.Port() == c.busy },
			lookup: func(name string) ([]netip.Addr, error) {
				if names[name] == "" {
					return nil, errors.New("no such host")
				}
				return addresses(names[name]), nil
			},
		}
		var got strings.Builder
		w := wishes{domain: "home.test", users: []string{"alice"}, public: strings.Fields(c.public), addresses: strings.Fields(c.address)}
		if s, err := newStarter(c.role, w, m); err != nil {
			got.WriteString(err.Error())
		} else {
			file, err := render(string(c.role)+".toml", s)
			if got.Write(file); errors.Join(err, s.advise(&got, c.role, "file")) != nil {
				t.Fatal(name, err)
			}
		}
		for _, want := range c.want {
			if text, absent := strings.CutPrefix(want, "!"); strings.Contains(got.String(), text) == absent {
				t.Errorf("%s: want %q in\n%s", name, want, &got)
			}
		}
	}
}

func TestInitSurveysTheHost(t *testing.T) {
	h := nstest.New(t)
	h.Join(nstest.New(t), "docker0")
	h.Join(nstest.New(t), "eth0")
	h.Address("docker0", "172.17.0.1/16")
	h.Address("eth0", "192.168.1.10/24", "2001:db8::10/64", "fd00::10/64")
	h.DefaultRoute("eth0", "192.168.1.1")
	h.Listen(netip.MustParseAddrPort("0.0.0.0:443"))
	h.Do(func() error {
		m, web := survey(t.Context()), netip.MustParseAddrPort("192.168.1.10:443")
		if !slices.Equal(m.preferred, addresses("192.168.1.10 2001:db8::10")) {
			t.Errorf("prefers %v", m.preferred)
		}
		if !m.taken("tcp", web) || !listedAsListener(web) || m.taken("udp", web) {
			t.Error("want only TCP port 443 to be taken")
		}
		return nil
	})
}
