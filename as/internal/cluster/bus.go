package cluster

import (
	"context"
	"encoding/json"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/state"
)

// outboxSize is how many messages wait for the store, and outboxBytes how much. Any
// message may be lost, as a datagram may, and whoever needs it asks again.
const outboxSize, outboxBytes = 8192, 32 << 20

type bus struct {
	outbox chan state.Message
	queued atomic.Int64 // its bytes
}

// kind says what a message asks of its recipient. One that she does not know, she ignores.
type kind string

const (
	// look: beat now, since the members have changed.
	look kind = "look"
	// merge: take in Entries. reread: take in all that the store has.
	merge  kind = "merge"
	reread kind = "reread"
	// write: send SIP by Flow. pass: take SIP, which came by Flow.
	write kind = "write"
	pass  kind = "pass"
	// ask: answer Question. answer: take the Outcome of a Round of an Inquiry.
	ask    kind = "ask"
	answer kind = "answer"
)

// message is what nodes tell each other.
type message struct {
	Kind kind   `json:"kind"`
	From string `json:"from"`

	Entries []state.Entry `json:"entries,omitempty"`
	Flow    sipstack.Flow `json:"flow,omitzero"`
	SIP     []byte        `json:"sip,omitempty"`

	Inquiry  uint64          `json:"inquiry,omitempty"`
	Round    int             `json:"round,omitempty"`
	Question json.RawMessage `json:"question,omitempty"`
	Outcome  Outcome         `json:"outcome,omitempty"`
}

// send queues a message for a node, or with no name for all. It never blocks.
func (n *Node) send(to string, m message) {
	if n.shared == nil {
		return
	}
	m.From = n.name
	data, _ := json.Marshal(m) // it cannot fail
	size := int64(len(data))
	queued := n.queued.Add(size)
	// Anyone can have a response passed on, so those get half of the room.
	if queued <= outboxBytes && (m.Kind != pass || queued <= outboxBytes/2 && len(n.outbox) < outboxSize/2) {
		select {
		case n.outbox <- state.Message{To: to, Data: data}:
			return
		default:
		}
	}
	n.queued.Add(-size)
	n.failures.Add(1)
}

func (n *Node) deliver() {
	for {
		var batch []state.Message
		select {
		case m := <-n.outbox:
			batch = append(batch, m)
		case <-n.ctx.Done():
			return
		}
		for range min(len(n.outbox), batchSize) {
			batch = append(batch, <-n.outbox)
		}
		if err := n.limited(func(ctx context.Context) error { return n.shared.Send(ctx, batch) }); err != nil {
			n.fail(err)
		}
		for _, m := range batch {
			n.queued.Add(-int64(len(m.Data)))
		}
	}
}

func (n *Node) receive(data []byte) {
	var m message
	if data == nil {
		n.ask(rereading)
	}
	if json.Unmarshal(data, &m) != nil || m.From == n.name {
		return
	}
	switch m.Kind {
	case look:
		n.beats.raise()
	case merge:
		for _, e := range m.Entries {
			n.front.Merge(e)
		}
	case reread:
		n.ask(rereading)
	case write:
		_ = n.stack.WriteFor(m.Flow, m.SIP) // as on the wire, its sender sees only silence
	case pass:
		n.stack.Continue(m.Flow, m.SIP)
	case ask:
		if !n.Leased() { // what it has may be another's by now; the next round asks again
			return
		}
		n.consult(func(reply func(bool)) { n.front.Answer(m.Question, reply) }, func(o Outcome) {
			n.send(m.From, message{Kind: answer, Inquiry: m.Inquiry, Round: m.Round, Outcome: o})
		})
	case answer:
		n.answered(m.Inquiry, reply{m.From, m.Round, m.Outcome})
	}
}

// holder returns the node with a flow's listener. A node that has just been
// restarted is there twice, and the one that beats is preferred.
func (n *Node) holder(f sipstack.Flow) (best peer, ok bool) {
	for _, p := range *n.peers.Load() {
		if p.listens(f) && !p.expired() && (!ok || p.missed < best.missed || best.Leaving) {
			best, ok = p, true
		}
	}
	return best, ok && !n.cutOff.Load()
}

// Reaches implements sipstack.Relay.
func (n *Node) Reaches(f sipstack.Flow) bool {
	p, ok := n.holder(f)
	return ok && p.reachable()
}

// Write implements sipstack.Relay.
func (n *Node) Write(f sipstack.Flow, data []byte) bool {
	p, ok := n.holder(f)
	if ok {
		n.send(p.Node, message{Kind: write, Flow: f, SIP: data})
	}
	return ok
}

// Pass implements sipstack.Relay.
func (n *Node) Pass(node string, f sipstack.Flow, data []byte) {
	if _, known := named(*n.peers.Load(), node); known { // a stranger can put any name in a branch
		n.send(node, message{Kind: pass, Flow: f, SIP: data})
	}
}

// PeerAt reports whether another node listens at an address, and at the port unless that is 0.
func (n *Node) PeerAt(addr netip.Addr, port uint16) bool {
	return addr.IsValid() && slices.ContainsFunc(*n.peers.Load(), func(p peer) bool {
		return slices.ContainsFunc(slices.Concat(p.Listeners...), func(e sipstack.Endpoint) bool {
			return (e.Addr.Addr() == addr || p.public(e.Addr.Addr()) == addr) && (port == 0 || port == e.Addr.Port())
		})
	})
}

// Relay returns what joins a SIP stack to the other nodes', or nil outside a cluster.
func (n *Node) Relay() sipstack.Relay {
	if n.shared == nil {
		return nil
	}
	return n
}
