package cluster

import (
	"context"
	"encoding/json"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/state"
)

const (
	// beatsPerLease is how often a lease is renewed within its time.
	beatsPerLease = 6
	// From suspectAfter missed beats on, a node is asked by SIP whether she lives.
	suspectAfter = 2
	// NameField names the node in its answer to OPTIONS.
	NameField = "Trim-Node"
)

// phase is how far a node's life has come.
//
//	serving ──Drain──► draining ──Surrender──► surrendering ──Leave──► leaving ──► gone
type phase int32

const (
	serving phase = iota
	// draining takes no new calls.
	draining
	// surrendering is letting go of its calls, and leaving waits for others to take them.
	surrendering
	leaving
	// gone only passes on what still comes to it.
	gone
)

// profile is what a node tells the others with each beat.
type profile struct {
	Listeners  [][]sipstack.Endpoint `json:"listeners"`
	Draining   bool                  `json:"draining,omitempty"`
	Leaving    bool                  `json:"leaving,omitempty"`
	Advertised []advertise.Pair      `json:"advertised,omitempty"`
}

// peer is another node, as this one sees her.
type peer struct {
	state.Member
	profile
	// missed counts our own beats in a row at which hers had stood still. It does
	// not rise while we, or the store, are down.
	missed int
	// isolated says that her lease has run out, but that she answers by SIP. She has
	// only lost the store, and her calls are better off with her.
	isolated bool
	// forgotten says that the store has lost her. She is judged as if her beat stood still.
	forgotten bool
}

func (p peer) expired() bool   { return p.missed >= beatsPerLease }
func (p peer) reachable() bool { return !p.expired() && !p.Leaving }
func (p peer) dead() bool      { return p.Leaving || p.expired() && !p.isolated }

func (p peer) listens(f sipstack.Flow) bool {
	return int(f.Realm) < len(p.Listeners) &&
		slices.ContainsFunc(p.Listeners[f.Realm], func(e sipstack.Endpoint) bool { return e.Addr == f.Local })
}

type lease struct {
	beats   signal
	current atomic.Int32 // a phase
	peers   atomic.Pointer[[]peer]
	// cutOff says that we have not reached the store for a whole lease.
	cutOff atomic.Bool
	// heard has, by name, when a suspect last answered by SIP.
	heard sync.Map

	// tenure counts the times that calls may have been taken from us.
	tenure   atomic.Uint64
	lastBeat atomic.Pointer[time.Time]

	// beating has a token while a beat is under way, and guards count.
	beating chan struct{}
	count   uint64
}

// Tenure changes whenever another node may have taken calls of this one's.
func (n *Node) Tenure() uint64 {
	if n.shared != nil && n.sinceBeat() > n.Lease/2 {
		return n.tenure.Load() + 1 // as the next beat will make it
	}
	return n.tenure.Load()
}

// Leased reports whether the node would know it if it had lost a call.
func (n *Node) Leased() bool {
	return n.shared == nil || n.sinceBeat() < n.Lease && n.Storing() || len(*n.peers.Load()) == 0
}

func (n *Node) sinceBeat() time.Duration { return time.Since(*n.lastBeat.Load()) }

func (n *Node) phase() phase { return phase(n.current.Load()) }

// Name is new with each start.
func (n *Node) Name() string { return n.name }

func (n *Node) join() error {
	ctx, cancel := context.WithTimeout(n.ctx, n.Lease)
	defer cancel()
	if err := n.shared.Listen(ctx, n.name, n.receive); err != nil {
		return err
	}
	if err := n.beat(false); err != nil {
		return err
	}
	n.workers.Go(n.deliver)
	n.workers.Go(n.keepLease)
	n.send("", message{Kind: look})
	return nil
}

func (n *Node) keepLease() {
	tick := time.NewTicker(n.Lease / beatsPerLease)
	defer tick.Stop()
	for {
		timed := false
		select {
		case <-tick.C:
			timed = true
		case <-n.beats:
			if n.phase() == leaving { // each beat would undo our retirement, which makes the others call for one
				continue
			}
		case <-n.ctx.Done():
			return
		}
		if err := n.beat(timed); err != nil {
			n.fail(err)
		}
	}
}

