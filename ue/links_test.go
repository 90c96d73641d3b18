package ue_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/internal/netmon"
	"github.com/trimplus/trimplus/internal/simnet"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/ue"
)

const (
	server4, server6 = "10.77.1.1", "fd77:1::1"
	byName           = `servers = ["udp:sip.home.test"]` + "\n"
)

// bare runs a script on an agent of Alice's that has no interface yet.
func bare(t *testing.T, settings string, script func(l *lab, d *device)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		l := newLab(t)
		script(l, l.start(`identity = "sip:alice@home.test"`+"\n"+password+settings, nil))
	})
}

func addrs(texts ...string) (list []netip.Addr) {
	for _, text := range texts {
		list = append(list, netip.MustParseAddr(text))
	}
	return list
}

func (d *device) wantLinks(want string) {
	d.t.Helper()
	var got []string
	for _, l := range d.status().Links {
		got = append(got, l.Name+" "+string(l.State))
	}
	if strings.Join(got, ", ") != want {
		d.t.Errorf("links are %q, want %q", got, want)
	}
}

// registrar returns where the last REGISTER went.
func (l *lab) registrar() (to string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, d := range l.sent {
		if strings.HasPrefix(string(d.Data), "REGISTER ") {
			to = d.To.Addr().String()
		}
	}
	return to
}

// resolver is a link's. Without an answer it never replies.
type resolver struct {
	mu     sync.Mutex
	server []netip.Addr
	dns64  nat64.Prefix
	asked  int
}

func resolving(to ...string) *resolver { return &resolver{server: addrs(to...)} }

func (r *resolver) answer(to ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.server = addrs(to...)
}

func (r *resolver) questions() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.asked
}

func (r *resolver) lookUp(ctx context.Context, name string) ([]netip.Addr, error) {
	r.mu.Lock()
	answer := r.server
	r.asked++
	r.mu.Unlock()
	switch {
	case answer == nil:
		<-ctx.Done()
		return nil, errors.New("timed out")
	case name == nat64.DiscoveryName:
		answer = addrs("192.0.0.170")
	case name != "sip.home.test":
		return nil, netmon.ErrNoSuchName
	}
	if r.dns64.IsValid() {
		return []netip.Addr{r.dns64.Embed(answer[0])}, nil
	}
	return answer, nil
}

// relay stands at an address, and passes SIP between one device and the server's
// IPv4 address, as a NAT64 or a forwarded port does. outer is what the server sees.
func (l *lab) relay(at netip.Addr, outer string) {
	listen := func(addr netip.AddrPort) world.UDPConn {
		c, err := l.net.Host("relay").ListenUDP(addr, "")
		if err != nil {
			l.Fatal(err)
		}
		l.Cleanup(func() { c.Close() })
		return c
	}
	inside, outside := listen(netip.AddrPortFrom(at, 5060)), listen(netip.MustParseAddrPort(outer+":0"))
	var mu sync.Mutex
	var device netip.AddrPort
	pass := func(in, out world.UDPConn) {
		for buf := make([]byte, 1<<16); ; {
			n, from, err := in.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			mu.Lock()
			to := device
			if in == inside {
				device, to = from, netip.MustParseAddrPort(server4+":5060")
			}
			mu.Unlock()
			_, _ = out.WriteToUDPAddrPort(buf[:n], to) // the other socket ends the loop
		}
	}
	go pass(inside, outside)
	go pass(outside, inside)
}

func TestLinksComeAndGoByMetric(t *testing.T) {
	bare(t, servers, func(_ *lab, d *device) {
		if s := d.status(); s.Problem != "no link has a default route" {
			t.Errorf("with no link: %+v", s)
		}
		_, err := d.Handover(d.t.Context(), ue.Handover{})
		wantError(t, err, "no link has a default route")

		d.links.Plug("cell", simnet.Link{Addrs: addrs(cell), Metric: 700})
		d.on(time.Second, "cell", "")
		d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi), Metric: 600})
		d.on(4900*time.Millisecond, "cell", "")
		d.on(time.Second, "wifi", "preferred")
		d.wantLinks("wifi active, cell standby")

		d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi), Metric: 20600})
		d.on(4900*time.Millisecond, "wifi", "preferred")
		d.on(time.Second, "cell", "preferred preferred")
		d.links.Unplug("cell")
		d.on(time.Second, "wifi", "preferred preferred link_lost")
		d.wantLinks("wifi active")
		_, err = d.Handover(d.t.Context(), ue.Handover{To: "cell"})
		wantError(t, err, "not one of the links that have a default route (wifi)")
	})
}

