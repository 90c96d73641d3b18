package translator

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/gopacket/layers"
	"pgregory.net/rapid"

	"github.com/trimplus/trimplus/buffer"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

// bench is a gateway's table with no kernel around it, for tests of decisions.
type bench struct {
	*table
	pool *pool
	f    forwarder
	sent chan packet.Tuple
}

func newBench(ports [2]uint16) *bench {
	b := &bench{sent: make(chan packet.Tuple, 4096)}
	b.table, _ = newTable(packet.Config{}, 0, buffer.Limits{}, nil)
	b.pool, _ = newPool([]netip.Prefix{netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("2001:db8:64::1/128")}, ports)
	out := &outlet{send: func(packets []packet.Packet) int {
		var v packet.View
		for _, p := range packets {
			v.Parse(p)
			b.sent <- v.Flow
		}
		return 0
	}}
	network := side{locate: b.pool.locate, outlet: func(End) (*outlet, error) { return out, nil }}
	network.tunnelPort = func() (uint16, error) { return gatewayTunnelPort, nil }
	b.sides, b.f.table = [2]side{network, network}, b.table
	b.start()
	return b
}

func (b *bench) close() {
	b.applying.Lock()
	defer b.applying.Unlock()
	b.shut(func() {})
}

func (b *bench) Status(context.Context) (Status, error) { return b.status(), nil }

// passes reports whether a packet is sent on at once.
func (b *bench) passes(s sample) bool {
	s.hops = 64
	b.f.forwardAll(&b.sides[0], []packet.Packet{packet.Packet{Buf: s.bytes()}.Clone()})
	select {
	case <-b.sent:
		return true
	default:
		return false
	}
}

func onBench(t *testing.T, ports [2]uint16, test func(*lab, *bench)) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(ports)
		defer b.close()
		test(&lab{TB: t}, b)
	})
}

func TestRefusedSessionChangesNothing(t *testing.T) {
	onBench(t, [2]uint16{5000, 5005}, func(l *lab, b *bench) {
		stream := between(RTP, at(1, v4, 4000), at(2, v4, 4000))
		c := l.call(b, stream)
		with := func(change func(*Binding)) Session {
			extra := between(Datagram, at(1, v4, 4002), at(2, v4, 4002))
			extra.ID = 1
			change(&extra)
			return Session{ID: c.ID, Generation: 9, Bindings: []Binding{between(RTP, at(1, v6, 4000), at(2, v4, 4000)), extra}}
		}
		for want, s := range map[string]Session{
			ErrStale.Error():     {ID: c.ID},
			ErrExhausted.Error(): with(func(b *Binding) { b.Kind = RTP }),
			ErrInUse.Error():     with(func(b *Binding) { b.Ends[1].Local = c.local(0, 1) }),
			ErrFamily.Error():    with(func(b *Binding) { b.Ends[1].Local = anywhere }),
			ErrNotInPool.Error(): with(func(b *Binding) { b.Ends[1].Local = at(2, v4, 0) }),
			"even port":          with(func(b *Binding) { b.Kind, b.Ends[0].Local = RTP, above(c.local(0, 0)) }),
			"named twice":        with(func(b *Binding) { b.ID = 0 }),
			"unknown kind":       with(func(b *Binding) { b.Kind = 0 }),
			"no end 2":           with(func(b *Binding) { b.Kind, b.Listener = TCP, 2 }),
			"the limit is":       {ID: "other", Bindings: make([]Binding, maxBindings+1)},
		} {
			if _, err := b.Apply(context.Background(), s); err == nil || !strings.Contains(err.Error(), want) {
				l.Errorf("got %v, want %q", err, want)
			}
			if b.pool.inUse() != 4 || len(b.sessions) != 1 || !b.passes(sample{src: at(1, v4, 4000), dst: c.local(0, 0)}) {
				l.Fatalf("%q changed the session", want)
			}
		}
	})
}

