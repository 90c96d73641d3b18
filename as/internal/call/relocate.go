package call

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/as/internal/pool"
	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator"
)

// retryPause is the time between two tries to find a translator with room.
const retryPause = 5 * time.Second

// relocation is a call's way from one translator to another (Chen, Lin and Pang,
// Fig. 5). It makes before it breaks: the old translator forwards until both
// parties have left it, in case it is alive. In a planned move the new one also
// holds a party's packets until she has been told of it, so that none is lost.
// After a failure that would treble the requests, when speed counts most.
type relocation struct {
	// lost says that the session cannot be had again where it was.
	lost bool
	// retry runs until the next try to leave, and turn until a drain's reaches us.
	retry, turn *loop.Timer

	// planned says that the last move was from a translator that works.
	planned bool
	// arriving is set while the bindings for a new translator are worked out.
	arriving bool
	// moving lasts until the old translator is let go, which leave times.
	moving bool
	leave  *loop.Timer
	// earlyAnswer says that the caller had an answer before a move while ringing.
	earlyAnswer bool
	// severed has the sides whose connections did not survive the move.
	severed [2]bool

	// before is what a drain can go back to. stays says that it had to, and
	// returning that the old translator has yet to hear so.
	before           *berth
	stays, returning bool
}

// berth is a call's state on one translator.
type berth struct {
	wanted  []translator.Binding
	granted translator.Session
	keys    [2]probe.Key
}

// relocate has the call bound afresh, and both parties told. It is for a session
// that Apply would not take as it was granted. A translator that is only down is
// left as it would be by any call.
func (c *Call) relocate() {
	if a := c.anchor; a != nil {
		standing := c.env.Pool.Standing(c.id)
		a.lost, c.unsettled = a.lost || standing.Down.IsZero() && !standing.Missing, true
	}
}

// rebind is one try at bind, on whichever translator the call should be on.
func (c *Call) rebind() error {
	a, standing := c.anchor, c.env.Pool.Standing(c.id)
	down := !standing.Down.IsZero()
	if !down && !a.lost && standing.Missing || a.returning {
		if err := c.restore(); err != nil && !a.lost {
			c.tryAgainIn(retryPause)
			return err
		}
	}
	if failed := down || a.lost; a.lost || c.leaves(standing) {
		err := c.move(failed)
		if err == nil || errors.Is(err, translator.ErrStale) {
			return err
		}
		c.tryAgainIn(retryPause)
		if a.lost {
			return fmt.Errorf("%w that could take the call: %s", pool.ErrUnreachable, err.Error())
		}
	}
	err := c.apply()
	if errors.Is(err, pool.ErrUnfit) && !c.pinned() && c.move(false) == nil {
		return nil
	}
	return err
}

// restore gives the translator the session as it was granted.
func (c *Call) restore() error {
	// A remote translator has lost nothing by a change of the call's owner.
	a, adopted := c.anchor, c.env.Pool.Home(c.id) == ""
	_, err := c.declare(a.granted, c.env.Translator.Apply)
	a.returning, a.lost = false, err != nil && !passing(err) && !errors.Is(err, translator.ErrStale)
	if c.env.Pool.Private() && errors.Is(err, translator.ErrNotInPool) {
		c.log.Debug("the call's bindings were on another node's translator")
	} else if a.lost {
		c.log.Warn("the translator cannot make the call's bindings again", "error", err)
	} else if err == nil && !adopted && c.state == Established && c.natInPath() {
		a.rekey() // only a probe shows the way through a NAT
		c.unsettled = true
		c.loop.Post(func() {})
	}
	return err
}

// leaves reports whether it is time to leave a translator that is down or draining.
func (c *Call) leaves(standing pool.Standing) bool {
	a := c.anchor
	switch {
	case !standing.Down.IsZero():
		// It may only be cut off or restarting, and then staying saves the connections.
		wait := c.env.Patience - time.Since(standing.Down)
		if wait <= 0 || !c.pinned() {
			return true
		}
		c.tryAgainIn(wait)
	case standing.Draining == 0:
		a.turn.Stop()
		a.turn = nil
	case a.turn == nil:
		a.turn = c.loop.After(c.env.World.Jitter(standing.Draining), nil)
	default:
		return !a.turn.Running() && !c.pinned() && c.atRest()
	}
	return false
}

func (c *Call) tryAgainIn(d time.Duration) {
	c.anchor.retry.Stop()
	c.anchor.retry = c.loop.After(d, nil)
}

// pinned reports whether a party cannot follow the call to another address. A
// callee who has not answered may be such a one, and about to connect.
func (c *Call) pinned() bool {
	return c.anchor.stays || slices.ContainsFunc(c.inUse(), c.connected)
}

