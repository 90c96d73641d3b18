// Package cluster keeps a server's state in its store, and makes the servers
// that share a store into one.
//
// Each call has one owner, who alone writes its record. Owners hold a lease; when
// one runs out, the other nodes take its calls, each under a higher term. The
// store, the translators and the parties' CSeq all refuse a lower one.
//
// The store is never needed to serve a call that a node already has. While it
// fails, writes are dropped; when it is back, everything is written again.
package cluster

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/state"
)

const (
	// storeTimeout is the longest that a call waits for the store.
	storeTimeout = time.Second
	// recoveryPause keeps a store that fails by turns from being flooded.
	recoveryPause = 2 * time.Second
	// reminder is how often a store that still fails is logged again.
	reminder = time.Minute
)

// Config is what a node needs.
type Config struct {
	// Store is nil for a server that stores nothing, and shared in a cluster.
	Store state.Store
	Log   *slog.Logger
	Lease time.Duration
	// Listeners has those of each realm.
	Listeners [][]sipstack.Endpoint
	// Advertised is nil unless the node is behind a NAT.
	Advertised *advertise.Map
}

// Calls is a server's table of calls.
type Calls interface {
	// Resume goes on with stored calls, and returns those that it cannot read.
	Resume(calls []state.Call, adopted bool) (unreadable []string)
	Holds(id string) bool
	// Yield gives up a call that has a later owner than that of the term.
	Yield(id string, term uint32)
	// StoreAll saves every call again, and returns when it has.
	StoreAll(ctx context.Context)
	// Rehome has the calls stop relying on nodes that are out of reach.
	Rehome()
}

// Front is a server's front door.
type Front interface {
	// Merge takes in a registration from the store or from another node.
	Merge(e state.Entry)
	// Entries calls each for the registrations that were made here.
	Entries(each func(state.Entry))
	// Answer takes another node's question, and replies once.
	Answer(question []byte, reply func(taken bool))
}

// Node is one server's part. It is safe for concurrent use.
type Node struct {
	Config
	name   string
	shared state.Shared // nil outside a cluster

	// Start sets these.
	stack *sipstack.Stack
	calls Calls
	front Front

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	writer
	lease
	chores
	bus
	questions

	healthMu         sync.Mutex
	problem          error
	failed, reminded time.Time

	resumed, yielded, failures, forwarded atomic.Uint64
}

// New returns a node that does nothing until Start.
func New(c Config) *Node {
	n := &Node{Config: c, name: sipstack.NewID()[:8]}
	n.shared, _ = c.Store.(state.Shared)
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.writes, n.beats, n.errands = newSignal(), newSignal(), newSignal()
	n.beating = make(chan struct{}, 1)
	n.outbox = make(chan state.Message, outboxSize)
	n.next, n.endings = newGroup(), make(map[string]state.Call)
	n.open, n.unreadable = make(map[uint64]*inquiry), make(map[string]bool)
	n.peers.Store(new([]peer))
	n.lastBeat.Store(new(time.Now()))
	return n
}

// Start reads the registrations. A server that stands alone also resumes its
// calls before Start returns; a node of a cluster joins the others.
func (n *Node) Start(stack *sipstack.Stack, calls Calls, front Front) error {
	n.stack, n.calls, n.front = stack, calls, front
	if n.Store == nil {
		return nil
	}
	n.workers.Go(n.write)
	if n.shared != nil {
		if err := n.join(); err != nil {
			return err
		}
	}
	if err := errors.Join(n.Store.Entries(n.ctx, front.Merge), n.sweep()); err != nil {
		return err
	}
	n.workers.Go(n.doChores)
	return nil
}

// Stop ends the node's work. Close follows when nothing can save any more.
func (n *Node) Stop() {
	n.stop()
	n.workers.Wait()
}

// Close closes the store.
func (n *Node) Close() error {
	n.Stop()
	if n.Store == nil {
		return nil
	}
	return n.Store.Close()
}

// Shared reports whether the node is part of a cluster.
func (n *Node) Shared() bool { return n.shared != nil }

// Secret is a key that all nodes know, and that outlasts them.
func (n *Node) Secret() []byte {
	if n.Store == nil {
		return []byte(sipstack.NewID() + sipstack.NewID())
	}
	return n.Store.Secret()
}

// limited runs one request to the store.
func (n *Node) limited(request func(ctx context.Context) error) error {
	ctx, cancel := context.WithTimeout(n.ctx, storeTimeout)
	defer cancel()
	return request(ctx)
}

// fail stops all writing until recover.
func (n *Node) fail(err error) {
	if n.ctx.Err() != nil {
		return
	}
	n.failures.Add(1)
	n.healthMu.Lock()
	defer n.healthMu.Unlock()
	if n.problem == nil {
		n.failed = time.Now()
	}
	if n.problem == nil || time.Since(n.reminded) > reminder {
		n.Log.Error("the store fails; calls go on, but would not survive this server", "error", err)
		n.reminded = time.Now()
	}
	n.problem = err
}

func (n *Node) failing() (since time.Time, problem error) {
	n.healthMu.Lock()
	defer n.healthMu.Unlock()
	return n.failed, n.problem
}

// recover tries a store that has failed, and reports whether it works.
func (n *Node) recover() bool {
	since, problem := n.failing()
	if problem == nil || time.Since(n.recovered) < recoveryPause {
		return problem == nil
	}
	if err := n.limited(n.writeEndings); err != nil {
		n.fail(err)
		return false
	}
	n.recovered = time.Now()
	n.healthMu.Lock()
	n.tenure.Add(1) // what calls have checked meanwhile proved nothing
	n.problem = nil
	n.healthMu.Unlock()
	n.Log.Info("the store works again", "after", time.Since(since).Round(time.Millisecond))
	n.ask(rewriting | sweeping)
	return true
}

// Status describes a node and its store.
type Status struct {
	// Store is "folder" or "redis".
	Store string `json:"store"`
	// Problem says why the store fails, if it does.
	Problem string `json:"problem,omitempty"`
	// Node is new with each start. Nodes counts those whose lease holds, this one too.
	Node     string `json:"node"`
	Nodes    int    `json:"nodes"`
	Draining bool   `json:"draining"`

	// Resumed counts the calls taken from the store, and Yielded those lost to another node.
	Resumed       uint64 `json:"calls_resumed"`
	Yielded       uint64 `json:"calls_yielded"`
	StoreFailures uint64 `json:"store_failures"`
	// Forwarded counts the requests that came here and were served by another node.
	Forwarded uint64 `json:"requests_forwarded"`
}

// Status reports on the node.
func (n *Node) Status() Status {
	s := Status{
		Store: "folder", Node: n.name, Nodes: 1, Draining: n.phase() != serving,
		Resumed: n.resumed.Load(), Yielded: n.yielded.Load(), StoreFailures: n.failures.Load(), Forwarded: n.forwarded.Load(),
	}
	if n.shared != nil {
		s.Store = "redis"
	}
	if _, problem := n.failing(); problem != nil {
		s.Problem = problem.Error()
	}
	for _, p := range *n.peers.Load() {
		if p.reachable() {
			s.Nodes++
		}
	}
	return s
}

// signal wakes a worker. Signals that she has not seen yet count as one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