func TestFreedPortsRest(t *testing.T) {
	onBench(t, [2]uint16{5000, 5019}, func(l *lab, b *bench) {
		seen := map[netip.AddrPort]bool{}
		for range 10 {
			c := l.call(b, between(Datagram, at(1, v4, 4000), at(2, v4, 4000)))
			seen[c.local(0, 0)], seen[c.local(0, 1)] = true, true
			l.check(b.Release(context.Background(), c.ID, c.Generation))
		}
		if len(seen) != 20 {
			l.Errorf("ten calls used only %d ports", len(seen))
		}
	})
}

func TestAnswerSettlesWhoListens(t *testing.T) {
	onBench(t, [2]uint16{}, func(l *lab, b *bench) {
		offer := between(TCP, at(1, v4, 5201), fromPool[v4])
		offer.Ends[1].Expect = true
		c := l.call(b, offer)
		offered := c.local(0, 1)
		if b.passes(sample{src: at(2, v4, 40000), dst: offered, tcp: &layers.TCP{SYN: true}}) {
			l.Fatal("a stranger's packet passed")
		}
		c.Bindings[0].Listener = 0
		c.edit(1, func(e *End) { e.Local, e.Remote, e.Expect = fromPool[v4], at(2, v4, 9), false })
		if got := <-b.sent; c.local(0, 1) != offered || got.Dst != at(1, v4, 5201) || got.Src.Port() != 40000 {
			l.Errorf("Local went from %v to %v, and the SYN left as %v", offered, c.local(0, 1), got)
		}
	})
}

func TestGraceEndsOnTime(t *testing.T) {
	onBench(t, [2]uint16{}, func(l *lab, b *bench) {
		c := l.call(b, between(RTP, at(1, v4, 4000), at(2, v4, 4000)))
		old := sample{src: at(1, v4, 4001), dst: above(c.local(0, 0))}
		c.edit(0, func(e *End) { e.Remote, e.RTCP = at(3, v4, 4000), at(3, v4, 9000) })
		time.Sleep(defaultGrace - time.Millisecond)
		c.apply() // which does not prolong it
		early := b.passes(old)
		time.Sleep(2 * time.Millisecond)
		if late := b.passes(old); !early || late || !b.passes(sample{src: at(3, v4, 9000), dst: old.dst}) {
			l.Errorf("the old source passed within the grace: %v, and after: %v", early, late)
		}
	})
}

func TestTCPAndUDPShareAPortNumber(t *testing.T) {
	onBench(t, [2]uint16{}, func(l *lab, b *bench) {
		service := func(kind Kind, port uint16) Binding { return between(kind, at(1, v4, 9), at(2, v4, port)) }
		c := l.call(b, service(TCP, 5201), service(UDP, 5201), service(UDP, 53))
		if c.local(0, 0) != c.local(1, 0) || c.local(1, 0) == c.local(2, 0) {
			l.Fatalf("the client is given %v, %v and %v", c.local(0, 0), c.local(1, 0), c.local(2, 0))
		}
		datagram := sample{src: at(1, v4, 1000), dst: c.local(0, 0)}
		segment := sample{src: datagram.src, dst: datagram.dst, tcp: &layers.TCP{SYN: true}}
		if !b.passes(datagram) || !b.passes(segment) {
			l.Errorf("the shared port does not carry both: %+v", b.status())
		}
		if err := b.Release(l.Context(), c.ID, c.Generation); err != nil || b.status().Ports != 0 {
			l.Errorf("after the call: %+v, %v", b.status(), err)
		}
	})
}

