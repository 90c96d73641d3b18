package translator

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator/internal/frame"
)

const (
	gatewayTunnelPort = probe.TunnelPort
	maxWays           = 16
)

// Tunnel lets the packets of one end travel inside UDP, to and from a party who
// is a translator too. An end that has one takes packets in either form.
type Tunnel struct {
	// Binding is the ID of a binding, and End the index of its end.
	Binding, End int
	// Key is ours and PeerKey the party's, if known. Each names its owner's end of
	// the tunnel, and signs the probes that are sent there.
	Key, PeerKey string
	// Ways lead to the party. The first is the one to use. A Device keeps the
	// others proven, so that it can move to one in a round trip.
	Ways []Way
	// Wrap sends every packet through the tunnel. They wait while it has no way.
	Wrap bool
	// History does too, and keeps each packet until the party has reported it, to
	// send it again after an outage or a change of way.
	History bool
	// Fresh forgets the history when PeerKey changes. The last party is passing on
	// what she was sent, and perhaps in a form in which the next cannot tell it again.
	Fresh bool
	// Roam on a Device claims its way by a probe. On a Gateway it lets such a
	// probe, from any address, redirect the end and override its Hold. Packets
	// then go through the tunnel until the first of Ways names that address.
	Roam bool
	// PathMTU, unless 0, is the largest packet that the first of a Device's Ways
	// carries. Both ends fragment what does not fit.
	PathMTU int `json:"-"`
	// Carrier, unless nil, takes that way's datagrams in place of its link.
	Carrier carrier.Line `json:"-"`
	// Local is filled in by Apply: where the tunnel receives, by IPv4 and IPv6.
	// A Gateway keeps the pool addresses that it is given here.
	// A Device's are unspecified addresses, with a port that serves every link.
	Local [2]netip.AddrPort
}

// Way is one path of a tunnel.
type Way struct {
	// Link and Local are where a Device sends from.
	Link  string
	Local netip.Addr
	// Remote is the party's end of the tunnel. On a Gateway, port 0 stands for a
	// NAT: a probe from that address tells the port.
	Remote netip.AddrPort
}

// Equal reports whether two tunnels ask for the same.
func (t Tunnel) Equal(u Tunnel) bool {
	return t.Binding == u.Binding && t.End == u.End && t.Key == u.Key && t.PeerKey == u.PeerKey &&
		t.Wrap == u.Wrap && t.History == u.History && t.Fresh == u.Fresh && t.Roam == u.Roam &&
		t.PathMTU == u.PathMTU && t.Carrier == u.Carrier && slices.Equal(t.Ways, u.Ways)
}

// tunnel is a Tunnel in force.
type tunnel struct {
	Tunnel
	end        *end
	id, peerID uint64
	onDevice   bool
	epoch      time.Time // the table's
	ways       []*way

	// wraps says that packets for the party go in frames, and via by which course.
	wraps bool
	via   course
	// former is the last other address that via had.
	former      netip.Addr
	formerUntil instant

	// move is the number of the latest Move: a Device's own, or what a Gateway took.
	// claimed is the course that it asked for, and freed says that it met a Hold.
	move    uint32
	claimed course
	freed   bool
	// claiming is the way that a Device's latest Move asks for, until that is granted.
	claiming *way

	// heard is when the last frame was taken, as an instant.
	heard atomic.Int64
	timer *time.Timer

	// table.queueing guards the rest among the readers of table.mu.
	history
	ledger frame.Ledger
	asked  []question
	vigil  vigil
}

// course is how a datagram reaches the party's tunnel. The zero value is none.
type course struct {
	src, dst netip.AddrPort
	out      *outlet
	mtu      int
}

// joins reports whether two courses differ in nothing but their size.
func (c course) joins(d course) bool { return c.src == d.src && c.dst == d.dst && c.out == d.out }

// way is a Way in force. A Device's is probed.
type way struct {
	Way
	course
	// mapped is our address as the party sees it, and inUse her word that she sends there.
	mapped netip.AddrPort
	inUse  bool
	// due is the time of the next probe, and pause that from one to the next. While it
	// is resting, due is only that of the vigil's next look. table.queueing guards these.
	due     instant
	pause   time.Duration
	resting bool
}

func (e *end) wraps() bool { return e.tunnel != nil && e.tunnel.wraps }

// addTunnel finds the addresses and outlets of a tunnel.
func (p *plan) addTunnel(want *Tunnel) error {
	n := slices.IndexFunc(p.bindings, func(b Binding) bool { return b.ID == want.Binding })
	switch {
	case n < 0 || want.End != 0 && want.End != 1 || p.table.sides[want.End].tunnelPort == nil:
		return errors.New("no such end faces the network")
	case p.placed[n][want.End].tunnel != nil:
		return errors.New("named twice")
	case want.Key == "" || len(want.Ways) > maxWays:
		return fmt.Errorf("want a key, and at most %d ways", maxWays)
	}
	side, placed, e := &p.table.sides[want.End], &p.placed[n][want.End], p.bindings[n].Ends[want.End]
	if other := p.table.tunnels[frame.ID(want.Key, want.Binding)]; other != nil && (other.end.binding.session != p.old || other.End != want.End) {
		return errors.New("its key is in use")
	}
	port, err := side.tunnelPort()
	if err != nil {
		return err
	}
	for v, addr := range [...]netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		asked := plain(want.Local[v]).Addr()
		insists := !side.roams && specified(asked) && version(asked) == v
		if insists {
			addr = asked
		}
		want.Local[v] = netip.AddrPort{}
		if addr, _, err := p.locate(side, &End{Local: netip.AddrPortFrom(addr, 0), Realm: e.Realm}, 0); err == nil {
			want.Local[v] = netip.AddrPortFrom(addr, port)
		} else if insists {
			return err
		}
	}
	want.Ways, placed.tunnel = slices.Clone(want.Ways), want
	for i, w := range want.Ways {
		src := want.Local[version(w.Remote.Addr())]
		if side.roams {
			src = netip.AddrPortFrom(w.Local, port)
		}
		c := side.course(w.Link, src, plain(w.Remote))
		switch first := side.roams && i == 0; {
		case first && want.Carrier != nil && w.Remote.IsValid():
			c = p.table.carry(want.Carrier, side, port, plain(w.Remote))
		case first && want.PathMTU != 0 && c.out != nil:
			c.mtu = min(cmp.Or(c.mtu, ethernetMTU), max(want.PathMTU, smallestMTU))
		}
		placed.ways = append(placed.ways, &way{Way: w, course: c, mapped: c.src})
	}
	return nil
}

