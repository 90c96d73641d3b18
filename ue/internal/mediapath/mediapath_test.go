package mediapath

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/world"
)

const rtt = 40 * time.Millisecond

var (
	device  = netip.MustParseAddr("10.0.0.2")
	natted  = netip.MustParseAddr("198.51.100.9")
	relayed = netip.MustParseAddr("172.31.0.10")
	home    = Home{
		Translators: []netip.AddrPort{netip.MustParseAddrPort("203.0.113.10:3478")},
		Relays:      []sipstack.Endpoint{{Transport: sipstack.TCP, Addr: netip.MustParseAddrPort("203.0.113.10:443")}},
	}
)

// faults is what is wrong with a network.
type faults struct {
	size                     int // 0 for FullSize
	noUDP, noTCP, portal     bool
	filtered, deadTranslator bool
	outer                    netip.Addr
	loss                     float64
	delay                    time.Duration
}

// network is a model of the way home, for a fake clock.
type network struct {
	mu sync.Mutex
	faults
	random  *rand.Rand
	arrived chan []byte
	closed  chan struct{}
	sent    int
}

func newNetwork(f faults, seed uint64) *network {
	return &network{faults: f, random: rand.New(rand.NewPCG(seed, 0)), arrived: make(chan []byte, 1024), closed: make(chan struct{})}
}

func (n *network) set(f faults) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.faults = f
}

func (n *network) now() faults {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.faults
}

func (n *network) access() Access {
	return Access{Local: device, Reach: func(a netip.Addr) netip.Addr { return a }, Listen: func() (world.UDPConn, error) { return n, nil }, Dial: n.dial}
}

func (n *network) WriteToUDPAddrPort(b []byte, _ netip.AddrPort) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	c, _ := probe.ParseCheck(b)
	n.sent++
	if n.noUDP || n.deadTranslator || n.size != 0 && len(b)+28 > n.size || c.OtherPort && (n.filtered || n.outer.IsValid()) || n.random.Float64() < n.loss {
		return len(b), nil
	}
	if c.Reply, c.Mapped = true, netip.AddrPortFrom(device, 1); n.outer.IsValid() {
		c.Mapped = netip.AddrPortFrom(n.outer, 1)
	}
	time.AfterFunc(rtt+n.delay+time.Duration(n.sent%1000), func() { n.arrived <- c.Bytes() }) // in order
	return len(b), nil
}

func (n *network) ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error) {
	select {
	case data := <-n.arrived:
		return copy(b, data), home.Translators[0], nil
	case <-n.closed:
		return 0, netip.AddrPort{}, net.ErrClosed
	}
}

func (n *network) LocalAddr() net.Addr { return nil }
func (n *network) Close() error        { close(n.closed); return nil }

func (n *network) dial(ctx context.Context, _ sipstack.Endpoint) (net.Conn, error) {
	if n.now().noTCP {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	time.Sleep(rtt)
	near, far := net.Pipe()
	if n.now().portal {
		go func() {
			defer far.Close()
			_, _ = far.Write([]byte("HTTP/1.1 302 Found\r\n"))
		}()
		return near, nil
	}
	checks := make(chan carrier.Datagram, 64)
	relay := carrier.Open(far, func(d carrier.Datagram) { checks <- d })
	go func() {
		for {
			select {
			case d := <-checks:
				c, _ := probe.ParseCheck(d.Payload)
				c.Reply, c.Mapped = true, netip.AddrPortFrom(relayed, 1)
				if f := n.now(); !f.deadTranslator && !f.noTCP {
					relay.Send(carrier.Datagram{Translator: d.Translator, Payload: c.Bytes()})
				}
			case <-relay.Done():
				return
			}
		}
	}()
	return near, nil
}

func TestWhatIsFoundOnEachNetwork(t *testing.T) {
	for name, c := range map[string]struct {
		faults
		carrier  sipstack.Transport
		size     int
		obstacle string
		failure  string
		within   time.Duration
	}{
		"open":            {faults{}, sipstack.UDP, 1500, "", "", rtt + time.Millisecond},
		"a long way":      {faults{delay: 1200 * time.Millisecond, noTCP: true}, sipstack.UDP, 1500, "", "", 3 * time.Second},
		"NAT":             {faults{outer: natted}, sipstack.UDP, 1500, "a NAT", "", rtt + time.Millisecond},
		"firewall":        {faults{filtered: true}, sipstack.UDP, 1500, "a stateful firewall", "", rtt + time.Millisecond},
		"narrow":          {faults{size: 1280}, sipstack.UDP, 1280, "a narrow hop", "", 5 * rtt},
		"hotel":           {faults{noUDP: true}, sipstack.TCP, 1500, "UDP is blocked", "", time.Second},
		"only SIP":        {faults: faults{noUDP: true, noTCP: true}, failure: "takes no connection", within: 3 * time.Second},
		"portal":          {faults: faults{noUDP: true, portal: true}, failure: "is not the server", within: 3 * time.Second},
		"dead translator": {faults: faults{deadTranslator: true}, failure: "does not answer it either", within: 3 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start := time.Now()
				p := Find(t.Context(), newNetwork(c.faults, 0).access(), home)
				if took := time.Since(start); p.Carrier != c.carrier || p.Size != c.size || p.Obstacle() != c.obstacle || took > c.within {
					t.Errorf("after %v: %+v, with the obstacle %q", took, p, p.Obstacle())
				}
				var failure *Failure
				if errors.As(p.Err, &failure) != (c.failure != "") || failure != nil && !strings.Contains(failure.Error(), c.failure) {
					t.Errorf("the error is %v, want %q", p.Err, c.failure)
				}
			})
		})
	}
}