func TestLingerPutsOffTheGrace(t *testing.T) {
	onBench(t, [2]uint16{}, func(l *lab, b *bench) {
		c := l.call(b, between(Datagram, at(1, v4, 4000), at(2, v4, 4000)))
		old := sample{src: at(1, v4, 4000), dst: c.local(0, 0)}
		c.edit(0, func(e *End) { e.Remote, e.Linger = at(3, v4, 4000), true })
		time.Sleep(10 * defaultGrace)
		c.edit(0, func(e *End) { e.Linger = false })
		time.Sleep(defaultGrace - time.Millisecond)
		early := b.passes(old)
		time.Sleep(2 * time.Millisecond)
		if late := b.passes(old); !early || late {
			l.Errorf("the old source passed within the grace: %v, and after: %v", early, late)
		}
	})
}

func TestConnectionsAreBoundedAndExpire(t *testing.T) {
	onBench(t, [2]uint16{}, func(l *lab, b *bench) {
		c := l.call(b, between(TCP, at(1, v4, 9), at(2, v4, 80)), between(UDP, at(1, v4, 9), at(2, v4, 53)))
		segment := func(port uint16, tcp layers.TCP) bool {
			return b.passes(sample{src: at(1, v4, port), dst: c.local(0, 0), tcp: &tcp})
		}
		for port := range uint16(maxConnections) {
			segment(1000+port, layers.TCP{SYN: true})
		}
		if segment(9000, layers.TCP{SYN: true}) || b.status().Drops["connection_limit"] != 1 {
			l.Fatalf("a connection beyond the limit: %+v", b.status())
		}
		segment(1000, layers.TCP{RST: true})
		segment(1001, layers.TCP{RST: true})
		time.Sleep(time.Second)
		if !segment(9000, layers.TCP{SYN: true}) || b.status().Events["connection_evicted"] != 1 {
			l.Fatalf("a closed connection did not make room: %+v", b.status())
		}
		for port := range uint16(keptUDP + 1) {
			b.passes(sample{src: at(1, v4, 1000+port), dst: c.local(1, 0)})
		}
		for _, step := range []struct {
			idle instant
			want int
		}{
			{0, maxConnections + keptUDP + 1}, {closedIdle, maxConnections + keptUDP},
			{udpIdle, maxConnections - 1 + keptUDP}, {tcpIdle, keptTCP + keptUDP},
		} {
			time.Sleep(time.Duration(step.idle) + 2*sweepInterval)
			if got := b.status().Connections; got != step.want {
				l.Errorf("%d connections after %v, want %d", got, time.Duration(step.idle), step.want)
			}
		}
	})
}

func TestHeldPacketsExpire(t *testing.T) {
	onBench(t, [2]uint16{}, func(l *lab, b *bench) {
		c := l.call(b, between(Datagram, at(1, v4, 4000), at(2, v4, 4000)))
		c.edit(1, func(e *End) { e.Hold = true })
		b.passes(sample{src: at(1, v4, 4000), dst: c.local(0, 0)})
		start := time.Now()
		l.check(b.Drained(context.Background(), c.ID))
		if waited := time.Since(start); waited < 10*time.Second || b.status().Drops["buffer_expired"] != 1 {
			l.Errorf("after %v: %+v", waited, b.status())
		}
	})
}

