package translator

import (
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/trimplus/trimplus/translator/internal/fastpath"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

// A worker that panics or is stuck gives way to a new one, which goes on with the
// next packet of its batch: Configuration II of the SIPv6 translator.
//
// A goroutine cannot be ended from outside, and a stuck one holds table.mu, which
// soon stops all others. So a worker marks the stretches in which it reads nothing
// of the table: parsing, rewriting and sending. There the lock can be taken from
// it, and should it ever come back, it ends before it touches anything.
const (
	// watchInterval and stuckLooks make half a second. Looks are counted, not
	// time, so that a pause of the whole process condemns nobody.
	watchInterval = 100 * time.Millisecond
	stuckLooks    = 5
	// wedgedLooks is when a worker that cannot be replaced is reported.
	wedgedLooks = 50
	// maxAbandoned bounds the workers that are still stuck: each may burn a core.
	maxAbandoned = 16
)

// pulse is a count of a worker's steps, with its phase in the lowest bits.
//
//	idle ◄──► inside ◄──► outside ──► dismissed
type pulse = uint64

const (
	idle      pulse = iota // waiting for packets
	inside                 // the table, or waiting for it
	outside                // holding table.mu for reading and no other lock
	dismissed              // and relieved of that lock
	phases
)

type receiver = func() ([]packet.Packet, error)

// errSourceEnded is a receiver's way to end its worker when nothing is wrong.
var errSourceEnded = errors.New("no more packets will come")

// post is a source of packets, with the worker that serves it.
type post struct {
	from *side
	// open returns a way to read, with buffers that no former worker has.
	open   func() receiver
	worker atomic.Pointer[forwarder]

	// The watcher's own: the pulse that it saw last, and how often.
	seen  pulse
	looks int
}

// duty is what a forwarder has in hand. Whoever dismisses it reads that.
type duty struct {
	pulse atomic.Uint64
	step  pulse           // the last that it stored
	rest  []packet.Packet // of the batch, not yet touched
	gates []fastpath.Gate // of the whole batch
	// inHand is 1 while it works on a packet. sending counts those in a flush.
	inHand, sending uint64
}

func (d *duty) next(phase pulse) pulse {
	d.step += phases - d.step%phases + phase
	return d.step
}

// stepOut begins a stretch in which the table must not be touched.
func (d *duty) stepOut() { d.pulse.Store(d.next(outside)) }

// stepIn ends it. It does not return to a worker that has been dismissed.
func (d *duty) stepIn() {
	if was := d.step; !d.pulse.CompareAndSwap(was, d.next(inside)) {
		runtime.Goexit()
	}
}

// lock and unlock are for table.mu, as a reader.
func (f *forwarder) lock() {
	f.pulse.Store(f.next(inside))
	f.mu.RLock()
}

func (f *forwarder) unlock() {
	if was := f.pulse.Load(); was != dismissed && f.pulse.CompareAndSwap(was, f.next(idle)) {
		f.mu.RUnlock()
	}
}

// serve forwards what arrives on one side, until reading fails.
func (t *table) serve(from *side, open func() receiver) {
	p := &post{from: from, open: open}
	t.posts = append(t.posts, p)
	t.hire(p, nil)
}

// hire starts a worker, which first finishes the batch of a former one.
func (t *table) hire(p *post, former *forwarder) {
	f := &forwarder{table: t}
	if former != nil {
		f.rest, f.gates = former.rest, former.gates
	}
	p.worker.Store(f)
	t.workers.Add(1)
	go func() {
		defer func() {
			cause := recover()
			if f.pulse.Load() == dismissed {
				t.abandoned.Add(-1)
				return
			}
			if cause != nil {
				f.panicked(cause)
				t.hire(p, f)
			}
			t.workers.Done()
		}()
		f.work(p.from, p.open())
	}()
}

func (f *forwarder) work(from *side, receive receiver) {
	f.forwardRest(from)
	for {
		batch, err := receive()
		if errors.Is(err, errSourceEnded) {
			return
		} else if err != nil {
			select {
			case <-f.done:
			default:
				f.log.Error("translator stopped reading packets", "error", err)
			}
			return
		}
		f.forwardAll(from, batch)
	}
}

func (f *forwarder) panicked(cause any) {
	f.failed(packet.WorkerPanicked, "a worker panicked and was replaced", "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
}

// failed counts a worker's end and the packets that it had.
func (f *forwarder) failed(event packet.Event, message string, details ...any) {
	f.engine.Counters.Drops[packet.WorkerFailed].Add(f.sentPackets + f.sending + f.inHand)
	f.note(event)
	if f.alarmRate.Allow() {
		f.alarms.say(func() { f.log.Error(message, details...) })
	}
}

// herald logs for those who must not wait for a log that may be blocked.
type herald struct{ busy atomic.Bool }

// say runs log in the background, unless the last is still running.
func (h *herald) say(log func()) {
	if h.busy.CompareAndSwap(false, true) {
		go func() {
			defer h.busy.Store(false)
			log()
		}()
	}
}

// watchWorkers takes one look at each worker. It needs no lock.
func (t *table) watchWorkers(time.Time) {
	for _, p := range t.posts {
		f := p.worker.Load()
		now := f.pulse.Load()
		if p.looks++; now != p.seen {
			p.seen, p.looks = now, 0
		}
		switch {
		case now%phases == idle || p.looks < stuckLooks:
		case now%phases == outside && t.abandoned.Load() < maxAbandoned && f.pulse.CompareAndSwap(now, dismissed):
			t.abandoned.Add(1)
			t.mu.RUnlock()
			f.failed(packet.WorkerStuck, "a worker was stuck and was replaced")
			p.seen = dismissed
			t.hire(p, f)
			t.workers.Done()
		case p.looks == wedgedLooks:
			t.alarms.say(func() { t.log.Error("a worker is stuck and cannot be replaced: restart the translator") })
		}
	}
}
