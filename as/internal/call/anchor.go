package call

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/pool"
	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/translator/remote"
)

const (
	// ixTimeout bounds a request to the translator.
	ixTimeout = 2 * time.Second
	// probeBinding is the id of a binding that no stream has. It only makes the
	// translator choose a pool address to probe from.
	probeBinding = MaxStreams
)

// anchor is a call's place on the translator.
type anchor struct {
	streams []stream
	// wanted is what the translator was last asked for, and granted its reply.
	wanted  []translator.Binding
	granted translator.Session
	tunnelling
	relocation

	probeFrom netip.Addr // unspecified, of the IP version to probe in
	// linger keeps the bindings as they are for packets still on their way,
	// after the translator has left the path.
	linger *loop.Timer
	// flushes counts the releases of held packets that may not be over.
	flushes int
}

// stream is how one m= line is carried.
type stream struct {
	kind     translator.Kind
	listener Side
}

// plan decides how to carry the streams of an offer that which selects.
func (a *anchor) plan(offer, answer *sdp.Description, offerer Side, which func(i int) bool) {
	a.streams = append(a.streams, make([]stream, max(0, offer.Len()-len(a.streams)))...)
	for i := range offer.Len() {
		m := offer.Stream(i)
		if m == nil || !which(i) {
			continue
		}
		s := stream{kind: translator.Datagram}
		switch {
		case m.RTP():
			s.kind = translator.RTP
		case m.TCP():
			s.kind = translator.TCP
		case offer.Connected(i):
			s.kind = translator.UDP
		}
		if offer.Connected(i) {
			if s.listener = offerer; !sdp.OffererListens(offer, answer, i) {
				s.listener = 1 - offerer
			}
		}
		a.streams[i] = s
	}
}

// restate makes a party's old description true of connections that are up by
// now: roles are settled, and none is to be opened anew (RFC 4145 clause 5).
func (a *anchor) restate(d *sdp.Description, of Side) {
	for i := range min(d.Len(), len(a.streams)) {
		s, m := a.streams[i], d.Stream(i)
		if m == nil || s.kind != translator.TCP && s.kind != translator.UDP {
			continue
		}
		role := sdp.Active
		if s.listener == of {
			role = sdp.Passive
		}
		m.SetAttr("setup", string(role))
		if s.kind == translator.TCP && a.severed[1-of] {
			m.SetAttr("connection", "new")
		} else if s.kind == translator.TCP {
			m.SetAttr("connection", "existing")
		}
	}
}

func (a *anchor) end(id int, side Side) translator.End {
	for _, b := range a.granted.Bindings {
		if b.ID == id {
			return b.Ends[side]
		}
	}
	return translator.End{}
}

// local returns where a side sends stream i, or the zero value if it has no binding.
func (a *anchor) local(i int, side Side) netip.AddrPort { return a.end(i, side).Local }

// bind makes the translator match the call. Bindings are thereby added, changed,
// kept and freed as TS 29.162 9.1.3 lists.
func (c *Call) bind() error {
	a := c.anchor
	if a == nil || c.state == Ended || c.route.Phase == handover.Leaving || !c.route.InPath() && a.linger.Running() {
		return nil
	}
	// A failure shows how the session stands, and the next try acts on that.
	err := c.rebind()
	if passing(err) {
		err = c.rebind()
	}
	if passing(err) && c.awaitTranslator() {
		err = c.rebind()
	}
	c.heedFence(err)
	return err
}

// passing reports whether an error of bind may be gone later. It says nothing of
// the media, and is no reason to end a call.
func passing(err error) bool {
	return errors.Is(err, pool.ErrUnreachable) || errors.Is(err, remote.ErrMissing)
}

// asking returns the context of a request to the translator. One in this process
// answers at once, and a timer would cost more than its work.
func (e *Env) asking() (context.Context, context.CancelFunc) {
	if e.Pool.Private() {
		return context.Background(), func() {}
	}
	return context.WithTimeout(context.Background(), ixTimeout)
}

func (c *Call) awaitTranslator() bool {
	ctx, cancel := c.env.asking()
	defer cancel()
	return c.env.Pool.Await(ctx, c.id)
}

// admitted reports whether some translator takes a new call.
func (c *Call) admitted() bool {
	return c.env.Pool.Admits() || c.awaitTranslator() && c.env.Pool.Admits()
}

// declare states a session under the next generation.
func (c *Call) declare(s translator.Session, to func(context.Context, translator.Session) (translator.Session, error)) (translator.Session, error) {
	ctx, cancel := c.env.asking()
	defer cancel()
	c.anchor.granted.Generation++
	s.Generation, s.Bindings = c.anchor.granted.Generation, slices.Clone(s.Bindings)
	return to(ctx, s)
}

// apply brings the bindings up to date where they are.
func (c *Call) apply() error {
	var room [2]translator.Binding // after most events they are as they were
	a, needed := c.anchor, c.bindings(room[:0])
	tunnels := c.tunnels(needed)
	if slices.Equal(needed, a.wanted) && slices.EqualFunc(tunnels, a.granted.Tunnels, translator.Tunnel.Equal) {
		return nil
	}
	wanted := append([]translator.Binding(nil), needed...)
	if a.granted.ID == "" && c.state == Ringing && !c.admitted() {
		return pool.ErrDraining
	}
	granted, err := c.declare(translator.Session{ID: c.id, Bindings: wanted, Tunnels: tunnels}, c.env.Translator.Apply)
	if err != nil {
		return err
	}
	released := holds(a.wanted)&^holds(wanted) != 0
	a.wanted, a.granted = wanted, granted
	if released {
		c.awaitFlush()
	}
	return nil
}