func TestLinksByPattern(t *testing.T) {
	bare(t, `links = ["enx*", "wifi"]`+"\n"+servers+`link_servers."enx*" = ["udp:[fd77:1::1]"]`, func(l *lab, d *device) {
		d.links.Plug("docker0", simnet.Link{Addrs: addrs("172.17.0.1")})
		d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi)})
		d.on(time.Second, "wifi", "")
		d.links.Plug("enx2", simnet.Link{Addrs: addrs("10.77.7.2", "fd77:7::2"), Metric: 100})
		time.Sleep(time.Millisecond)
		d.links.Plug("enx1", simnet.Link{Addrs: addrs("10.77.6.2", "fd77:6::2"), Metric: 200})
		d.on(6*time.Second, "enx2", "preferred")
		d.wantLinks("enx2 active, enx1 standby, wifi standby")
		if l.registrar() != server6 {
			t.Errorf("registered at %s, which is not the pattern's server", l.registrar())
		}
		d.move(ue.Handover{To: "enx1"})
		d.on(time.Second, "enx1", "preferred asked")
		_, err := d.Handover(d.t.Context(), ue.Handover{To: "docker0"})
		wantError(t, err, "not one of the configured links")
	})
}

func TestNameIsLookedUpOnEachLink(t *testing.T) {
	bare(t, byName, func(l *lab, d *device) {
		d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi), Resolver: resolving(server4).lookUp})
		d.on(time.Second, "wifi", "")
		d.links.Plug("cell", simnet.Link{Addrs: addrs(cell), Metric: 1, Resolver: resolving(server6).lookUp})
		time.Sleep(time.Second)
		d.move(ue.Handover{To: "cell"})
		if d.on(0, "cell", "asked"); l.registrar() != server6 {
			t.Errorf("registered at %s", l.registrar())
		}
	})
}

func TestNameThatDoesNotResolveIsNamedAndTriedAgain(t *testing.T) {
	bare(t, byName, func(_ *lab, d *device) {
		dns := resolving()
		d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi), Resolver: dns.lookUp})
		time.Sleep(15 * time.Second)
		if s := d.status(); !strings.Contains(s.Problem, "look up sip.home.test") {
			t.Errorf("%+v", s)
		}
		dns.answer(server4)
		d.on(10*time.Second, "wifi", "")
	})
}

func TestAnswerThatComesLateJoinsTheRace(t *testing.T) {
	for _, delay := range []time.Duration{100 * time.Millisecond, time.Second} {
		bare(t, `servers = ["udp:10.99.0.1", "udp:sip.home.test"]`, func(_ *lab, d *device) {
			d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi), Resolver: func(context.Context, string) ([]netip.Addr, error) {
				time.Sleep(delay)
				return addrs(server4), nil
			}})
			d.on(delay+700*time.Millisecond, "wifi", "")
		})
	}
}

func TestLastAnswerOutlivesDeadAndLyingResolvers(t *testing.T) {
	bare(t, byName, func(l *lab, d *device) {
		d.links.Plug("home", simnet.Link{Addrs: addrs(wifi), Resolver: resolving(server4).lookUp})
		d.on(time.Second, "home", "")
		for i, c := range []struct {
			dns    *resolver
			within time.Duration
		}{
			{resolving(), 50 * time.Millisecond},
			{resolving("10.99.0.1"), time.Second},
			{resolving(), 50 * time.Millisecond},
			{resolving("127.0.0.1", "10.254.0.7"), 50 * time.Millisecond},
		} {
			name := fmt.Sprint("away", i)
			d.links.Plug(name, simnet.Link{Addrs: addrs(fmt.Sprintf("10.78.%d.2", i)), Metric: 1, Resolver: c.dns.lookUp})
			synctest.Wait()
			start := time.Now()
			if d.move(ue.Handover{To: name}); time.Since(start) > c.within || l.registrar() != server4 || c.dns.questions() == 0 {
				t.Errorf("%s: at %s after %v and %d questions", name, l.registrar(), time.Since(start), c.dns.questions())
			}
		}
	})
}

func TestServerThatMovesIsFollowed(t *testing.T) {
	const old = "10.77.9.1"
	for _, stillAnswers := range []bool{false, true} {
		bare(t, byName, func(l *lab, d *device) {
			l.relay(netip.MustParseAddr(old), "10.77.9.2")
			dns := resolving(old)
			d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi), Resolver: dns.lookUp})
			d.on(time.Second, "wifi", "")
			dns.answer(server4)
			wait := 5 * time.Minute
			if !stillAnswers {
				l.silence(old)
				wait = 35 * time.Second
			}
			if d.on(wait, "wifi", ""); l.registrar() != server4 || d.status().Links[0].Problem != "" {
				t.Errorf("while the old address answers is %t, it is at %s: %+v", stillAnswers, l.registrar(), d.status())
			}
		})
	}
}

