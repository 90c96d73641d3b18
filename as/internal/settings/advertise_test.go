package settings

import (
	"fmt"
	"strings"
	"testing"
)

func TestAdvertise(t *testing.T) {
	const own, two = `"udp:10.0.0.1:5060"`, `"udp:10.0.0.1:5060", "udp:10.8.0.1:5060"`
	const remote = `translator.remote = [{name = "a", address = "127.0.0.1:1", advertise = [%s]}]`
	// want is the addresses behind the first entry, or a part of the error.
	for _, c := range []struct{ advertise, listen, pool, more, want string }{
		{`"203.0.113.10"`, own, `"10.0.0.1"`, "", "[10.0.0.1]"},
		{`"::ffff:203.0.113.10"`, own, `"10.0.0.1", "fd00::/120"`, "", "[10.0.0.1]"},
		{`"Home.Example.org"`, own + `, "udp:127.0.0.1"`, `"10.0.0.2"`, "", "[10.0.0.1 10.0.0.2]"},
		{`"203.0.113.10"`, two, `"10.8.0.1"`, "", "[10.8.0.1]"},
		{`"203.0.113.10"`, own, `"10.1.0.0/24"`, fmt.Sprintf(remote, `"203.0.113.11"`), "[10.0.0.1]"},
		{`"203.0.113.10"`, two, `"10.0.0.2"`, "", "sip.listen has more"},
		{`"203.0.113.10"`, own, `"192.0.2.0/28"`, "", "translator.pool has more"},
		{`"203.0.113.10"`, own, `"10.0.0.1", "10.0.0.2"`, "", "translator.pool has more"},
		{`"2001:db8::1"`, own, `"10.0.0.1"`, "", "needs an address of its IP version"},
		{`"203.0.113.10", "203.0.113.11"`, own, `"10.0.0.1"`, "", "want at most one"},
		{`"203.0.113.10", "home.example.org"`, own, `"10.0.0.1"`, "", "want at most one"},
		{`"203.0.113.10:5060"`, own, `"10.0.0.1"`, "", "with no port"},
		{`"203.0.113.300"`, own, `"10.0.0.1"`, "", "want an address or a name"},
		{`""`, own, `"10.0.0.1"`, "", "want an address or a name"},
		{`"0.0.0.0"`, own, `"10.0.0.1"`, "", "other hosts could reach"},
		{`"127.0.0.1"`, own, `"10.0.0.1"`, "", "other hosts could reach"},
		{"", own, `"10.0.0.1"`, "local_networks = []", "no meaning without advertise"},
		{"", own, `"10.0.0.1"`, fmt.Sprintf(remote, `"home.example.org"`), "only the server's own"},
	} {
		text := fmt.Sprintf("domain = \"home.test\"\nadvertise = [%s]\nsip.listen = [%s]\ntranslator.pool = [%s]\n%s", c.advertise, c.listen, c.pool, c.more)
		f, err := loadText(t, text)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(f.Behind(f.Advertise[0]))
		}
		if !strings.Contains(got, c.want) || (err == nil) != strings.HasPrefix(c.want, "[") {
			t.Errorf("want %q, got %s\n%s", c.want, got, text)
		}
	}
}