func TestEverySizeIsFound(t *testing.T) {
	for size := leastSize; size <= FullSize; size += 7 {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			if p := Find(t.Context(), newNetwork(faults{size: size}, 0).access(), home); p.Size != size&^3 || time.Since(start) > 10*rtt {
				t.Errorf("a path of %d bytes: found %d in %v", size, p.Size, time.Since(start))
			}
		})
	}
}

func TestLossNeverMakesAPathLookWider(t *testing.T) {
	const runs = 200
	exact := 0
	for seed := range uint64(runs) {
		synctest.Test(t, func(t *testing.T) {
			p := Find(t.Context(), newNetwork(faults{size: 1400, loss: 0.2}, seed).access(), home)
			if p.Carrier != sipstack.UDP || p.Size > 1400 {
				t.Errorf("seed %d: %+v", seed, p)
			} else if p.Size == 1400 {
				exact++
			}
		})
	}
	if exact < runs*9/10 {
		t.Errorf("the size was exact in %d of %d runs", exact, runs)
	}
}

func TestMonitorFollowsTheNetwork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, reports := newNetwork(faults{}, 0), make(chan Path, 1024)
		m := Watch(n.access(), home, func(p Path) { reports <- p })
		defer func() { <-m.Close() }()
		var last Path
		for _, step := range []struct {
			name string
			faults
			want   func(Path) bool
			within time.Duration
		}{
			{"open", faults{}, func(p Path) bool { return p.Works() && !p.Tunnel() }, time.Second},
			{"narrower", faults{size: 1300}, func(p Path) bool { return p.Size == 1300 }, 3 * time.Second},
			{"wider", faults{}, func(p Path) bool { return p.Size == FullSize }, 25 * time.Second},
			{"a NAT's new address", faults{outer: natted}, func(p Path) bool { return p.Outer == natted }, 3 * time.Second},
			{"UDP blocked", faults{noUDP: true}, func(p Path) bool { return p.Conn != nil && p.Outer == relayed }, 4 * time.Second},
			{"UDP back", faults{}, func(p Path) bool { return p.Open() }, 3 * time.Second},
			{"nothing passes", faults{noUDP: true, noTCP: true}, func(p Path) bool { return p.Err != nil }, 6 * time.Second},
			{"logged in", faults{noUDP: true}, func(p Path) bool { return p.Conn != nil }, 4 * time.Second},
		} {
			n.set(step.faults)
			before := last
			for start := time.Now(); ; {
				m.Traffic(true, false)
				if last = <-reports; time.Since(start) > step.within {
					t.Fatalf("%s: after %v the path is %+v", step.name, time.Since(start), last)
				} else if step.want(last) {
					break
				}
			}
			if synctest.Wait(); before.Conn != nil && before.Conn.Send(carrier.Datagram{}) {
				t.Errorf("%s: the last carrier is still open", step.name)
			}
		}
	})
}

func TestAnIdlePathCostsLittleAndIsCheckedOnDemand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, reports := newNetwork(faults{outer: natted}, 0), make(chan Path, 1024)
		m := Watch(n.access(), home, func(p Path) { reports <- p })
		defer func() { <-m.Close() }()
		time.Sleep(time.Hour + time.Second)
		if synctest.Wait(); n.sent > 130 {
			t.Errorf("%d checks in an hour", n.sent)
		}
		for len(reports) > 0 {
			<-reports
		}
		n.set(faults{noUDP: true, noTCP: true})
		start := time.Now()
		m.Check()
		if p := <-reports; p.Err == nil || time.Since(start) > 4*time.Second {
			t.Errorf("after %v: %+v", time.Since(start), p)
		}
	})
}

func TestHomeIn(t *testing.T) {
	res := sip.NewResponse(200, "OK")
	header.Add(res, probe.PathField, "udp:203.0.113.10:3478, udp:127.0.0.1:3478, sctp:203.0.113.10:1, nonsense, tcp:203.0.113.10:443")
	if got := HomeIn(res); !got.Equal(home) {
		t.Errorf("got %+v", got)
	}
}
