package remote

import (
	"context"
	"fmt"
	"hash/maphash"
	"iter"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/internal/standin"
	"github.com/trimplus/trimplus/translator"
)

const (
	// busyOrphan ends an orphan that still carries packets. Until then its parties
	// are taken to be talking, whatever has become of their server.
	busyOrphan = 12 * time.Hour
	maxID      = 128
	tunnelPort = 3478
)

// gateway is what a service needs of a translator.Gateway.
type gateway interface {
	translator.Ix
	Probe(ctx context.Context, from netip.Addr, to netip.AddrPort, key string) error
	Capture(ctx context.Context, id string) (iter.Seq[translator.Captured], error)
}

// serviceConfig sets up a service. Every field but Unclaimed is required.
type serviceConfig struct {
	Realms [][]netip.Prefix
	Host   func() []netip.Addr
	Orphan time.Duration
	// Unclaimed frees what the gateway has adopted, and no server has asked for since.
	Unclaimed interface {
		ReleaseSilent() int
		ReleaseUnclaimed() int
	}
	Log *slog.Logger
}

// service is the far end of a Client, and has the same methods. To a gateway it
// adds what sharing it over a network takes: health, draining, and the freeing
// of orphans. It serves any number of servers, and does not tell them apart.
type service struct {
	gateway
	config   serviceConfig
	instance uint64
	draining atomic.Bool
	orphans  atomic.Uint64
	stop     func()

	// turns keep a session's lease in step with the gateway, while a slow request
	// holds up few others.
	turns [256]sync.Mutex
	seed  maphash.Seed

	mu     sync.Mutex
	leases map[string]lease
}

// lease is what keeps a session alive.
type lease struct {
	generation uint64
	renewed    time.Time
	// packets is the session's count, and active when that last rose. Both are
	// looked at only once renewals have stopped.
	packets uint64
	active  time.Time
}

// newService starts a service. Closing it leaves the gateway open.
func newService(g gateway, c serviceConfig) *service {
	s := &service{gateway: g, config: c, instance: rand.Uint64(), seed: maphash.MakeSeed(), leases: map[string]lease{}}
	ctx, cancel := context.WithCancel(context.Background())
	var sweeper sync.WaitGroup
	sweeper.Go(func() { s.sweep(ctx) })
	s.stop = func() { cancel(); sweeper.Wait() }
	return s
}

func init() {
	standin.ServeIx = func(model any, pool []netip.Prefix, host netip.Addr, orphan time.Duration, log *slog.Logger) any {
		return newService(model.(gateway), serviceConfig{
			Realms: [][]netip.Prefix{pool}, Host: func() []netip.Addr { return []netip.Addr{host} }, Orphan: orphan, Log: log,
		})
	}
}

// Close stops the freeing of orphans.
func (s *service) Close() error {
	s.stop()
	return nil
}

func (s *service) turn(id string) (done func()) {
	turn := &s.turns[maphash.String(s.seed, id)%uint64(len(s.turns))]
	turn.Lock()
	return turn.Unlock
}

func (s *service) lease(id string) (lease, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l, ok := s.leases[id]
	return l, ok
}

// Apply is that of translator.Ix, with an intent.
func (s *service) Apply(ctx context.Context, want translator.Session, intent Intent) (translator.Session, error) {
	if err := s.vet(want); err != nil {
		return translator.Session{}, err
	}
	defer s.turn(want.ID)()
	if _, known := s.lease(want.ID); !known && intent == Change {
		return translator.Session{}, ErrMissing
	} else if !known && intent == Create && s.draining.Load() {
		return translator.Session{}, ErrDraining
	}
	granted, err := s.gateway.Apply(ctx, want)
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.leases[want.ID] = lease{generation: want.Generation, renewed: time.Now()}
	}
	return granted, err
}

// vet keeps media off this machine. A server does so too, but may have taken a
// description before it had heard of us.
func (s *service) vet(want translator.Session) error {
	if want.ID == "" || len(want.ID) > maxID {
		return fmt.Errorf("a session's id must have 1 to %d bytes", maxID)
	}
	var targets, ways []netip.AddrPort
	for _, b := range want.Bindings {
		targets = append(targets, b.Ends[0].Remote, b.Ends[0].RTCP, b.Ends[1].Remote, b.Ends[1].RTCP)
	}
	for _, t := range want.Tunnels {
		for _, w := range t.Ways {
			ways = append(ways, w.Remote)
		}
	}
	// A call may pass here twice. Where the pool is this machine's address, the gateway
	// keeps streams from the machine's own ports, but lets frames reach them.
	pools := slices.Concat(s.config.Realms...)
	inPool := func(a netip.AddrPort) bool {
		return slices.ContainsFunc(pools, func(p netip.Prefix) bool { return p.Contains(a.Addr().Unmap()) })
	}
	targets = slices.DeleteFunc(targets, inPool)
	ways = slices.DeleteFunc(ways, func(a netip.AddrPort) bool { return inPool(a) && a.Port() == tunnelPort })
	return s.refuseOwn(append(targets, ways...)...)
}