// beat renews the lease, and looks at the others'. Only a timed one counts
// against them.
func (n *Node) beat(timed bool) error {
	n.beating <- struct{}{}
	defer func() { <-n.beating }()
	if n.phase() == gone {
		return nil
	}
	n.count++
	data, _ := json.Marshal(profile{n.Listeners, n.phase() != serving, n.phase() == leaving, n.Advertised.Pairs(advertise.Host)}) // it cannot fail
	var members []state.Member
	doubt := false
	err := n.limited(func(ctx context.Context) (err error) {
		members, doubt, err = n.shared.Beat(ctx, state.Member{Node: n.name, Beat: n.count, Data: data})
		return err
	})
	if err != nil {
		if n.sinceBeat() > n.Lease && !n.cutOff.Swap(true) {
			n.ask(rehoming)
		}
		return err
	}
	// After a gap of our own, the others may be only a moment behind us.
	afresh := n.sinceBeat() > n.Lease/2
	if afresh || doubt {
		n.tenure.Add(1)
	}
	n.lastBeat.Store(new(time.Now()))
	n.cutOff.Store(false)
	if doubt {
		n.ask(rewriting | sweeping)
	}
	if !n.Storing() {
		n.errands.raise()
	}
	n.observe(n.recall(members, doubt), timed, afresh)
	return nil
}

// recall returns the other members, with those whom the store may have lost. Or
// else we would take their calls for ended.
func (n *Node) recall(members []state.Member, doubt bool) (all []peer) {
	for _, m := range members {
		if p := (peer{Member: m}); m.Node != n.name && json.Unmarshal(m.Data, &p.profile) == nil {
			all = append(all, p)
		}
	}
	for _, was := range *n.peers.Load() {
		if _, listed := named(all, was.Node); !listed && (doubt || was.forgotten) && !was.dead() {
			all = append(all, peer{Member: was.Member, profile: was.profile, forgotten: true})
		}
	}
	return all
}

func (n *Node) observe(members []peer, timed, afresh bool) {
	before, now := *n.peers.Load(), []peer(nil)
	for _, p := range members {
		was, known := named(before, p.Node)
		if !known {
			n.Log.Info("node seen", "node", p.Node, "sip", p.Listeners)
		} else if was.Beat == p.Beat && !afresh {
			if p.missed = was.missed; timed {
				p.missed++
			}
		}
		if timed && p.missed >= suspectAfter {
			n.probe(p)
		}
		if heard, ok := n.heard.Load(p.Node); ok {
			p.isolated = p.expired() && time.Since(heard.(time.Time)) < n.Lease/2
		}
		if p.isolated && !was.isolated {
			n.Log.Warn("a node has lost the store but still serves; its calls stay with it", "node", p.Node)
		}
		now = append(now, p)
	}
	n.peers.Store(&now)
	for _, was := range before {
		p, known := named(now, was.Node)
		if was.reachable() && (!known || !p.reachable()) {
			n.ask(rehoming)
		}
		if !known {
			n.heard.Delete(was.Node)
		}
	}
	if slices.ContainsFunc(now, peer.dead) {
		n.ask(adopting)
	}
}

func named(peers []peer, name string) (peer, bool) {
	if i := slices.IndexFunc(peers, func(p peer) bool { return p.Node == name }); i >= 0 {
		return peers[i], true
	}
	return peer{}, false
}

// probe sends OPTIONS to a node. The answer counts only if it has her name, since
// her successor may have her address.
func (n *Node) probe(p peer) {
	if len(p.Listeners) == 0 {
		return
	}
	for _, e := range p.Listeners[0] {
		flow, err := n.stack.FlowTo(e)
		if err != nil || e.Transport == sipstack.TLS { // her certificate need not show her address
			continue
		}
		uri := "sip:" + e.Addr.String()
		d := dialog.Start(header.Address{URI: flow.URI("cluster")}, header.Address{URI: uri}, uri, nil, flow)
		out := n.stack.Request(d.Request(sip.OPTIONS), flow, func(res *sip.Response) {
			if header.Get(res, NameField) == p.Node {
				n.heard.Store(p.Node, time.Now())
			}
		})
		time.AfterFunc(n.Lease/2, out.Abandon)
		return
	}
}