// connected reports whether a leg's peer has connections to the translator's own
// address. An agent hides that address from them.
func (c *Call) connected(l *leg) bool {
	return !l.trim() && slices.ContainsFunc(c.anchor.granted.Bindings, func(b translator.Binding) bool {
		return (b.Kind == translator.TCP || b.Kind == translator.UDP) && l.carries.has(b.ID)
	})
}

// atRest reports whether nothing is buffered, and both parties can be told at once.
func (c *Call) atRest() bool {
	a := c.anchor
	return c.state == Established && !c.unsettled && !a.moving && a.flushes == 0 && holds(a.wanted) == 0 &&
		(c.route.Phase == handover.Anchored || c.route.Phase == handover.Direct) &&
		!slices.ContainsFunc(c.inUse(), (*leg).engaged)
}

// move binds the call on another translator. tellLegs does the rest.
func (c *Call) move(failed bool) error {
	if !c.surelyOurs() { // no other translator would know of a later owner
		return fmt.Errorf("%w, and the store cannot say whose the call is", pool.ErrUnreachable)
	}
	a, from := c.anchor, c.env.Pool.Home(c.id)
	var severed [2]bool
	for side, p := range c.parties {
		severed[side] = c.state == Established && slices.ContainsFunc(p.legs, c.connected)
	}
	before := berth{a.wanted, a.granted, a.keys}
	a.rekey()
	planned := a.planned
	a.arriving, a.planned = true, !failed
	wanted := c.bindings(nil)
	a.arriving = false
	granted, err := c.declare(translator.Session{ID: c.id, Bindings: wanted, Tunnels: c.tunnels(wanted)}, c.env.Pool.Move)
	if err != nil {
		a.keys, a.planned = before.keys, planned
		return err
	}
	a.retry.Stop()
	a.turn.Stop()
	a.leave.Stop()
	a.relocation = relocation{
		moving: true, severed: severed, planned: !failed,
		earlyAnswer: c.state == Ringing && (a.earlyAnswer || c.parties[Caller].legs[0].told.Description != nil),
	}
	if !failed {
		a.before = &before
	}
	a.wanted, a.granted, c.unsettled = wanted, granted, true
	c.table.count.relocated.Add(1)
	c.log.Debug("moved to another translator", "from", from, "to", c.env.Pool.Home(c.id), "failure", failed)
	c.loop.Post(func() {}) // settle may be past tellLegs
	return nil
}

// behind reports whether a leg's peer may not know of the call's new translator,
// and would turn its packets away.
func (c *Call) behind(l *leg) bool {
	if a := c.anchor; !a.moving && !a.arriving || !c.route.InPath() || c.bypassed() || l.offline() {
		return false
	}
	for i := range l.told.Len() {
		m, local := l.told.Stream(i), c.shown(l, c.anchor.local(i, l.party.side))
		if m != nil && local.IsValid() && !slices.Contains([]netip.Addr{local.Addr(), netip.IPv4Unspecified(), netip.IPv6Unspecified()}, m.Addr.Addr()) {
			return true
		}
	}
	return l.told.Description == nil || c.anchor.arriving
}

// finishRelocation lets go of the old translator, a grace period after both
// parties have left it.
func (c *Call) finishRelocation() {
	a := c.anchor
	if caller := c.parties[Caller].legs[0]; a.earlyAnswer && caller.idle() {
		// She may have ignored the addresses in the 2xx (RFC 3261 13.2.1).
		a.earlyAnswer, caller.told, c.unsettled = false, view{}, true
	}
	if !a.moving || a.earlyAnswer || a.leave.Running() || slices.ContainsFunc(c.inUse(), c.behind) {
		return
	}
	a.before, a.severed = nil, [2]bool{}
	a.leave = c.loop.After(c.env.Grace, func() {
		a.moving = false
		c.env.Pool.Leave(c.id)
	})
}

// goBack undoes a drain's move, which a party has refused, and reports whether
// there was one. The call then ends where it is.
func (c *Call) goBack() bool {
	a := c.anchor
	if a.before == nil {
		return false
	}
	c.log.Warn("a party refuses to move; the call stays on its translator")
	a.before.granted.Generation = a.granted.Generation
	a.wanted, a.granted, a.keys = a.before.wanted, a.before.granted, a.before.keys
	a.before, a.stays, a.returning = nil, true, true
	return true
}

func (r *relocation) stop() {
	r.retry.Stop()
	r.turn.Stop()
	r.leave.Stop()
}
