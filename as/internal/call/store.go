package call

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/state"
	"github.com/trimplus/trimplus/translator"
)

// A call is saved soon after each event that changes its record, without waiting. It
// waits for the store only before it commits itself to a party: before a 2xx to an
// INVITE, a description, and the 200 to a notice or a BYE. So a successor never
// knows less than the parties have been promised.

// Store is where calls are stored. Package cluster describes its methods.
type Store interface {
	Storing() bool
	Leased() bool
	Save(state.Call) (wait func() (fenced bool))
	Tenure() uint64
	Yielded(id string)
}

// stored is how a call stands with the store.
type stored struct {
	term, seq uint32
	// digest is that of the last record, and wait its way to the store.
	digest uint64
	wait   func() (fenced bool)
	// tenure is the node's when the call last made sure that it is ours.
	tenure uint64
	// rung tells one record of a ringing call from the next.
	rung int
	// due has the present event save the call, and later brings such an event.
	due   bool
	later *loop.Timer
}

// ever reports whether the store may have a record of the call.
func (s *stored) ever() bool { return s.seq > 0 || s.term > 0 }

// saveDelay outlasts a handover, and the moves that follow a translator's death.
const saveDelay = 500 * time.Millisecond

var digestSeed = maphash.MakeSeed()

// scratch is for records, most of which turn out to be what is stored already.
var scratch = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func (c *Call) worthStoring() bool {
	if c.method != sip.INVITE {
		return c.state == Established && !c.expires.IsZero()
	}
	return c.state != Ended
}

// save queues the call's record, if that has changed.
func (c *Call) save() {
	s := &c.stored
	if !c.worthStoring() || !c.env.Store.Storing() {
		return
	}
	if c.state == Ringing { // it changes with each response, in ways that do not matter
		rung := len(c.setup.branches) + c.moves
		if rung == s.rung && s.digest != 0 {
			return
		}
		s.rung = rung
	}
	text := scratch.Get().(*bytes.Buffer)
	defer scratch.Put(text)
	text.Reset()
	if err := json.NewEncoder(text).Encode(c.toRecord()); err != nil {
		c.log.Error("call not stored", "error", err)
		return
	}
	data := bytes.TrimSuffix(text.Bytes(), []byte("\n"))
	if digest := maphash.Bytes(digestSeed, data); digest != s.digest {
		s.digest = digest
		c.write(bytes.Clone(data))
	}
}

// saveAfterEvent saves at once what a successor could not do without: an INVITE
// that it would have to end, and an ACK that has been sent. The rest it would
// only say or ask again, so a burst of events is saved once.
func (c *Call) saveAfterEvent() {
	switch s := &c.stored; {
	case !c.worthStoring() || !c.env.Store.Storing():
	case s.due || s.digest == 0 || c.state == Ringing || slices.ContainsFunc(c.legs, (*leg).inviting) || slices.ContainsFunc(c.waiting, (*request).invites):
		s.due = false
		s.later.Stop()
		c.save()
	case !s.later.Running():
		s.later = c.loop.After(saveDelay, func() { s.due = true })
	}
}

func (q *request) invites() bool { return q.in.Method == sip.INVITE }

// inviting reports whether an INVITE on the leg has had no final response.
func (l *leg) inviting() bool {
	return l.invite != nil && !l.invite.answered || l.push != nil && !l.takesUpdate()
}

func (c *Call) write(data []byte) {
	s := &c.stored
	s.seq++
	s.wait = c.env.Store.Save(state.Call{ID: c.id, Term: s.term, Seq: s.seq, Data: data})
}

// commit returns once the call is stored, or the store has failed. It does not
// return if the call is another node's.
func (c *Call) commit() {
	c.save()
	if wait := c.stored.wait; wait != nil && wait() {
		c.yield()
	}
	// While the store cannot say whose the call is, its translator can.
	if a := c.anchor; !c.surelyOurs() && c.state == Established && a != nil && len(a.granted.Bindings) > 0 {
		_, err := c.declare(a.granted, c.env.Translator.Apply)
		c.heedFence(err)
	}
}

// surelyOurs reports whether no other node can have taken the call unnoticed.
func (c *Call) surelyOurs() bool { return !c.stored.ever() || c.env.Store.Leased() }

// erase records the end of a call that may have been stored.
func (c *Call) erase() {
	if c.stored.ever() {
		c.write(nil)
	}
}

// awaitErasure is for the 200 to a BYE. The call has ended, whoever's it was.
func (c *Call) awaitErasure() {
	if c.state == Ended && c.stored.wait != nil {
		c.stored.wait()
	}
}

// checkTenure runs before each event. A node that has stood still may have lost
// the call, and must know before it acts.
func (c *Call) checkTenure() {
	if tenure := c.env.Store.Tenure(); tenure != c.stored.tenure {
		c.stored.tenure = tenure
		c.saveAgain()
	}
}

func (c *Call) saveAgain() {
	if c.stored.ever() || c.state == Established {
		c.stored.digest = 0
		c.commit()
	}
}

