package translator

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/trimplus/trimplus/buffer"
	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/translator/internal/fastpath"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

const (
	defaultGrace = 2 * time.Second
	// sweepInterval is how late an expiry may be.
	sweepInterval = time.Second
)

var errClosed = errors.New("translator is closed")

// table is what a Gateway and a Device have in common: the bindings, and all
// that happens to a packet between reading and writing it. It implements Ix.
type table struct {
	sides    [2]side
	realms   []realm // of a Gateway
	engine   *packet.Engine
	kernel   *fastpath.Path // nil without eBPF
	literal  bool           // follow TS 29.162 to the letter
	embedded bool
	grace    time.Duration
	epoch    time.Time
	log      *slog.Logger

	// applying lets one change at a time reserve what it needs, while packets flow.
	applying sync.Mutex

	// mu is held for reading from the lookup of a packet until it is sent. So
	// whoever holds it for writing knows that no packet is half way.
	mu         sync.RWMutex
	closed     bool                // written under applying too
	sessions   map[string]*session // written under applying too
	released   limit.Tombstones
	unclaimed  map[uint64]*estate             // by key; written under applying too
	inherited  map[packet.Tuple]*packet.Route // their flows
	remembered remembered
	bindings   int
	fixed      map[socket]*end
	listeners  map[listenerKey]*listeners
	rooms      map[socket]*room
	tunnels    map[uint64]*tunnel
	connected  map[*binding]struct{} // those with connections
	conns      int
	draining   map[*end]struct{}
	waiters    map[*session]chan struct{}

	// queueing guards the buffers, their queues and the tunnels' records among the readers of mu.
	queueing sync.Mutex
	held     *buffer.Buffer[queued]
	waiting  *buffer.Buffer[stranger]

	// caching guards each cache likewise.
	caching sync.Mutex

	packets, bytes atomic.Uint64

	checks   *limit.Keyed[netip.Prefix] // that a Gateway answers
	carriers carriers
	// claimAnswered, if set, hears what becomes of a Device's claims.
	claimAnswered func(Claim)

	posts            []*post
	abandoned        atomic.Int32 // workers that were dismissed and are still stuck
	alarmRate        *rate.Limiter
	alarms, warnings herald

	wakePacer chan struct{}
	done      chan struct{} // closed by shut
	workers   sync.WaitGroup
}

// side is the part of the world that one end of every binding faces.
type side struct {
	// realm keeps the applications' addresses apart from the network's.
	realm uint8
	// roams says that ports are the same at every address, old or new.
	roams bool
	// locate settles the address of a Local, and says where its ports come from:
	// nil if they need no reserving. A session is about to need so many ports.
	locate func(want netip.Addr, chosen *[2]netip.Addr, ports int) (netip.Addr, portSpace, error)
	// outlet returns the way to the party, or nil if there is none for now.
	outlet func(End) (*outlet, error)
	// clientPorts, if set, gives each connection to a listener a port of its own.
	clientPorts portSpace
	// tunnelPort, if set, returns the port at which all tunnels receive.
	tunnelPort func() (uint16, error)
	// stray, if set, is offered the packets that no binding wants.
	stray func(*packet.View) (taken bool)
}

type session struct {
	key        uint64 // of its ID
	generation uint64
	addresses  [2]netip.Addr // from the pool, by version
	bindings   []*binding
	tap        *tap // nil unless it is being captured
}

type binding struct {
	session  *session
	id       int
	kind     Kind
	listener uint8
	// written says that the kernel has a note of the ends' leases, and noted that it is true.
	written, noted bool
	ends           [2]end
	conns          map[uint16]*connection // by the client's port
	cache          cache
	// fullUntil spares a binding at its limit a search for each new packet.
	fullUntil instant
}

// end is an End in force. Its queue and counters are of packets bound for it.
//
//	       Hold            Hold cleared             queue empty
//	live ───────► held ◄──────────────► draining ───────────────► live
//
// It is live when queue is nil.
type end struct {
	End
	binding *binding
	index   uint8
	// grew is set once the party has moved from IPv4 to IPv6.
	grew bool
	// recorded says that the kernel may have notes about this end.
	recorded bool
	leases   [2]lease
	out      *outlet
	paths    []path
	latch    *latch
	tunnel   *tunnel
	queue    *buffer.Queue[queued]

	packets, bytes, dropped, buffered atomic.Uint64
}

func (e *end) peer() *end { return &e.binding.ends[1-e.index] }

func (e *end) listens() bool { return e.binding.kind.connects() && e.index == e.binding.listener }

func (e *end) isClient() bool { return e.binding.kind.connects() && e.index != e.binding.listener }

// connects reports whether a stream is made of connections to a listener.
func (k Kind) connects() bool { return k == TCP || k == UDP }

func (k Kind) proto() packet.Proto {
	if k == TCP {
		return packet.TCP
	}
	return packet.UDP
}

// width is the number of ports that an end takes.
func (k Kind) width() int {
	if k == RTP {
		return 2
	}
	return 1
}

// instant is a time in 8 bytes: monotonic, and counted from the table's start.
type instant time.Duration