func (s *service) refuseOwn(targets ...netip.AddrPort) error {
	own := s.config.Host()
	for _, target := range targets {
		if a := target.Addr().Unmap(); a.IsLoopback() || slices.Contains(own, a) {
			return fmt.Errorf("media may not be sent to %v, the translator's own machine", a)
		}
	}
	return nil
}

// Probe is that of translator.Gateway.
func (s *service) Probe(ctx context.Context, from netip.Addr, to netip.AddrPort, key string) error {
	if err := s.refuseOwn(to); err != nil {
		return err
	}
	return s.gateway.Probe(ctx, from, to, key)
}

// Release is that of translator.Ix.
func (s *service) Release(ctx context.Context, id string, generation uint64) error {
	defer s.turn(id)()
	return s.release(ctx, id, generation)
}

func (s *service) release(ctx context.Context, id string, generation uint64) error {
	err := s.gateway.Release(ctx, id, generation)
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		limit.Delete(&s.leases, id)
	}
	return err
}

// Renew is that of Client.
func (s *service) Renew(_ context.Context, sessions []Version) (missing []string, _ error) {
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range sessions {
		l, known := s.leases[v.ID]
		if known {
			s.leases[v.ID] = lease{generation: l.generation, renewed: now}
		}
		if !known || l.generation < v.Generation {
			missing = append(missing, v.ID)
		}
	}
	return missing, nil
}

// Health answers a heartbeat.
func (s *service) Health(ctx context.Context) (Health, error) {
	// A gateway that is stuck does not get through this, and so counts as dead.
	if _, err := s.Counters(ctx, ""); err != nil {
		return Health{}, err
	}
	h := Health{Instance: s.instance, Realms: s.config.Realms, Host: s.config.Host(), Draining: s.draining.Load(), Orphan: s.config.Orphan}
	s.mu.Lock()
	defer s.mu.Unlock()
	h.Sessions = len(s.leases)
	return h, nil
}

// Drain is that of Client.
func (s *service) Drain(_ context.Context, on bool) error {
	if s.draining.Swap(on) != on {
		s.config.Log.Info("draining", "on", on)
	}
	return nil
}

func (s *service) sweep(ctx context.Context) {
	tick := time.NewTicker(s.config.Orphan / 4)
	defer tick.Stop()
	for start, turn := time.Now(), 1; ; turn++ {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		s.mu.Lock()
		leases := maps.Clone(s.leases)
		s.mu.Unlock()
		freed := 0
		switch adopted := s.config.Unclaimed; {
		case adopted == nil || turn%4 != 0:
		case time.Since(start) >= busyOrphan:
			freed = adopted.ReleaseUnclaimed()
		default:
			freed = adopted.ReleaseSilent()
		}
		for id, l := range leases {
			if time.Since(l.renewed) >= s.config.Orphan/2 && s.reap(ctx, id) {
				freed++
			}
		}
		if s.orphans.Add(uint64(freed)); freed > 0 {
			s.config.Log.Warn("freed sessions that no server has renewed", "sessions", freed)
		}
	}
}

// reap frees a session if it is an orphan, and has gone quiet.
func (s *service) reap(ctx context.Context, id string) (freed bool) {
	defer s.turn(id)()
	counters, _ := s.Counters(ctx, id) // none read as silence
	var packets uint64
	for _, c := range counters {
		packets += c.Packets[0] + c.Packets[1]
	}
	s.mu.Lock()
	l, known := s.leases[id]
	if known && packets != l.packets {
		l.packets, l.active = packets, time.Now()
		s.leases[id] = l
	}
	s.mu.Unlock()
	alone, quiet := time.Since(l.renewed), time.Since(l.active) >= s.config.Orphan
	return known && alone >= s.config.Orphan && (quiet || alone >= busyOrphan) && s.release(ctx, id, l.generation) == nil
}
