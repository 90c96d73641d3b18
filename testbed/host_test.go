package testbed

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/testbed/internal/roaming"
	"github.com/trimplus/trimplus/ue"
)

const askDoctor = "trimplus ue doctor -c alice.toml"

func warns(text string) func(ue.Status) bool {
	return func(s ue.Status) bool {
		return slices.ContainsFunc(s.Warnings, func(f ue.Finding) bool { return strings.Contains(f.Detail, text) })
	}
}

// idleWithBob returns both ends of a TCP connection that sends nothing.
func (l *laptop) idleWithBob() (alices, bobs net.Conn) {
	l.Helper()
	call, err := l.agent.Connect(l.Context(), ue.Connect{URI: "bob", TCP: []uint16{roaming.Port}})
	l.must(err)
	var listener net.Listener
	l.must(l.Far.Host.Do(func() (err error) {
		listener, err = (&net.ListenConfig{KeepAlive: -1}).Listen(l.Context(), "tcp", fmt.Sprint(":", roaming.Port))
		return err
	}))
	defer listener.Close()
	l.must(l.WLAN.Host.Do(func() (err error) {
		alices, err = (&net.Dialer{KeepAlive: -1, Timeout: nstest.Patience}).Dial("tcp", netip.AddrPortFrom(call.Address, roaming.Port).String())
		return err
	}))
	l.must(listener.(*net.TCPListener).SetDeadline(time.Now().Add(nstest.Patience)))
	bobs, err = listener.Accept()
	l.must(err)
	l.Cleanup(func() { alices.Close(); bobs.Close() })
	return alices, bobs
}

func (l *laptop) wantReset(conns ...net.Conn) {
	l.Helper()
	for _, c := range conns {
		l.must(c.SetDeadline(time.Now().Add(nstest.Patience)))
		if _, err := c.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
			l.Errorf("%v to %v: %v, want a reset", c.LocalAddr(), c.RemoteAddr(), err)
		}
	}
}

func TestBothEndsOfAnIdleConnectionAreReset(t *testing.T) {
	l := newLaptop(t, "udp", "")
	alices, bobs := l.idleWithBob()
	l.want("trimplus ue hangup", 0, "ended")
	l.wantReset(alices, bobs)

	alices, bobs = l.idleWithBob()
	l.must(syscall.Kill(l.agent.Pid(), syscall.SIGKILL))
	<-l.agent.Done()
	var err error
	l.agent, err = l.StartAgent(t.Context(), "alice", "udp", "")
	l.must(err)
	l.wantReset(alices, bobs)

	alices, bobs = l.idleWithBob()
	l.must(l.agent.Stop(nstest.Patience))
	l.wantReset(alices, bobs)
	if log := l.agent.Stderr(); strings.Contains(log, "level=ERROR") {
		t.Errorf("a clean stop logs an error:\n%s", log)
	}
}

func TestDoctorGivesTheRuleThatOpensABlockedPort(t *testing.T) {
	for _, program := range []string{"nft", "iptables-nft"} {
		if _, err := exec.LookPath(program); err != nil {
			nstest.Unavailable(t, err)
		}
	}
	l := newLaptop(t, "udp", "phone.port = 5070")
	for _, firewall := range []string{
		`nft 'add table inet wall; add chain inet wall in { type filter hook input priority 0; policy drop; }; add rule inet wall in iifname "w*" accept'`,
		"iptables-nft -A INPUT ! -i w+ -j REJECT",
	} {
		l.want(firewall, 0, "")
		l.await(warns("udp port 5070 on lo"))
		var findings []ue.Finding
		l.must(json.Unmarshal([]byte(l.want(askDoctor+" --json", 1, "tcp port 7000 on trim0.*tcp port 5070 on lo.*udp port 7000 on trim0")), &findings))
		for _, f := range findings {
			if f.Check == "firewall" {
				l.want(strings.ReplaceAll(f.Advice, "iptables", "iptables-nft"), 0, "")
			}
		}
		l.await(func(s ue.Status) bool { return len(s.Warnings) == 0 })
	}
	l.want(askDoctor, 0, "")
	if log := l.agent.Stderr(); !strings.Contains(log, "firewall blocks tcp port 7000 on trim0") {
		t.Errorf("the log does not name the port:\n%s", log)
	}
}

func TestANetworkWithinTheStablePrefixWorksOrIsNamed(t *testing.T) {
	l := newLaptop(t, "udp", "")
	bob := netip.MustParseAddr(strings.TrimSpace(l.want("trimplus ue connect bob --tcp 7000", 0, "10.254")))
	neighbour := bob.Next()
	l.want(fmt.Sprintf("ip address add %v/17 dev wwan0", neighbour), 0, "")
	l.await(warns("/17 on wwan0"))
	l.idleWithBob()
	l.want(askDoctor, 0, "warning +stable")

	l.want("ip address add 10.254.0.57/24 dev wwan0 && ip route add default via 10.254.0.1 dev wwan0 metric 900", 0, "")
	l.await(warns("router has this host's stable address 10.254.0.1"))
	l.want(askDoctor, 1, `router has.*ipv4 = "172.29.0.0/16"`)
	l.want("ip route del default via 10.254.0.1 && trimplus ue hangup", 0, "")

	l.want("ip route add default dev wwan0 table 7 && ip rule add to 10.254.0.0/16 table 7", 0, "")
	l.want("trimplus ue connect bob --tcp 7000", 1, "leave by wwan0.*choose another prefix")
	l.await(func(s ue.Status) bool { return len(s.Calls) == 0 })
}
