package pool

import (
	"context"
	"iter"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/translator/remote"
)

const (
	// hiccup is how long a translator that has fallen silent is waited for, by a
	// request that has no other to turn to. It may be busy, or restarting.
	hiccup = 2 * time.Second
	// drainPace is a drain's time for each call, so that it makes no storm of offers.
	drainPace = time.Millisecond
)

// Member is a remote translator: a remote.Client, or in a simulation a model. A
// request that gets no answer fails with remote.ErrNoAnswer.
type Member interface {
	Apply(ctx context.Context, s translator.Session, intent remote.Intent) (translator.Session, error)
	Release(ctx context.Context, id string, generation uint64) error
	Renew(ctx context.Context, sessions []remote.Version) (missing []string, err error)
	Drained(ctx context.Context, id string) error
	Counters(ctx context.Context, id string) ([]translator.Counters, error)
	Probe(ctx context.Context, from netip.Addr, to netip.AddrPort, key string) error
	Capture(ctx context.Context, id string) (iter.Seq[translator.Captured], error)
	Health(ctx context.Context) (remote.Health, error)
	Status(ctx context.Context) (translator.Status, error)
	Drain(ctx context.Context, on bool) error
}

// Entry is a Member as the operator named it.
type Entry struct {
	Name, Address string
	// Advertise is how the outside knows its pool, if that is behind a NAT.
	Advertise []netip.Addr
	Member
}

// Config sets up a Remote.
type Config struct {
	Members []Entry
	// Realms has, for each realm, prefixes that cover the members' pools.
	Realms [][]netip.Prefix
	// Advertised is told the pool of each member that has Advertise.
	Advertised *advertise.Map
	// Timeout is the silence after which a member is down.
	Timeout time.Duration
	// Wake is called, and must not block, when a session's Standing has worsened
	// or a translator that could help has come up.
	Wake func(id string)
	Log  *slog.Logger
}

// Remote is a Pool of remote translators, and their joint Ix.
//
// Members with the same pool are twins. Each session is kept on all of them, with
// the same ports, so the network may route the pool to whichever is alive.
type Remote struct {
	Config
	members []*member
	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu       sync.RWMutex
	sessions map[string]*session
	opened   time.Time
	// changed is closed, and replaced, when a member has.
	changed chan struct{}
}

var _ Pool = (*Remote)(nil)

type session struct {
	// site is an address of the pool that it is in, once it has been granted.
	site       netip.Addr
	generation uint64
	missing    bool
	// on has every member that may have it: the site's, and those it is leaving.
	on []*member
}

// Open starts watching the members. It returns once each has answered or failed
// to, so that the first calls find them.
func Open(c Config) *Remote {
	r := &Remote{Config: c, sessions: map[string]*session{}, opened: time.Now(), changed: make(chan struct{})}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	for _, e := range c.Members {
		r.reserve(e)
		r.members = append(r.members, &member{Entry: e, since: r.opened, owed: map[string]uint64{}, chores: make(chan struct{}, 1), checking: make(chan struct{}, 1)})
	}
	var first sync.WaitGroup
	for _, m := range r.members {
		first.Go(func() { r.check(m) })
	}
	first.Wait()
	for _, m := range r.members {
		r.workers.Go(func() { r.every(func() { r.check(m) }) })
		r.workers.Go(func() { r.every(func() { r.count(m) }) })
		r.workers.Go(func() { r.tend(m) })
	}
	return r
}

// Close leaves the sessions where they are.
func (r *Remote) Close() error {
	r.cancel()
	r.workers.Wait()
	return nil
}

// holders returns the members that are up and have an address in their pool. The
// one that has been up longest, and so has missed nothing, comes first.
func (r *Remote) holders(site netip.Addr) (links []link) {
	for _, m := range r.members {
		if m.up() && m.holds(site) {
			links = append(links, m.link())
		}
	}
	slices.SortStableFunc(links, func(a, b link) int { return a.since.Compare(b.since) })
	return links
}

// homes returns the holders of a session's site, and whether it has one.
func (r *Remote) homes(id string) (links []link, placed bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if s := r.sessions[id]; s != nil && s.site.IsValid() {
		return r.holders(s.site), true
	}
	return nil, false
}

// Standing implements Pool.
func (r *Remote) Standing(id string) Standing {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.standing(r.sessions[id])
}

func (r *Remote) standing(s *session) Standing {
	if s == nil || !s.site.IsValid() {
		return Standing{}
	}
	st := Standing{Down: r.opened, Missing: s.missing}
	for _, m := range r.members {
		switch {
		case !m.holds(s.site):
		case m.up() && !m.health.Draining:
			return Standing{Missing: s.missing}
		case m.up():
			st.Down, st.Draining = time.Time{}, time.Duration(m.health.Sessions+1)*drainPace
		case st.Draining == 0 && m.since.After(st.Down):
			st.Down = m.since
		}
	}
	return st
}

// Await implements Pool.
func (r *Remote) Await(ctx context.Context, id string) bool {
	for {
		var latest time.Time
		r.mu.RLock()
		s, changed, back := r.sessions[id], r.changed, false
		for _, m := range r.members {
			placed := s != nil && s.site.IsValid()
			if placed && !m.holds(s.site) || !placed && m.health.Draining {
				continue
			}
			if back = back || m.up(); m.since.After(latest) {
				latest = m.since
			}
		}
		r.mu.RUnlock()
		if back || time.Since(latest) >= hiccup {
			return back
		}
		select {
		case <-changed:
		case <-time.After(hiccup - time.Since(latest)):
		case <-ctx.Done():
			return false
		}
	}
}

// Leave implements Pool.
func (r *Remote) Leave(id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.sessions[id]; s != nil {
		s.on = slices.DeleteFunc(s.on, func(m *member) bool {
			former := !m.holds(s.site)
			if former {
				m.owe(id, s.generation)
			}
			return former
		})
	}
}

// Forget implements Pool.
func (r *Remote) Forget(id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	limit.Delete(&r.sessions, id)
}

// Private implements Pool.
func (*Remote) Private() bool { return false }

// Home implements Pool.
func (r *Remote) Home(id string) string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	s := r.sessions[id]
	if s == nil {
		return ""
	}
	if up := r.holders(s.site); len(up) > 0 {
		return up[0].Name
	}
	if i := slices.IndexFunc(r.members, func(m *member) bool { return m.holds(s.site) }); i >= 0 {
		return r.members[i].Name
	}
	return ""
}

// Admits implements Pool.
func (r *Remote) Admits() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.ContainsFunc(r.members, (*member).admits)
}

// OnHost reports whether an address is that of a translator's machine.
func (r *Remote) OnHost(a netip.Addr) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.ContainsFunc(r.members, func(m *member) bool { return slices.Contains(m.health.Host, a) })
}

// SharesHost reports whether some translator's pool has an address of its own machine.
func (r *Remote) SharesHost() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.ContainsFunc(r.members, func(m *member) bool {
		return slices.ContainsFunc(slices.Concat(m.health.Realms...), func(p netip.Prefix) bool { return slices.ContainsFunc(m.health.Host, p.Contains) })
	})
}