// Whatever is applied and sent, each packet is sent on or counted as dropped, and
// releasing the sessions leaves nothing.
func TestNothingIsLeftOrUnaccounted(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := newBench([2]uint16{5000, 5011})
		defer b.close()
		address := func(links ...int) netip.AddrPort {
			return at(rapid.SampledFrom(links).Draw(t, "link"), rapid.IntRange(0, 1).Draw(t, "version"), rapid.Uint16Range(5000, 5001).Draw(t, "port"))
		}
		seldom := func() bool { return rapid.IntRange(0, 3).Draw(t, "chance") == 0 }
		var injected uint64
		for range rapid.IntRange(1, 20).Draw(t, "steps") {
			s := Session{ID: fmt.Sprint(rapid.IntRange(0, 2).Draw(t, "session"))}
			for id := range rapid.IntRange(0, 2).Draw(t, "bindings") {
				binding := between(Kind(rapid.IntRange(1, 4).Draw(t, "kind")), address(1, 3), address(2))
				binding.ID, binding.Listener = id, rapid.IntRange(0, 1).Draw(t, "listener")
				for i := range binding.Ends {
					e := &binding.Ends[i]
					if e.Hold, e.Expect = seldom(), seldom(); seldom() {
						e.Remote = anywhere
					}
				}
				s.Bindings = append(s.Bindings, binding)
			}
			s, err := b.Apply(context.Background(), s)
			if err != nil && !errors.Is(err, ErrExhausted) {
				t.Fatal(err)
			}
			for _, binding := range s.Bindings {
				for _, e := range binding.Ends {
					p := sample{src: at(2, version(e.Local.Addr()), 5000), dst: e.Local}
					if e.Remote.IsValid() {
						p.src = e.Remote
					}
					if binding.Kind == TCP {
						p.tcp = &layers.TCP{ACK: true}
					}
					b.passes(p)
					injected++
				}
			}
		}
		b.close()
		s := b.status()
		for _, n := range s.Drops {
			s.Packets += n
		}
		left := []int{b.pool.inUse(), s.Sessions, s.Bindings, s.Connections, int(s.QueuedBytes),
			len(b.fixed), len(b.listeners), len(b.rooms), len(b.connected), len(b.draining)}
		if s.Packets != injected || fmt.Sprint(left) != fmt.Sprint(make([]int, len(left))) {
			t.Fatalf("%d of %d packets are accounted for; left: %v", s.Packets, injected, left)
		}
	})
}

func TestConfigErrorsNameTheCause(t *testing.T) {
	prefixes := func(all ...string) (p []netip.Prefix) {
		for _, s := range all {
			p = append(p, netip.MustParsePrefix(s))
		}
		return p
	}
	for want, c := range map[string]GatewayConfig{
		"no prefix":      {},
		"not a unicast":  {Pool: prefixes("127.0.0.0/24")},
		"overlaps":       {Pool: prefixes("192.0.2.0/24", "192.0.2.16/28")},
		"not a range":    {Pool: testPool, Ports: [2]uint16{6000, 5000}},
		"cannot be nega": {Pool: testPool, Grace: -1},
	} {
		if _, err := OpenGateway(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	var d Datapath
	var r Rules
	if errors.Join(d.UnmarshalText([]byte("tun")), r.UnmarshalText([]byte("ts29162"))) != nil || d != DatapathTUN || r != TS29162 {
		t.Errorf("read %v and %v", d, r)
	}
	if err := d.UnmarshalText([]byte("xdp")); err == nil || !strings.Contains(err.Error(), "auto, ebpf, tun") {
		t.Errorf("got %v", err)
	}
}

// The count is of the whole process, with real sockets and the TUN device.
func TestForwardingAllocatesNothing(t *testing.T) {
	l := newLab(t, GatewayConfig{Datapath: DatapathTUN})
	a := l.anchor(l.device(l.left), onDevice(UDP, 1, v6, 5004, 1))
	app, far, b := l.left.UDP(anywhere), l.right.UDP(at(2, v4, 5004)), make([]byte, 172)
	to := a.device.local(0, 0)
	back := l.exchange(app, to, far, "warm")
	const rounds = 2000
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for range rounds {
		_, err1 := app.WriteToUDPAddrPort(b, to)
		_, err2 := far.Read(b)
		_, err3 := far.WriteToUDPAddrPort(b, back)
		_, err4 := app.Read(b)
		if err1 != nil || err2 != nil || err3 != nil || err4 != nil {
			t.Fatal(err1, err2, err3, err4)
		}
	}
	runtime.ReadMemStats(&after)
	if n := after.Mallocs - before.Mallocs; n >= rounds { // what remains is the periodic work
		t.Errorf("%d allocations for %d packets", n, 2*rounds)
	}
}
