package translator

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/trimplus/trimplus/buffer"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

const (
	// paceTick is the shortest sleep of the pacer.
	paceTick = time.Millisecond
	// paceTurn is the most packets that one flow sends before the next has a turn.
	paceTurn = 64
)

var evictions = [...]packet.Reason{
	buffer.FlowFull:  packet.BufferFull,
	buffer.TotalFull: packet.BufferBudget,
	buffer.TooOld:    packet.BufferExpired,
}

// queued is a packet as it arrived. Where it goes is decided when it leaves.
type queued struct {
	packet packet.Packet
	match
}

// holds reports whether packets for the party must wait. Half way through a
// move, Local and Remote may not fit each other, and then too they do.
func (e *end) holds() bool {
	held := e.Hold && (e.tunnel == nil || !e.tunnel.freed)
	if e.wraps() {
		return held || e.tunnel.via.out == nil
	}
	return held || e.named() && !e.reaches(e.Remote.Addr())
}

// settleHold brings an end's queue in line with its Hold.
func (t *table) settleHold(e *end) {
	switch {
	case e.Mute && !e.Hold: // nothing is kept for a party who is to get nothing
		if e.tunnel != nil {
			t.rewind(e.tunnel)
		}
		t.discard(e, packet.Muted)
	case e.holds():
		t.divert(e)
		e.queue.Pause()
		delete(t.draining, e)
	case e.queue != nil && e.queue.Len() == 0:
		t.discard(e, packet.Released)
	case e.queue != nil:
		t.release(e)
	}
}

// divert sends the packets for e through its queue.
func (t *table) divert(e *end) {
	if e.queue == nil {
		e.queue = t.held.NewQueue(e.Owner, e.Weight)
	}
}

// release hands e to the pacer.
func (t *table) release(e *end) {
	t.draining[e] = struct{}{}
	select {
	case t.wakePacer <- struct{}{}:
	default:
	}
}

// discard makes an end live, and drops what is in its queue.
func (t *table) discard(e *end, why packet.Reason) {
	if e.queue == nil {
		return
	}
	for _, q := range e.queue.Drain() {
		t.drop(q.from, why)
	}
	e.queue = nil
	delete(t.draining, e)
}

func (t *table) enqueue(q queued, arrived time.Time) {
	t.queueing.Lock()
	defer t.queueing.Unlock()
	q.from.peer().buffered.Add(1)
	q.from.peer().queue.Push(arrived, q, len(q.packet.Bytes()))
}

func (t *table) backlog(e *end) int {
	if e.queue == nil {
		return 0
	}
	t.queueing.Lock()
	defer t.queueing.Unlock()
	return e.queue.Len()
}

// amongQueues runs f under the lock of the queues, which a panic must not keep.
func (t *table) amongQueues(f func()) {
	t.queueing.Lock()
	defer t.queueing.Unlock()
	f()
}

// keepPace runs the pacer, and another if a packet makes it panic.
func (t *table) keepPace() {
	f := forwarder{table: t}
	defer func() {
		if cause := recover(); cause != nil {
			f.panicked(cause)
			t.workers.Go(t.keepPace)
		}
	}()
	f.pace()
}

// pace empties the draining queues. One goroutine does so for all, which keeps
// each in order.
func (f *forwarder) pace() {
	t := f.table
	var ends []*end
	alarm := time.After(0) // a former pacer may have left work
	for {
		select {
		case <-t.done:
			return
		case <-t.wakePacer:
		case <-alarm:
		}
		t.mu.RLock()
		ends = slices.AppendSeq(ends[:0], maps.Keys(t.draining))
		t.mu.RUnlock()
		var next time.Time
		for _, e := range ends {
			if due, empty := f.drainTurn(e); empty {
				f.goLive(e)
			} else if !due.IsZero() && (next.IsZero() || due.Before(next)) {
				next = due
			}
		}
		clear(ends)
		if alarm = nil; !next.IsZero() {
			alarm = time.After(time.Until(next))
		}
	}
}

// drainTurn sends what is due for one end, and says when to come back.
func (f *forwarder) drainTurn(e *end) (due time.Time, empty bool) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if _, ok := f.draining[e]; !ok {
		return time.Time{}, false
	}
	f.now = time.Now()
	for range paceTurn {
		var q queued
		var ok bool
		f.amongQueues(func() {
			q, ok = e.queue.Pop(f.now)
			due, empty = e.queue.Due(), e.queue.Len() == 0
		})
		if ok {
			f.resend(q)
		}
		if empty || !ok {
			f.flush()
			return f.now.Add(max(due.Sub(f.now), paceTick)), empty
		}
	}
	f.flush()
	return f.now, false
}

// goLive ends a flush. The few packets that came since the queue ran empty leave
// while no other can pass them.
func (f *forwarder) goLive(e *end) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, ok := f.draining[e]; !ok {
		return
	}
	for _, q := range e.queue.Drain() {
		f.resend(q)
	}
	f.flush()
	f.discard(e, packet.Released)
	f.refresh(e.binding)
	f.wake(e.binding.session)
}

func (f *forwarder) resend(q queued) {
	if why := f.view.Parse(q.packet); why != packet.None {
		f.drop(q.from, why)
		return
	}
	f.inHand = 1
	f.send(q.match)
	f.inHand = 0
}

// Drained implements Ix.
func (t *table) Drained(ctx context.Context, id string) error {
	for {
		changed := t.watch(id)
		if changed == nil {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// watch returns nil if a session has nothing queued, and else a channel that is
// closed when that may have changed.
func (t *table) watch(id string) <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.sessions[id]
	if s == nil || !slices.ContainsFunc(s.bindings, func(b *binding) bool { return t.backlog(&b.ends[0])+t.backlog(&b.ends[1]) > 0 }) {
		return nil
	}
	if t.waiters[s] == nil {
		t.waiters[s] = make(chan struct{})
	}
	return t.waiters[s]
}

func (t *table) wake(s *session) {
	if changed := t.waiters[s]; changed != nil {
		close(changed)
		delete(t.waiters, s)
	}
}
