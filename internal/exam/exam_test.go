package exam

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/trimplus/trimplus/internal/nstest"
)

func TestFindsWhatStandsInTheWayAndChangesNothing(t *testing.T) {
	h := nstest.New(t)
	for _, line := range []string{"link add eth0 type veth peer name eth1", "link set eth0 up", "link set eth1 up", "address add 10.77.1.1/24 dev eth0", "route add 10.77.8.0/29 via 10.77.1.9"} {
		h.Run("ip " + line)
	}
	h.Sysctl("net/ipv4/conf/all/forwarding", "0")
	state := func() string {
		return h.Run("ip -4 route show table all") + h.Run("ip rule") + h.Run("ls /proc/sys/net/ipv4/conf") + h.Run("cat /proc/sys/net/ipv4/conf/all/forwarding")
	}
	before, ports := state(), [2]uint16{20000, 20999}
	pool := func(p string) func(*Exam) {
		return func(e *Exam) { e.Gateway([]Realm{{Pool: []netip.Prefix{netip.MustParsePrefix(p)}}}, ports) }
	}
	for want, check := range map[string]func(*Exam){
		"pool warning 10.77.7.0/28 is neither":          pool("10.77.7.0/28"),
		"forwarding ok ipv4 forwarding is off":          pool("10.77.7.0/28"),
		"pool ok 10.77.1.1 is this host's own":          pool("10.77.1.1/32"),
		"pool problem 10.77.1.0/24 is routed to eth0":   pool("10.77.1.0/24"),
		"pool problem 10.77.1.9 is a router":            pool("10.77.1.8/30"),
		"pool ok 10.77.1.16/28 is spare on eth0":        pool("10.77.1.16/28"),
		"pool problem 10.77.8.0/29 is routed to eth0":   pool("10.77.8.0/28"),
		"pool warning 192.0.2.0/28 is a prefix for":     pool("192.0.2.0/28"),
		"pool warning no route leads on from fd77::/64": pool("fd77::/64"),
		"link problem this host has no interface c":     func(e *Exam) { e.Gateway([]Realm{{Link: "c"}}, ports) },
		"table problem routing table 7 is empty":        func(e *Exam) { e.Gateway([]Realm{{Link: "eth0", Table: 7}}, ports) },
		"sip ok udp 10.77.1.1:5060 is free":             func(e *Exam) { e.Listener("sip", "udp", "10.77.1.1:5060", "") },
		"sip problem 10.77.1.2:5060 is not an address":  func(e *Exam) { e.Listener("sip", "tcp", "10.77.1.2:5060", "") },
		"hop problem 10.77.9.1 cannot be reached":       func(e *Exam) { e.Route("hop", netip.MustParseAddr("10.77.9.1"), "") },
		"state problem exam.go: not a directory":        func(e *Exam) { e.Folder("state", "exam.go") },
		"ebpf ok":                                       func(e *Exam) { e.EBPF(true) },
	} {
		var e Exam
		h.Do(func() error { check(&e); return nil })
		if got := fmt.Sprint(e.Findings); !strings.Contains(got, want) {
			t.Errorf("want %q in %s", want, got)
		}
	}
	if after := state(); after != before {
		t.Errorf("the host was\n%s\nand is\n%s", before, after)
	}
}

func TestFindsWhatKeepsPacketsFromTheHostsOwnAddress(t *testing.T) {
	h := nstest.New(t)
	h.Address("lo", "10.77.1.1/32")
	want := func(ports [2]uint16, finding string, found bool) {
		t.Helper()
		var e Exam
		h.Do(func() error {
			e.Gateway([]Realm{{Pool: []netip.Prefix{netip.MustParsePrefix("10.77.1.1/32")}}}, ports)
			return nil
		})
		if got := fmt.Sprint(e.Findings); strings.Contains(got, finding) != found {
			t.Errorf("%q should be there: %v, in %s", finding, found, got)
		}
	}
	narrow := [2]uint16{20000, 20999}
	want(narrow, "warning", false)
	want([2]uint16{}, "ports warning 16384 to 65535 overlap", true)
	h.UDP(netip.MustParseAddrPort("0.0.0.0:3478"))
	want(narrow, "pool problem another program has UDP 10.77.1.1:3478", true)

	h.Run("iptables -P FORWARD DROP")
	want(narrow, "firewall problem", true)
	h.Run("iptables -A FORWARD -i trim+ -j ACCEPT")
	want(narrow, "firewall problem", true)
	h.Run("iptables -A FORWARD -o trim+ -j ACCEPT")
	want(narrow, "firewall", false)
	h.Run("iptables -F FORWARD")
	h.Run("iptables -A FORWARD -p udp -j ACCEPT") // which may or may not be enough
	want(narrow, "firewall warning", true)
}
