package call

import (
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/hide"
	"github.com/trimplus/trimplus/as/internal/placement"
	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
)

const (
	// maxForks bounds the early dialogs of one call.
	maxForks = 32
	// failover is how long a server may say nothing if there is another to try.
	// The sender of the request would give up with us after 32 s. A live server
	// says 100 within 4 s (RFC 4320 4.1).
	failover = 5 * time.Second
)

// Plan says whom a new request concerns and where it goes.
type Plan struct {
	Subscribers [2]*Subscriber
	// Trusted says that both legs run through the IMS core.
	Trusted bool
	// Servers says which parties are next hops that the operator named.
	Servers [2]bool
	// Targets all ring at once.
	Targets []Target

	returned bool // from a detour
}

// Target is one place to ring.
type Target struct {
	URI    string
	Routes []string
	// Flows are tried in turn, for as long as none answers (RFC 3263 4.3).
	Flows []sipstack.Flow
	// Device names the registration that this target comes from, if any.
	Device string
	// DualStack says that it takes media of both IP versions.
	DualStack bool

	// paths are those to offer it: together, or else singly, the next after a 488.
	paths  []placement.Path
	singly bool
	// retried says that it has refused an offer, and spent how many paths are given up.
	retried bool
	spent   int
}

// setup is the state of a call that rings.
type setup struct {
	in       *sipstack.Incoming
	offer    *sdp.Description
	branches []*branch
	best     *sip.Response // the most telling refusal so far
	limit    *loop.Timer
	forks    int
	// alternative is the offer in its other IP version, if the caller gave both.
	alternative *sdp.Description
	layout      sdp.Layout
	// early holds NOTIFYs that came before the 2xx of their SUBSCRIBE.
	early []*sipstack.Incoming
}

// branch is the first request as sent to one target.
type branch struct {
	target Target
	first  *leg // the dialog before any response
	ways   []way
	out    *sipstack.Outgoing
	// offers says that the request has a description, and silence runs until any response.
	offers  bool
	silence *loop.Timer
	// forks has a relay, with its two legs, for each To tag that answered.
	forks map[string]*relay
	// left has the To tags of the forks that a BYE has ended.
	left []string
	over bool
}

// Start begins a call with the request that asks for it.
func (t *Table) Start(in *sipstack.Incoming, plan Plan) {
	c := t.newCall(sipstack.NewID(), in.Method, in.CallID)
	c.started, c.state, c.route = time.Now(), Ringing, handover.Route{Phase: handover.Anchored}
	for side, address := range []header.Address{in.From, in.To} {
		c.parties[side] = &party{
			side: Side(side), address: address.WithTag(""), subscriber: plan.Subscribers[side], trusted: plan.Trusted,
			server: plan.Servers[side],
		}
	}
	if c.mobile() || c.placed(in, plan.Targets) {
		c.anchor = new(anchor)
	}
	c.owed.add(in)
	c.setup = &setup{in: in}
	in.Trace(c.tracer(Caller))
	// The first event must be queued before the table lets any other in.
	admitted := make(chan bool, 1)
	t.starting.Add(1)
	c.loop.Post(func() {
		defer t.starting.Add(-1)
		if <-admitted {
			c.begin(plan)
		} else {
			c.state = Ended
		}
	})
	refusal := t.admit(c, in.CallID)
	if refusal != nil {
		t.count.refused.Add(1)
		in.Refuse(refusal.Code, refusal.Fields()...)
	} else {
		c.claimRequest(in)
	}
	admitted <- refusal == nil
}

func (c *Call) begin(plan Plan) {
	s := c.setup
	var refusal *sipstack.Refusal
	if s.offer, refusal = c.firstOffer(); refusal == nil {
		plan.Targets, refusal = c.place(plan)
	}
	if refusal != nil {
		c.end(refusal)
		return
	}
	if c.method == sip.INVITE {
		c.table.count.started.Add(1)
		c.heed(s.in)
	}
	s.limit = c.loop.After(c.env.Ring, func() { c.end(sipstack.Refusef(sip.StatusRequestTimeout, "no answer")) })
	for _, target := range plan.Targets {
		if c.state == Ringing {
			c.ring(target)
		}
	}
}