// heedFence gives the call up if a translator has heard from a later owner.
func (c *Call) heedFence(err error) {
	if errors.Is(err, translator.ErrStale) {
		c.yield()
	}
}

func (c *Call) yield() {
	c.log.Warn("another node has taken the call")
	c.vanish(func() {
		if c.anchor != nil && c.env.Pool.Private() { // her next owner cannot free them
			_ = c.env.Translator.Release(context.Background(), c.id, c.anchor.granted.Generation) // if it is stale, they are another's
		}
		c.env.Store.Yielded(c.id)
	})
}

// vanish takes the call out of this process without a word to its parties, and
// does not return. Their requests are repeated, and then find its next owner.
func (c *Call) vanish(then func()) {
	c.loop.Quit(func() {
		for _, in := range c.owed.list() {
			in.Forget()
		}
		for _, l := range c.legs {
			l.quiet()
			l.answer.Stop()
		}
		for _, r := range c.relays {
			r.out.Abandon()
		}
		if c.setup != nil {
			c.setup.limit.Stop()
			for _, b := range c.setup.branches {
				b.out.Abandon()
			}
		}
		c.stopTimers()
		c.env.Pool.Forget(c.id)
		c.table.retire(c)
		c.table.forget(c)
		then()
	})
}

// sendAnswer sends a 2xx to an INVITE, once a successor could repeat it.
func (c *Call) sendAnswer(l *leg, in *sipstack.Incoming, res *sip.Response, done func(ack *sipstack.Incoming)) {
	if c.env.Store.Storing() {
		l.answering, l.unacked = in, new(in.Prepare(res))
		c.commit()
		l.answering = nil
	}
	l.answer = dialog.SendAnswer(&c.loop, in, res, func(ack *sipstack.Incoming) {
		l.unacked = nil
		done(ack)
	})
}

// debts is a call's requests that have no final response yet, from the moment
// that they are queued. It is safe for concurrent use.
type debts struct {
	mu  sync.Mutex
	all []*sipstack.Incoming
}

func (d *debts) add(in *sipstack.Incoming) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.all = append(d.all, in)
}

func (d *debts) list() []*sipstack.Incoming {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.all = slices.DeleteFunc(d.all, (*sipstack.Incoming).Answered)
	return slices.Clone(d.all)
}

// Holds implements cluster.Calls.
func (t *Table) Holds(id string) bool { return t.Get(id) != nil }

// Yield implements cluster.Calls.
func (t *Table) Yield(id string, term uint32) {
	if c := t.Get(id); c != nil {
		c.loop.Post(func() {
			if c.stored.term == term && c.state != Ended {
				c.yield()
			}
		})
	}
}

// StoreAll implements cluster.Calls.
func (t *Table) StoreAll(ctx context.Context) {
	t.each(ctx, func(c *Call, done func()) {
		defer done()
		c.saveAgain()
	})
}

// Surrender leaves every call to the store, each at a moment when nothing is under
// way in it, or after patience. One that rings has to end.
func (t *Table) Surrender(ctx context.Context, patience time.Duration) {
	deadline := time.Now().Add(patience)
	t.each(ctx, func(c *Call, done func()) {
		if c.state == Ringing || !c.worthStoring() {
			c.end(sipstack.Refusef(sip.StatusServiceUnavailable, "the server is shutting down"))
			c.awaitErasure()
			done()
			return
		}
		limit := c.loop.After(time.Until(deadline), nil)
		c.watchers = append(c.watchers, func() bool {
			if c.state != Ended && limit.Running() && c.busy() {
				return false
			}
			defer done()
			if limit.Stop(); c.state != Ended {
				c.commit()
				c.vanish(func() {})
			}
			return true
		})
	})
}

func (c *Call) busy() bool {
	return len(c.owed.list())+len(c.relays) > 0 || c.anchor != nil && c.anchor.flushes > 0 ||
		slices.ContainsFunc(c.legs, func(l *leg) bool { return l.engaged() || !l.inUse() && l.party.move == nil })
}

// each runs start on the loop of every call, and waits until each has called done
// or has gone. It keeps a few hundred going, which the store takes as one write.
func (t *Table) each(ctx context.Context, start func(c *Call, done func())) {
	const atOnce = 512
	for calls := range slices.Chunk(t.All(), atOnce) {
		finished := make([]chan struct{}, len(calls))
		for i, c := range calls {
			finished[i] = make(chan struct{})
			c.loop.Post(func() { start(c, func() { close(finished[i]) }) })
		}
		for i, c := range calls {
			select {
			case <-finished[i]:
			case <-c.loop.Dead():
			case <-ctx.Done():
				return
			}
		}
	}
}

// Ringing counts the calls that have not been answered yet.
func (t *Table) Ringing() int {
	t.roster.mu.Lock()
	defer t.roster.mu.Unlock()
	return t.roster.sizes[classNumber(ClassRinging)]
}
