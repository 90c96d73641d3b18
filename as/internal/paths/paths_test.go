package paths

import (
	"net/netip"
	"testing"

	"github.com/trimplus/trimplus/as/internal/advertise"
)

func TestWhereTheRelaySends(t *testing.T) {
	addr, pool := netip.MustParseAddr, []netip.Prefix{netip.MustParsePrefix("172.31.0.0/16")}
	g := Guide{Realms: []Realm{{Pool: pool}, {}}, Advertised: advertise.New(pool, nil), Distant: []string{"far"}}
	g.Advertised.Set("near", []advertise.Pair{{Own: addr("172.31.1.11"), Public: addr("203.0.113.11")}})
	g.Advertised.Set("far", []advertise.Pair{{Own: addr("172.31.2.12"), Public: addr("203.0.113.12")}})
	for known, want := range map[string]string{
		"203.0.113.11": "172.31.1.11", "203.0.113.12": "203.0.113.12", "172.31.0.10": "172.31.0.10", "203.0.113.13": "", "127.0.0.1": "",
	} {
		if to, ours := g.locate(0, addr(known)); ours != (want != "") || ours && to.String() != want+":3478" {
			t.Errorf("%s: got %v, %t; want %q", known, to, ours, want)
		}
		if _, ours := g.locate(1, addr(known)); ours {
			t.Errorf("%s is reached from another realm", known)
		}
	}
}