func TestSIPThroughNAT64(t *testing.T) {
	const literal = `servers = ["udp:10.77.1.1"]` + "\n"
	for _, text := range []string{"64:ff9b::/96", "2001:db8::/32", "2001:db8:100::/40", "2001:db8:122::/48", "2001:db8:122:300::/56", "2001:db8:122:344::/64"} {
		prefix, _ := nat64.From(netip.MustParsePrefix(text))
		dns64 := (&resolver{server: addrs(server4), dns64: prefix}).lookUp
		for name, c := range map[string]struct {
			servers string
			link    simnet.Link
		}{
			"an address and PREF64": {literal, simnet.Link{NAT64: prefix}},
			"an address and DNS64":  {literal, simnet.Link{Resolver: dns64}},
			"a name and PREF64":     {byName, simnet.Link{NAT64: prefix, Resolver: resolving(server4).lookUp}},
			"a name and DNS64":      {byName, simnet.Link{Resolver: dns64}},
		} {
			t.Run(text+" by "+name, func(t *testing.T) {
				bare(t, c.servers, func(l *lab, d *device) {
					l.relay(prefix.Embed(netip.MustParseAddr(server4)), "10.77.64.1")
					c.link.Addrs = addrs(cell)
					d.links.Plug("cell", c.link)
					d.on(time.Second, "cell", "")
					// Only the agent's own check of callers gives this refusal.
					_, err := l.startCarol("").Connect(d.t.Context(), ue.Connect{URI: "alice", TCP: []uint16{22}})
					wantError(t, err, "not among the callers")

					// What DNS64 made up is of no use on the next network.
					d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi), Metric: 1, Resolver: resolving().lookUp})
					d.links.Unplug("cell")
					d.on(100*time.Millisecond, "wifi", "link_lost")
				})
			})
		}
	}
}

func TestBrokenIPVersionCostsUnderASecondOnce(t *testing.T) {
	const wifi6 = "fd77:2::2"
	bare(t, byName, func(l *lab, d *device) {
		dns := resolving(server4, server6).lookUp
		l.silence(wifi6)
		d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi, wifi6), Resolver: dns})
		d.on(time.Second, "wifi", "")
		d.links.Plug("cell", simnet.Link{Addrs: addrs("10.77.3.2", cell), Metric: 1, Resolver: dns})
		synctest.Wait()
		pings := l.count("OPTIONS", wifi)
		for _, to := range []struct{ link, address string }{{"cell", cell}, {"wifi", wifi}} {
			moved, err := d.Handover(d.t.Context(), ue.Handover{To: to.link})
			if err != nil || moved.Address.String() != to.address || moved.RegisterMS > 21 {
				t.Errorf("want one round trip from %s, got %+v, %v", to.address, moved, err)
			}
		}
		if n := l.count("OPTIONS", wifi) - pings + l.count("OPTIONS", cell) + l.count("OPTIONS", "10.77.3.2"); n != 0 {
			t.Errorf("%d pings on links that work", n)
		}
	})
}

func TestCallChangesIPVersionOnItsOnlyLink(t *testing.T) {
	bare(t, servers, func(l *lab, d *device) {
		d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi, cell)})
		l.startCarol(acceptsSSH)
		d.connect(ssh)
		d.ix.flowing.Store(true)
		time.Sleep(5 * time.Second)
		l.silence(wifi)
		d.ix.flowing.Store(false)
		if d.on(3*time.Second, "wifi", "silent"); d.status().Address.String() != cell || len(d.status().Calls) != 1 {
			t.Errorf("%+v", d.status())
		}
		d.hangUp()
	})
}

func TestLinkThatWasSwitchedOffComesBack(t *testing.T) {
	leaveWiFi := func(l *lab, d *device) {
		d.move(ue.Handover{To: "cell", Hard: true})
		if d.on(time.Minute, "cell", "asked"); l.net.Up(netip.MustParseAddr(wifi)) {
			l.Error("it is on again with no need")
		}
	}
	inCall(t, func(l *lab, d *device) {
		leaveWiFi(l, d)
		d.set("cell", false)
		d.on(time.Second, "wifi", "asked link_lost")
		if l.net.Up(netip.MustParseAddr(cell)) {
			l.Error("it switched on a link that someone else had switched off")
		}
	})
	inCall(t, func(l *lab, d *device) {
		d.ix.flowing.Store(true)
		leaveWiFi(l, d)
		l.silence(cell)
		d.ix.flowing.Store(false)
		d.on(4*time.Second, "wifi", "asked silent")
	})
	bare(t, servers, func(l *lab, d *device) {
		d.links.Plug("wifi", simnet.Link{Addrs: addrs(wifi)})
		l.net.SetUp(netip.MustParseAddr(cell), false) // so it has never had a default route
		d.links.Plug("cell", simnet.Link{Addrs: addrs(cell), Metric: 1})
		d.on(time.Second, "wifi", "")
		leaveWiFi(l, d)
		d.Close()
		if time.Sleep(time.Second); !l.net.Up(netip.MustParseAddr(wifi)) {
			l.Error("the agent has left it off")
		}
	})
}
