// Package call is the back-to-back user agent. A Call joins two parties, relays
// all that they say, and keeps a translator between them if one may move.
//
// Each call has its own event loop. Events only record facts: what a party
// said, that she is leaving, that an answer came. After each one, settle
// compares what every leg and the translator know with what they should know,
// and sends whatever is missing. Races therefore need no cases of their own.
package call

import (
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/placement"
	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// State is how far a call has come.
//
//	Ringing ──2xx──► Established ──BYE, or no way to go on──► Ended
//	   └──────────CANCEL, refusal, time-out─────────────────────┘
type State string

// The states.
const (
	Ringing     State = "ringing"
	Established State = "established"
	Ended       State = "ended"
)

// Call is one call, or one other exchange that starts outside a dialog.
type Call struct {
	id      string
	method  sip.RequestMethod
	started time.Time
	env     *Env
	table   *Table
	log     *slog.Logger
	loop    loop.Loop
	// returning is the plan for our own request, while that is on a detour.
	returning atomic.Pointer[Plan]
	// last describes the call once it has ended.
	last    atomic.Pointer[Info]
	listing listing
	ladder  ladder
	owed    debts

	// The rest belongs to the loop.
	state State
	// confirmed says that the first 2xx has been acknowledged.
	confirmed bool
	parties   [2]*party
	legs      []*leg // every open dialog: those in use, early forks, replaced ones
	setup     *setup // while ringing
	relays    []*relay
	waiting   []*request
	stored    stored
	// invites has the branches of our last INVITEs, whose transactions may refer to the call.
	invites []string
	// expires is when a subscription does.
	expires time.Time
	// referring says that a REFER in the call has its last NOTIFY to come.
	referring bool
	// heir has that REFER's subscription, once the call has ended.
	heir *Call

	anchor *anchor        // nil if descriptions pass untouched
	path   placement.Path // that the callee took
	route  handover.Route
	// unsettled says that some leg may know less than it should.
	unsettled bool
	// echoes counts our offers in a row that changed more than addresses.
	echoes    int
	watchers  []func() (done bool)
	handovers []Handover // the last few
	moves     int
	tallies   [2]tally
	answered  time.Time

	refresh                       sessionTimer
	watchdog, keepAlive, optimize *loop.Timer
}

func (t *Table) newCall(id string, method sip.RequestMethod, callID string) *Call {
	c := &Call{id: id, method: method, env: t.current(), table: t, log: t.env.Log.With("call", id, "call_id", callID)}
	c.loop.Before, c.loop.Settle, c.loop.Panicked = c.checkTenure, c.settle, c.abort
	c.stored.tenure, c.listing.callID = c.env.Store.Tenure(), callID
	return c
}

// settle runs after every event.
func (c *Call) settle() {
	c.serveWaiting()
	if c.state == Established && c.anchor != nil {
		c.identifyDevices()
		c.finishRelocation()
		c.tellLegs()
		c.tryDirect()
		c.closeReplaced()
	}
	if c.state == Established {
		c.greetLegs()
	}
	if c.state != Ended {
		c.keepNATsOpen()
		if err := c.bind(); err != nil && !passing(err) {
			c.log.Error("translator refused the call's bindings", "error", err)
			c.end(translatorRefusal(err))
		}
	}
	c.saveAfterEvent()
	c.watchers = slices.DeleteFunc(c.watchers, func(done func() bool) bool { return done() })
	c.publish()
	c.owed.list() // lets go of those that have been answered
	if c.state == Ended && len(c.legs) == 0 {
		c.table.forget(c)
		c.shed()
	}
}

// admit queues the event of a request, unless the loop is far behind.
func (c *Call) admit(in *sipstack.Incoming, event func()) bool {
	if in.Method != sip.ACK {
		c.owed.add(in)
	}
	return c.loop.Offer(func() {
		c.trace(in)
		event()
	})
}

// send sends a request in a leg's dialog. respond runs on the loop.
func (c *Call) send(l *leg, req *sip.Request, respond func(*sip.Response)) *sipstack.Outgoing {
	return c.request(l, req, l.NextHop(c.env.Stack), func(res *sip.Response) {
		c.post(res, func() {
			if res.StatusCode < 300 {
				c.fold(l, res)
			} else if l.undelivered(res) {
				c.missed(l, res.StatusCode)
			}
			respond(res)
		})
	})
}

// post queues the event of a response. A peer can repeat provisional and 2xx
// responses without end, so those are dropped when the loop is far behind; the
// peer then repeats a 2xx once more.
func (c *Call) post(res *sip.Response, event func()) {
	if res.IsProvisional() || res.IsSuccess() && res.CSeq().MethodName == sip.INVITE {
		c.loop.Offer(event)
		return
	}
	c.loop.Post(event)
}

func (c *Call) other(p *party) *party { return c.parties[1-p.side] }

// opposite returns the leg to which a leg's requests are relayed.
func (c *Call) opposite(l *leg) *leg {
	if c.state == Ringing {
		return l.mate
	}
	return c.other(l.party).legs[0]
}

// inUse returns the legs of both parties, the caller's first.
func (c *Call) inUse() []*leg { return slices.Concat(c.parties[Caller].legs, c.parties[Callee].legs) }