func (t *table) instant(at time.Time) instant { return instant(at.Sub(t.epoch)) }

func newTable(rules packet.Config, grace time.Duration, limits buffer.Limits, log *slog.Logger) (*table, error) {
	if grace < 0 || limits.Total < 0 || limits.Flow < 0 || limits.MaxAge < 0 {
		return nil, errors.New("the grace period and the buffer's limits cannot be negative")
	}
	t := &table{
		epoch:     time.Now(),
		literal:   rules.Rules == packet.TS29162,
		grace:     cmp.Or(grace, defaultGrace),
		log:       cmp.Or(log, slog.New(slog.DiscardHandler)),
		sessions:  map[string]*session{},
		unclaimed: map[uint64]*estate{},
		inherited: map[packet.Tuple]*packet.Route{},
		checks:    limit.NewKeyed[netip.Prefix](checkRate, checkRate),
		alarmRate: rate.NewLimiter(rate.Every(time.Second), 1),
		fixed:     map[socket]*end{},
		listeners: map[listenerKey]*listeners{},
		rooms:     map[socket]*room{},
		tunnels:   map[uint64]*tunnel{},
		connected: map[*binding]struct{}{},
		draining:  map[*end]struct{}{},
		waiters:   map[*session]chan struct{}{},
		wakePacer: make(chan struct{}, 1),
		done:      make(chan struct{}),
	}
	rules.Seed = rand.Uint64()
	rules.OnZeroChecksum = func(flow packet.Tuple) {
		t.warnings.say(func() {
			t.log.Warn("dropped a fragmented UDP datagram that has no checksum", "from", flow.Src, "to", flow.Dst)
		})
	}
	t.engine = packet.New(rules)
	t.held = buffer.New(limits, t.evicted)
	t.waiting = buffer.New(roomLimits, func(_ stranger, why buffer.Reason) { t.drop(nil, evictions[why]) })
	return t, nil
}

// start begins the work that no packet drives.
func (t *table) start() {
	t.workers.Go(t.keepPace)
	t.every(sweepInterval, t.sweep)
}

// every runs f at intervals until the table is shut.
func (t *table) every(interval time.Duration, f func(now time.Time)) {
	t.workers.Go(func() {
		tick := time.NewTicker(interval)
		defer tick.Stop()
		for {
			select {
			case <-t.done:
				return
			case <-tick.C:
				f(time.Now())
			}
		}
	})
}

func (t *table) sweep(now time.Time) {
	t.engine.Expire(now)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.released.Expire(now)
	t.held.Expire(now)
	t.waiting.Expire(now)
	for s := range t.waiters {
		t.wake(s)
	}
	t.expireConnections(t.instant(now))
}

// shut frees every session, calls interrupt to end the readers, and waits for
// all goroutines. It reports false if the table was shut before. The caller holds applying.
func (t *table) shut(interrupt func()) bool {
	if t.closed {
		return false
	}
	t.mu.Lock()
	t.closed = true
	for id := range t.sessions {
		t.remove(id)
	}
	t.mu.Unlock()
	close(t.done)
	interrupt()
	t.workers.Wait()
	return true
}

// drop counts a lost packet, also against its binding if it came from a known end.
func (t *table) drop(from *end, why packet.Reason) {
	t.engine.Counters.Drops[why].Add(1)
	if from != nil {
		from.peer().dropped.Add(1)
	}
}

func (t *table) note(event packet.Event) { t.engine.Counters.Events[event].Add(1) }

// Counters implements Ix. An unknown session has none.
func (t *table) Counters(_ context.Context, id string) ([]Counters, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	s := t.sessions[id]
	if s == nil {
		return nil, nil
	}
	all := make([]Counters, len(s.bindings))
	for n, b := range s.bindings {
		c := &all[n]
		c.ID = b.id
		for i := range b.ends {
			e := &b.ends[i]
			c.Packets[i], c.Bytes[i], c.Dropped[i] = e.packets.Load(), e.bytes.Load(), e.dropped.Load()
			c.Queued[i], c.Buffered[i] = uint64(t.backlog(e)), e.buffered.Load()
		}
		for cache := range b.caches {
			t.addCarried(c, cache)
		}
	}
	return all, nil
}

func (t *table) status() Status {
	s := Status{
		Datapath: DatapathTUN.String(), Packets: t.packets.Load(), Bytes: t.bytes.Load(),
		Drops: map[string]uint64{}, Events: map[string]uint64{},
	}
	for why := range packet.NumReasons {
		if n := t.engine.Counters.Drops[why].Load(); n > 0 {
			s.Drops[why.String()] = n
		}
	}
	for event := range packet.NumEvents {
		if n := t.engine.Counters.Events[event].Load(); n > 0 {
			s.Events[event.String()] = n
		}
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	t.queueing.Lock()
	defer t.queueing.Unlock()
	s.Sessions, s.Bindings, s.Connections = len(t.sessions), t.bindings, t.conns
	s.Unclaimed = len(t.unclaimed)
	s.QueuedBytes = t.held.Bytes() + t.waiting.Bytes()
	return s
}