// holds has a bit for each stream that is held in either direction.
func holds(bindings []translator.Binding) (held streamSet) {
	for _, b := range bindings {
		if b.Ends[Caller].Hold || b.Ends[Callee].Hold {
			held |= 1 << b.ID
		}
	}
	return held
}

// awaitFlush keeps a direct route from overtaking the packets that were held.
func (c *Call) awaitFlush() {
	c.anchor.flushes++
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		if c.env.Translator.Drained(ctx, c.id) == nil { // a queue that never empties must not block the route for good
			c.reportFlush(ctx)
		}
		c.loop.Post(func() { c.anchor.flushes-- })
	}()
}

// bindings appends those that the call needs now.
func (c *Call) bindings(all []translator.Binding) []translator.Binding {
	if c.bypassed() && c.state == Ringing {
		return append(all, c.anchor.wanted...) // an answer may yet choose them
	} else if c.bypassed() {
		return all
	}
	for i, s := range c.anchor.streams {
		b := translator.Binding{ID: i, Kind: s.kind, Listener: int(s.listener)}
		agreed, offered := 0, c.state == Ringing && c.someForkHas(i)
		legs := [2]*leg{c.parties[Caller].carrier(i), c.parties[Callee].carrier(i)}
		if s.kind == 0 || legs[Caller] == nil || legs[Callee] == nil {
			continue
		}
		for side, l := range legs {
			m := l.said.Stream(i)
			if m != nil {
				agreed++
			} else if m = l.offered.Stream(i); m != nil {
				offered = true
			}
			b.Ends[side] = c.endFor(l, m, c.anchor.end(i, Side(side)))
		}
		if agreed == len(legs) || offered {
			all = append(all, b)
		}
	}
	if from := c.anchor.probeFrom; from.IsValid() {
		end := translator.End{Local: netip.AddrPortFrom(from, 0), Realm: c.other(c.near()).legs[0].Flow.Realm}
		all = append(all, translator.Binding{ID: probeBinding, Kind: translator.Datagram, Ends: [2]translator.End{end, end}})
	}
	return all
}

// someForkHas reports whether stream i must stay for the other forks, though the
// chosen one has refused it or never knew of it.
func (c *Call) someForkHas(i int) bool {
	return c.setup.offer.Stream(i) != nil ||
		slices.ContainsFunc(c.legs, func(l *leg) bool { return l.said.Stream(i) != nil || l.offered.Stream(i) != nil })
}

// endFor returns the end of a binding that faces a leg whose peer described the
// stream as m, or not yet.
func (c *Call) endFor(l *leg, m *sdp.Media, was translator.End) translator.End {
	var e translator.End
	if m != nil && m.Addr.Addr().IsUnspecified() {
		e.Remote, e.RTCP, e.Learn = was.Remote, was.RTCP, was.Learn // on hold she may still send, music for one
	} else if m != nil && !c.outside(l, m).IsValid() {
		e.Remote = c.unshown(m.Addr)
		if m.RTP() {
			e.RTCP = c.unshown(m.RTCP())
		}
		c.throughNAT(l, &e)
	}
	// Until a party has spoken, her signalling tells which IP version she has.
	family := e.Remote.Addr()
	if !family.IsValid() && m != nil {
		family = m.Addr.Addr()
	} else if !family.IsValid() {
		family = l.family()
	}
	if realm := c.realm(l); !realm.has(family) {
		family = realm.Pool[0].Addr()
	}
	e.Local, e.Realm = netip.AddrPortFrom(sdp.Unspecified(family), 0), l.Flow.Realm
	if !c.route.InPath() {
		return translator.End{Local: e.Local, Realm: e.Realm} // the ports stay, so that coming back cannot fail
	}
	behind := c.behind(l)
	e.Hold = l.away.Running() || c.route.Phase == handover.Returning && !l.expectsAnchor() || behind && c.anchor.planned
	e.Hold, e.Mute = e.Hold && !l.offline(), l.muted()
	// The answer to an offer that only names a new translator brings no new source.
	e.Expect = l.asked.Description != nil && (l.trim() && !behind || !e.Remote.IsValid())
	e.Linger, e.Confine = l.party.move != nil, c.env.Advertised != nil
	if s := l.party.subscriber; s != nil {
		e.Owner, e.Weight = s.Name, s.Weight
	} else if s := c.other(l.party).subscriber; s != nil {
		e.Owner, e.Weight = s.Name, s.Weight
	}
	return e
}

// family returns an address of the IP version that the peer's media is likely to use.
func (l *leg) family() netip.Addr {
	if host := firstHost(l.said); host.IsValid() {
		return host
	}
	return cmp.Or(like(l.speaks), l.Flow.Remote.Addr())
}

func firstHost(d *sdp.Description) netip.Addr {
	for i := range d.Len() {
		if m := d.Stream(i); m != nil {
			return m.Addr.Addr()
		}
	}
	return netip.Addr{}
}

func (c *Call) unbind() {
	if c.anchor == nil {
		return
	}
	c.anchor.linger.Stop()
	c.anchor.stop()
	ctx, cancel := c.env.asking()
	defer cancel()
	if err := c.env.Translator.Release(ctx, c.id, c.anchor.granted.Generation); err != nil {
		c.heedFence(err)
		c.log.Error("bindings not freed", "error", err)
	}
}

func translatorRefusal(err error) *sipstack.Refusal {
	if errors.Is(err, translator.ErrFamily) {
		return sipstack.Refusef(sip.StatusNotAcceptableHere, "translator: %v", err)
	}
	return sipstack.Refusef(sip.StatusServiceUnavailable, "translator: %v", err)
}
