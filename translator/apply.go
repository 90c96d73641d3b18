package translator

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

// Apply implements Ix.
func (t *table) Apply(ctx context.Context, want Session) (Session, error) {
	if err := ctx.Err(); err != nil {
		return Session{}, err
	}
	p, stopped, err := t.apply(want)
	if err == nil && stopped {
		err = t.kernel.Settle()
	}
	if err != nil {
		return Session{}, fmt.Errorf("session %s: %w", want.ID, err)
	}
	want.Bindings, want.Tunnels = p.bindings, p.tunnels
	return want, nil
}

func (t *table) apply(want Session) (_ *plan, stopped bool, err error) {
	t.applying.Lock()
	defer t.applying.Unlock()
	if t.closed {
		return nil, false, errClosed
	}
	p, err := t.plan(want)
	if err != nil {
		t.note(packet.SessionRefused)
		return nil, false, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	p.old.generation, p.old.addresses = want.Generation, p.addresses
	t.sessions[want.ID] = p.old
	return p, t.commit(p), nil
}

// Release implements Ix.
func (t *table) Release(_ context.Context, id string, generation uint64) error {
	t.applying.Lock()
	defer t.applying.Unlock()
	s, e := t.sessions[id], t.unclaimed[keyOf(id)]
	switch {
	case t.closed:
		return nil
	case s != nil && generation < s.generation, e != nil && generation < e.generation:
		return fmt.Errorf("session %s: %w", id, ErrStale)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.remove(id); e != nil {
		t.claim(e, &session{}, time.Time{})
	}
	if !t.embedded {
		t.released.Bury(id, generation, time.Now())
	}
	return nil
}

func (t *table) remove(id string) {
	if s := t.sessions[id]; s != nil {
		t.commit(&plan{old: s})
		limit.Delete(&t.sessions, id)
	}
}

// commit is the half of a change that cannot fail. It takes the session out of
// the indexes, edits it and puts it back, all between two packets. It reports
// whether a Hold stopped a flow that the kernel was carrying.
func (t *table) commit(p *plan) (stopped bool) {
	s, now := p.old, time.Now()
	var rooms []*room
	for _, b := range s.bindings {
		t.unindex(b)
		rooms = t.expect(b, -1, rooms)
		if !slices.ContainsFunc(p.bindings, func(want Binding) bool { return want.ID == b.id }) {
			t.reset(b)
			t.unrecord(b)
			for i := range b.ends {
				b.ends[i].leases[0].free()
				b.ends[i].leases[1].free()
			}
		}
	}
	for _, l := range p.replaced {
		l.free()
	}
	bindings := make([]*binding, len(p.bindings))
	for n, want := range p.bindings {
		b := s.binding(want.ID)
		if b == nil {
			b = &binding{session: s, id: want.ID}
			b.ends[0].binding, b.ends[1].binding, b.ends[1].index = b, b, 1
		}
		t.update(b, want, p.placed[n], now)
		t.index(b)
		rooms = t.expect(b, +1, rooms)
		bindings[n] = b
	}
	t.bindings += len(bindings) - len(s.bindings)
	s.bindings = bindings
	if p.estate != nil {
		stopped = t.claim(p.estate, s, now) && slices.ContainsFunc(bindings, func(b *binding) bool { return b.ends[0].Hold || b.ends[1].Hold })
	}
	for _, b := range bindings {
		t.reconnect(b, t.instant(now))
	}
	t.rejudge(rooms, now)
	for _, b := range bindings {
		t.record(b)
		stopped = t.refresh(b) || stopped
	}
	t.wake(s)
	return stopped
}

func (t *table) update(b *binding, want Binding, placed [2]placement, now time.Time) {
	// Datagram and RTP differ only by a port. Any other change makes a new stream.
	if b.kind.connects() != want.Kind.connects() || b.kind.connects() && (b.kind != want.Kind || int(b.listener) != want.Listener) {
		t.reset(b)
	}
	b.kind, b.listener = want.Kind, uint8(want.Listener)
	for i := range b.ends {
		e := &b.ends[i]
		e.grew = e.grew || e.Local.Addr().Is4() && want.Ends[i].Local.Addr().Is6()
		b.noted = b.noted && e.leases == placed[i].leases
		e.End, e.leases, e.out = want.Ends[i], placed[i].leases, placed[i].out
		e.restoreLatch()
		t.repath(e, now)
		t.retunnel(e, placed[i], now)
		t.settleHold(e)
	}
}

// reset makes a binding that is out of the indexes forget its traffic.
func (t *table) reset(b *binding) {
	for i := range b.ends {
		b.ends[i].paths = nil
		t.closeTunnel(&b.ends[i])
		t.discard(&b.ends[i], packet.Released)
	}
	for _, c := range b.conns {
		t.disconnect(c)
	}
	t.forget(b, &b.cache)
}