// heed tells the caller that her INVITE is in hand, and lets her cancel it.
func (c *Call) heed(in *sipstack.Incoming) {
	in.Reply(sip.StatusTrying)
	in.OnCancel(func() {
		c.loop.Post(func() {
			if c.state == Ringing && c.setup.in == in {
				c.end(sipstack.Refusef(sip.StatusRequestTerminated, "cancelled"))
			}
		})
	})
}

// callerLeg makes a dialog with the caller, which no call list holds yet.
func (c *Call) callerLeg(tag string) *leg {
	l := &leg{Dialog: dialog.Accept(c.setup.in, tag), party: c.parties[Caller], carries: allStreams, offered: c.setup.offer, layout: c.setup.layout}
	l.note(c.setup.in.Request)
	return l
}

// choose makes a pair of legs the one whose media the translator carries.
func (c *Call) choose(a, b *leg) {
	a.party.legs, b.party.legs = []*leg{a}, []*leg{b}
	c.path = c.parties[Callee].legs[0].path
}

func (c *Call) ring(target Target) {
	s := c.setup
	from := c.callerLeg(s.in.Tag)
	b := &branch{target: target, forks: make(map[string]*relay), first: &leg{
		Dialog: dialog.Start(s.in.From, s.in.To, target.URI, target.Routes, target.Flows[0]),
		party:  c.parties[Callee], carries: allStreams,
	}}
	if own := c.env.Stack.SentBy(b.first.Flow); apart(from, b.first) {
		b.first.Local, b.first.Remote = hide.Address(s.in.From, own), hide.Address(s.in.To, own)
	}
	if refusal := c.propose(from, b); refusal != nil {
		c.end(refusal)
		return
	}
	s.branches = append(s.branches, b)
	c.table.claim(c, b.first)
	req := c.relayed(s.in, from, b.first, b.first.asked.Description)
	c.offerBoth(b, req)
	b.offers = sdp.Carried(req)
	b.out = c.request(b.first, req, b.first.Flow, func(res *sip.Response) {
		c.post(res, func() { c.branchResponse(b, res) })
	})
	if len(target.Flows) > 1 {
		b.silence = c.loop.After(failover, func() { c.failOver(b) })
	}
}

// ringAgain follows a callee's device that registered elsewhere while it rang.
func (c *Call) ringAgain(target Target) {
	if c.state != Ringing || c.method != sip.INVITE {
		return
	}
	for _, b := range c.setup.branches {
		if !b.over && b.target.Device == target.Device && len(c.setup.branches) < maxForks {
			c.abandon(b)
			c.ring(c.withPaths(target))
			return
		}
	}
}

// Relocated tells a subscriber's ringing calls that her device has a new address.
func (t *Table) Relocated(s *Subscriber, target Target) {
	for _, c := range t.of(s) {
		c.loop.Offer(func() {
			if callee := c.parties[Callee].subscriber; callee != nil && callee.Name == s.Name {
				c.ringAgain(target)
			}
		})
	}
}

// abandon gives up a branch. A 2xx that crosses the CANCEL is turned down.
func (c *Call) abandon(b *branch, why ...sip.Header) {
	if !b.over {
		b.out.Cancel(why...)
	}
	b.over = true
	b.silence.Stop()
	for _, r := range b.forks {
		if c.state != Established || !r.to.inUse() {
			c.dropFork(b, r)
		}
	}
}

// claimRequest lets a transfer find a call before any dialog exists.
func (c *Call) claimRequest(in *sipstack.Incoming) {
	c.table.claimID(c, dialog.ID{CallID: in.CallID, LocalTag: in.Tag, RemoteTag: in.From.Tag()}, c.parties[Caller])
}

// conclude ends the ringing, and returns what it leaves.
func (c *Call) conclude() *setup {
	s := c.setup
	c.setup = nil
	s.limit.Stop()
	for _, b := range s.branches {
		why := c.carried(s.in.Cancellation(), c.parties[Caller].legs[0], b.first)
		if c.state == Established { // RFC 3326 3.1: it is not a missed call
			why = []sip.Header{sip.NewHeader("Reason", `SIP;cause=200;text="Call completed elsewhere"`)}
		}
		c.abandon(b, why...)
		b.ways, b.target = nil, Target{} // the stack keeps b for late 2xx
		if c.leg(b.first.ID) == nil {    // a peer of RFC 2543 answers without a tag
			c.table.unclaim(c, b.first.ID)
		}
	}
	return s
}