// course returns none for a way whose link has gone, which is no fault of the session's.
func (s *side) course(link string, src, dst netip.AddrPort) course {
	out, _ := s.outlet(End{Link: link, Remote: dst})
	if out == nil || !specified(src.Addr()) || !specified(dst.Addr()) || dst.Port() == 0 || src.Addr().Is4() != dst.Addr().Is4() {
		return course{}
	}
	return course{src, dst, out, out.mtu}
}

// retunnel gives an end the tunnel that a plan has for it, or none.
func (t *table) retunnel(e *end, placed placement, now time.Time) {
	want := placed.tunnel
	if e.tunnel != nil && (want == nil || want.Key != e.tunnel.Key) {
		t.closeTunnel(e)
	}
	if want == nil {
		return
	}
	tn := e.tunnel
	if tn == nil {
		tn = &tunnel{end: e, id: frame.ID(want.Key, want.Binding), onDevice: t.sides[e.index].roams, epoch: t.epoch}
		tn.next.Origin = rand.Uint32() | 1
		tn.heard.Store(int64(longAgo))
		tn.timer = time.AfterFunc(keepAlive, func() { t.tick(tn) })
		e.tunnel, t.tunnels[tn.id] = tn, tn
	}
	if want.Fresh && want.PeerKey != tn.PeerKey {
		tn.forget()
	}
	named, before := tn.named(), tn.ways
	for i, w := range placed.ways {
		if j := slices.IndexFunc(before, func(old *way) bool { return old.joins(w.course) }); j >= 0 && want.PeerKey == tn.PeerKey {
			w, before[j].Way, before[j].mtu = before[j], w.Way, w.mtu
			placed.ways[i], w.inUse, w.resting = w, w.inUse && i == 0 && !e.Hold, false
		}
	}
	tn.Tunnel, tn.ways, tn.peerID = *want, placed.ways, frame.ID(want.PeerKey, want.Binding)
	if tn.freed = tn.freed && e.Hold; tn.named() != named && tn.named().Addr() != tn.claimed.dst.Addr() {
		tn.claimed = course{} // signalling has the last word
	}
	underWay := tn.claiming
	if tn.claiming = nil; tn.onDevice && tn.Roam && len(tn.ways) > 0 {
		w := tn.ways[0]
		// A new number would void the reply that is on its way, and cost a round trip.
		if !w.inUse && w != underWay {
			tn.move, tn.vigil.announced = tn.move+1, Claim{}
		}
		if w.hurry(); !w.inUse && !e.Hold {
			tn.claiming = w
		}
	}
	t.steer(tn, now)
}

// named returns where signalling has put the party's end of the tunnel.
func (tn *tunnel) named() netip.AddrPort {
	if len(tn.Ways) == 0 {
		return netip.AddrPort{}
	}
	return tn.Ways[0].Remote
}

// steer works out how the party is reached. A new course gets the history first.
func (t *table) steer(tn *tunnel, now time.Time) {
	var via course
	switch {
	case len(tn.ways) == 0 || tn.PeerKey == "":
	case tn.claimed.out != nil:
		via = tn.claimed
	case !tn.onDevice || !tn.Roam || tn.ways[0].inUse:
		via = tn.ways[0].course
	}
	was := tn.via
	tn.via, tn.wraps = via, tn.Wrap || tn.History || via.out != nil && via.dst != tn.named()
	if was.out != nil && was.dst.Addr() != via.dst.Addr() {
		tn.former, tn.formerUntil = was.dst.Addr(), t.instant(now.Add(t.grace))
	}
	if !tn.History {
		tn.forget()
	} else if via.out != nil && (via.src != was.src || via.dst != was.dst) {
		t.rewind(tn)
	}
	tn.arm()
}

// accepts reports whether frames may come from an address. Their ID is a secret
// of signalling's, which must do while an answer that names the source is on its way.
func (tn *tunnel) accepts(src netip.Addr, now instant) bool {
	e := tn.end
	return src == tn.via.dst.Addr() || src == tn.named().Addr() || e.Expect ||
		src == tn.former && (e.Linger || now < tn.formerUntil) ||
		slices.ContainsFunc(e.paths, func(p path) bool { return p.remote.Addr() == src })
}

func (t *table) closeTunnel(e *end) {
	if tn := e.tunnel; tn != nil {
		tn.timer.Stop()
		tn.forget()
		delete(t.tunnels, tn.id)
		e.tunnel = nil
	}
}
