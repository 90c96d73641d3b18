package pool

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/translator/remote"
)

// beats is the number of heartbeats in Config.Timeout.
const beats = 5

// member is an Entry in use. Remote.mu guards all but the Entry and the channels.
//
//	      answers a heartbeat, with a pool that fits
//	down ───────────────────────────────────────────► up
//	     ◄───────────────────────────────────────────
//	      silent for Timeout, or its connection breaks
type member struct {
	Entry
	// life lasts while it is up, and end ends it.
	life context.Context
	end  context.CancelFunc
	// since is when it last went up or down, and reason why it is down.
	since  time.Time
	reason string
	missed int // beats since it was last heard

	health remote.Health
	// realms has our number for each of its realms.
	realms []uint8
	load   load
	// refilling is until when sessions that it has lost are claiming their ports.
	refilling time.Time
	status    translator.Status // the last that it gave

	// owed has the generation of each session that it has yet to be told to free.
	owed     map[string]uint64
	renewDue bool
	chores   chan struct{}
	// checking lets one heartbeat out at a time, so that the answers stay in order.
	checking chan struct{}
}

// load is a member's number of sessions: what it has said, and ours since.
type load struct {
	sessions int
	// begun and done count our requests for new sessions, and doubted the
	// heartbeats in a row that one of them overlapped.
	begun, done, doubted int
}

// heard takes a heartbeat's count, unless that may miss a session which was on its
// way. Under steady traffic it takes one in a while all the same.
func (l *load) heard(sessions int, asked load) {
	if l.doubted++; l.begun == asked.done || l.doubted > beats {
		l.sessions, l.doubted = sessions, 0
	}
}

func (m *member) up() bool { return m.life != nil }

func (m *member) admits() bool { return m.up() && !m.health.Draining }

func (m *member) holds(a netip.Addr) bool {
	return slices.ContainsFunc(m.health.Realms, func(pool []netip.Prefix) bool {
		return slices.ContainsFunc(pool, func(p netip.Prefix) bool { return p.Contains(a) })
	})
}

// link is a member for as long as it stays up. It needs no lock.
type link struct {
	*member
	life   context.Context
	since  time.Time
	realms []uint8
	site   netip.Addr
}

func (m *member) link() link { return link{m, m.life, m.since, m.realms, m.health.Realms[0][0].Addr()} }

// ask makes a request that ends, with ErrUnreachable, when the member goes down.
func (r *Remote) ask(ctx context.Context, l link, request func(context.Context) error) error {
	bound, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.life, cancel)()
	err := request(bound)
	answered := !errors.Is(err, remote.ErrNoAnswer)
	r.mu.Lock()
	defer r.mu.Unlock()
	if answered {
		l.missed = 0 // a heartbeat may be queued behind many such requests
		return err
	}
	if ctx.Err() == nil && l.member.life == l.life {
		r.down(l.member, err)
	}
	return fmt.Errorf("%w: %s: %w", ErrUnreachable, l.Name, err)
}

// every runs f once in each beat, or as often as it can, until Close.
func (r *Remote) every(f func()) {
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-time.After(r.Timeout / beats):
			f()
		}
	}
}

// count measures silence in beats of our own, and not by the clock, so that a
// pause of this process is not blamed on the member.
func (r *Remote) count(m *member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if m.missed++; m.missed >= beats && m.up() {
		r.down(m, fmt.Errorf("silent for %v", r.Timeout))
	}
}

// check sends a heartbeat.
func (r *Remote) check(m *member) {
	m.checking <- struct{}{}
	defer func() { <-m.checking }()
	ctx, cancel := context.WithTimeout(r.ctx, max(hiccup, r.Timeout))
	defer cancel()
	r.mu.RLock()
	asked := m.load
	r.mu.RUnlock()
	health, err := m.Health(ctx)
	r.mu.Lock()
	defer r.mu.Unlock()
	var realms []uint8
	if err == nil {
		realms, err = r.fit(m, health)
	}
	if err != nil {
		r.down(m, err)
		return
	}
	before := m.health
	if m.up() && health.Instance != before.Instance {
		m.end()
		m.life = nil
	}
	m.health, m.realms, m.missed = health, realms, 0
	m.load.heard(health.Sessions, asked)
	switch {
	case !m.up():
		m.life, m.end = context.WithCancel(r.ctx)
		m.since, m.reason, m.renewDue = time.Now(), "", true
		m.nudge()
		r.Log.Info("translator is up", "translator", m.Name, "sessions", health.Sessions, "draining", health.Draining)
		r.announce()
	case health.Draining != before.Draining:
		r.Log.Info("translator is draining", "translator", m.Name, "on", health.Draining)
		r.announce()
	}
}

func (r *Remote) down(m *member, why error) {
	if r.ctx.Err() != nil {
		return
	}
	if m.up() || m.reason == "" {
		r.Log.Error("translator is down", "translator", m.Name, "reason", why)
	}
	if m.reason = why.Error(); m.up() {
		m.end()
		m.life, m.since = nil, time.Now()
		if len(r.holders(m.link().site)) > 0 {
			for _, s := range r.sessions { // a twin lacks what was learned from packets
				s.missing = s.missing || m.holds(s.site)
			}
		}
		r.announce()
	}
}

// announce wakes all whom the change of a member may concern.
func (r *Remote) announce() {
	close(r.changed)
	r.changed = make(chan struct{})
	for id, s := range r.sessions {
		if r.standing(s) != (Standing{}) {
			r.Wake(id)
		}
	}
}

// fit finds which of our realms each of a member's is. Its addresses must be known
// to us beforehand, or media could be aimed at them while it is down.
func (r *Remote) fit(m *member, h remote.Health) (realms []uint8, _ error) {
	if m.up() && h.Instance == m.health.Instance {
		return m.realms, nil
	}
	for _, pool := range h.Realms {
		n := slices.IndexFunc(r.Realms, func(ours []netip.Prefix) bool { return covers(ours, pool) })
		if n < 0 || slices.Contains(realms, uint8(n)) {
			return nil, fmt.Errorf("its pool %v does not lie within translator.pool, or within one realm.pool of its own", pool)
		}
		realms = append(realms, uint8(n))
	}
	its := slices.Concat(h.Realms...)
	for _, other := range r.members {
		theirs := slices.Concat(other.health.Realms...)
		overlap := slices.ContainsFunc(its, func(p netip.Prefix) bool { return slices.ContainsFunc(theirs, p.Overlaps) })
		if other != m && other.up() && overlap && (!covers(its, theirs) || !covers(theirs, its)) {
			return nil, fmt.Errorf("its pool overlaps that of %s; a standby needs the very same", other.Name)
		}
		if other != m && other.up() {
			if err := agree(m, other, overlap); err != nil {
				return nil, err
			}
		}
	}
	return realms, r.advertise(m, h, realms)
}

func covers(outer, inner []netip.Prefix) bool {
	return !slices.ContainsFunc(inner, func(p netip.Prefix) bool {
		return !slices.ContainsFunc(outer, func(o netip.Prefix) bool { return o.Bits() <= p.Bits() && o.Contains(p.Addr()) })
	})
}
