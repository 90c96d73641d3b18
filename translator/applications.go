package translator

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/trimplus/trimplus/translator/internal/host"
	"github.com/trimplus/trimplus/translator/internal/knock"
	"github.com/trimplus/trimplus/translator/internal/packet"
	"github.com/trimplus/trimplus/translator/internal/sockets"
	"github.com/trimplus/trimplus/translator/internal/stabletun"
)

// The resets that answer packets with no call: so many a second, and at once.
const refusalRate, refusalBurst = 1000, 200

// applications is a Device's side that faces the programs of its host. It tells
// them at once when there is no call for their packets or their connections.
type applications struct {
	table    *table
	tun      *stabletun.Interface
	resetter resetter

	// changing makes a change of a session and the look at what it ended one step.
	changing sync.Mutex

	refusals                     *rate.Limiter
	resetsSent, resetsSuppressed atomic.Uint64

	knocking sync.Mutex // one round at a time
	round    atomic.Pointer[knock.Round]
}

func newApplications(t *table, tun *stabletun.Interface, in *host.Namespace, log *slog.Logger) *applications {
	return &applications{
		table: t, tun: tun, refusals: rate.NewLimiter(refusalRate, refusalBurst),
		resetter: resetter{namespace: in, tun: tun, log: log, doomed: map[packet.Tuple]*doomed{}},
	}
}

// appStream is a binding as the applications see it.
type appStream struct {
	binding *binding
	kind    Kind
	// listens says that the application is the server, at own. Otherwise its
	// clients connect to alias.
	listens    bool
	own, alias netip.AddrPort
}

func (s appStream) carries(c sockets.Socket) bool {
	if s.listens {
		return c.Local == s.own && c.Remote.Addr() == s.alias.Addr()
	}
	return c.Remote == s.alias
}

func (a *applications) streams(id string) (all []appStream) {
	a.table.mu.RLock()
	defer a.table.mu.RUnlock()
	if s := a.table.sessions[id]; s != nil {
		for _, b := range s.bindings {
			e := &b.ends[0]
			all = append(all, appStream{b, b.kind, e.listens(), e.Remote, e.Local})
		}
	}
	return all
}

// change runs a change of one session. It then routes the session's new aliases,
// and resets the connections of the TCP streams that have gone.
func (a *applications) change(id string, change func()) {
	a.changing.Lock()
	defer a.changing.Unlock()
	before := a.streams(id)
	change()
	after := a.streams(id)
	for _, s := range after {
		if !slices.Contains(before, s) {
			a.tun.Pin(s.alias.Addr())
		}
	}
	ended := slices.DeleteFunc(before, func(s appStream) bool { return slices.Contains(after, s) })
	if slices.ContainsFunc(ended, func(s appStream) bool { return s.kind == TCP }) {
		a.resetter.reset(slices.DeleteFunc(a.resetter.connections(), func(c sockets.Socket) bool {
			// Another call from the same peer may lead to the same listener.
			return !slices.ContainsFunc(ended, func(s appStream) bool { return s.kind == TCP && s.carries(c) }) || a.inForce(c)
		}))
	}
	for _, s := range ended {
		a.tun.Unpin(s.alias.Addr())
	}
}

// endAll frees every session, and waits until its connections have been reset.
func (a *applications) endAll() {
	a.table.mu.RLock()
	ids := slices.Collect(maps.Keys(a.table.sessions))
	a.table.mu.RUnlock()
	for _, id := range ids {
		a.change(id, func() { _ = a.table.Release(context.Background(), id, math.MaxUint64) }) // no generation is later
	}
	a.resetter.wait()
}

// inForce reports whether a socket's connection belongs to a binding in force.
func (a *applications) inForce(s sockets.Socket) bool {
	a.table.mu.RLock()
	defer a.table.mu.RUnlock()
	flow := flowOf(s)
	m, _ := a.table.classify(&flow, a.table.sides[0].realm)
	return m.conn != nil
}

// receiver reads the TUN device, and takes out the packets that no call may get.
func (a *applications) receiver() receiver {
	receive := a.tun.Receiver()
	return func() ([]packet.Packet, error) {
		batch, err := receive()
		return slices.DeleteFunc(batch, a.intercept), err
	}
}

// intercept answers the packets of connections that are being reset, and the
// answers to a knock. Either could pass for a new connection of a call in force.
func (a *applications) intercept(p packet.Packet) (taken bool) {
	if alias, ok := packet.EchoTarget(p); ok && !a.tun.Pinned(alias) {
		var out packet.Output
		a.table.engine.NoSuchHost(p, time.Now(), &out)
		a.send(out.Replies...)
		a.table.drop(nil, packet.NoBinding)
		return true
	}
	round := a.round.Load()
	if round == nil && !a.resetter.busy.Load() {
		return false
	}
	var v packet.View
	if v.Parse(p) != packet.None || !a.resetter.claims(v.Flow) && (round == nil || !round.Answers(&v)) {
		return false
	}
	if reset, ok := v.Reset(); ok {
		a.send(reset)
	}
	return true
}

// refuse implements side.stray. It answers a packet for which there is no stream
// as a closed port would, and leaves the packet to be counted as dropped.
func (a *applications) refuse(v *packet.View) (taken bool) {
	if _, why := a.table.classify(&v.Flow, a.table.sides[0].realm); why != packet.NoBinding {
		return false
	}
	if v.Flow.Proto != packet.TCP {
		var out packet.Output
		a.table.engine.Unreachable(v, time.Now(), &out)
		a.send(out.Replies...)
	} else if reset, ok := v.Reset(); ok && a.refusals.Allow() {
		a.resetsSent.Add(1)
		a.send(reset)
	} else if ok {
		a.resetsSuppressed.Add(1)
	}
	return false
}

func (a *applications) send(packets ...packet.Packet) {
	if failed := a.tun.Send(packets); failed > 0 {
		a.table.engine.Counters.Drops[packet.SendFailed].Add(uint64(failed))
	}
}

// knock implements Device.Blocked.
func (a *applications) knock(kind Kind, from netip.Addr, ports []uint16) (blocked []uint16, err error) {
	own, ok := a.tun.Own(from)
	if !ok {
		return nil, fmt.Errorf("%v is in no stable prefix", from)
	}
	a.knocking.Lock()
	defer a.knocking.Unlock()
	if from != own && len(ports) > 0 && !a.tun.Routes(from) {
		a.tun.Pin(from) // as a call would, for the sake of reverse-path filtering
		defer a.tun.Unpin(from)
	}
	for ports := range slices.Chunk(ports, knock.MaxPorts) {
		var round *knock.Round
		if err := a.resetter.namespace.Do(func() (err error) { round, err = knock.Prepare(kind.proto(), from, own, ports); return err }); err != nil {
			return nil, err
		}
		a.round.Store(round)
		failed, err := round.Run(a.tun.Send)
		if a.round.Store(nil); err != nil {
			return nil, err
		}
		blocked = append(blocked, failed...)
	}
	return blocked, nil
}

// addEvents adds the counters that only a Device has.
func (a *applications) addEvents(events map[string]uint64) {
	for name, n := range map[string]uint64{
		"connection_reset": a.resetter.ended.Load(), "reset_sent": a.resetsSent.Load(),
		"reset_suppressed": a.resetsSuppressed.Load(), "tun_repaired": a.tun.Repairs(),
	} {
		if n > 0 {
			events[name] = n
		}
	}
}
