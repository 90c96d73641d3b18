package nat64

import (
	"encoding/hex"
	"net/netip"
	"testing"
	"time"
)

var addr = netip.MustParseAddr

func prefix(t *testing.T, text string) Prefix {
	t.Helper()
	p, ok := From(netip.MustParsePrefix(text))
	if !ok {
		t.Fatalf("%s was refused", text)
	}
	return p
}

// The examples are those of RFC 6052 2.4.
func TestEveryLength(t *testing.T) {
	server := addr("192.0.2.33")
	for text, embedded := range map[string]string{
		"2001:db8::/32":         "2001:db8:c000:221::",
		"2001:db8:100::/40":     "2001:db8:1c0:2:21::",
		"2001:db8:122::/48":     "2001:db8:122:c000:2:2100::",
		"2001:db8:122:300::/56": "2001:db8:122:3c0:0:221::",
		"2001:db8:122:344::/64": "2001:db8:122:344:c0:2:2100:0",
		"2001:db8:122:344::/96": "2001:db8:122:344::192.0.2.33",
		"64:ff9b::/96":          "64:ff9b::192.0.2.33",
	} {
		p := prefix(t, text)
		if got := p.Embed(server); got != addr(embedded) || p.Extract(got) != server {
			t.Errorf("%s: embedded as %v, and extracted as %v", text, got, p.Extract(got))
		}
		for _, known := range discoveryAddrs {
			if found, _ := Discover([]netip.Addr{known, addr("2001:db8::1"), p.Embed(known)}); found != p {
				t.Errorf("%s: discovered %v", text, found)
			}
		}
	}
}

func TestDiscoveryIsNotMisled(t *testing.T) {
	p := prefix(t, "2001:db8:c000:aa::/96") // it holds 192.0.0.170 where a /32 would
	if found, _ := Discover([]netip.Addr{p.Embed(discoveryAddrs[0])}); found != p {
		t.Errorf("discovered %v", found)
	}
	if found, ok := Discover([]netip.Addr{addr("192.0.0.170"), addr("::ffff:192.0.0.170"), addr("2001:db8::80")}); ok {
		t.Errorf("discovered %v where there is no DNS64", found)
	}
}

func TestToward(t *testing.T) {
	v4, v6, none := addr("192.0.2.1"), addr("2001:db8::1"), netip.Addr{}
	for _, c := range []struct {
		prefix              Prefix
		local, remote, want netip.Addr
	}{
		{WellKnown, v6, v4, addr("64:ff9b::192.0.2.1")},
		{WellKnown, v6, v6, v6},
		{WellKnown, v4, v4, v4},
		{WellKnown, v4, v6, none},
		{WellKnown, none, v4, none},
		{WellKnown, v6, none, none},
		{Prefix{}, v6, v4, none},
		{Prefix{}, v4, v4, v4},
	} {
		if got := c.prefix.Toward(c.local, c.remote); got != c.want {
			t.Errorf("%v from %v to %v: got %v, want %v", c.prefix, c.local, c.remote, got, c.want)
		}
	}
}

func TestOption(t *testing.T) {
	const bits = "20010db80122034400550066"
	for text, want := range map[string]string{
		"26020258" + bits:                  "2001:db8:122:344:55:66::/96",
		"26020259" + bits:                  "2001:db8:122:344::/64",
		"2602025a" + bits:                  "2001:db8:122:300::/56",
		"2602025b" + bits:                  "2001:db8:122::/48",
		"2602025c" + bits:                  "2001:db8:100::/40",
		"2602025d" + bits:                  "2001:db8::/32",
		"2602025e" + bits:                  "",
		"26010258" + bits[:8]:              "",
		"26020258ff0200000000000000000000": "",
	} {
		option, _ := hex.DecodeString(text)
		p, lifetime, ok := ParseOption(option)
		if ok != (want != "") || ok && (p.String() != want || lifetime != 10*time.Minute) {
			t.Errorf("%s: got %v for %v, %t", text, p, lifetime, ok)
		}
	}
}
