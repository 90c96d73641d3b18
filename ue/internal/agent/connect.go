package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/trimplus/trimplus/ue/internal/control"
)

// A call whose media cannot pass fails within 5 s.
const (
	// readyLimit is how long a call waits for the agent to have a link that carries media.
	readyLimit = 4 * time.Second
	// answerGrace is how long a call still gets once the path to the translator has failed.
	// Its answer may show that it needs none.
	answerGrace = 500 * time.Millisecond
	// claimLimit is how long the translator may take to grant an answered call's tunnels.
	claimLimit = 3 * time.Second
)

// Connect implements control.Agent. Asking again for what a call already has
// returns that call.
func (a *Agent) Connect(ctx context.Context, req control.Connect) (control.Call, error) {
	uri, streams, err := a.read(req)
	if err != nil {
		return control.Call{}, err
	}
	start := time.Now()
	a.within(ctx, readyLimit, a.ready) // dial says why not
	var c *call
	var via *access
	fresh := false
	a.do(func() {
		if c, fresh, err = a.dial(uri, streams, req.IPv6); err == nil {
			c.lend(control.Life(req))
			if via = c.streams[0].want; !via.passage.knownSince(start) {
				via.passage.recheck()
			}
		}
	})
	if err != nil {
		return control.Call{}, err
	}
	failure := a.awaitMedia(ctx, c, via, start)
	var made control.Call
	a.do(func() {
		if made, err = c.describe(), failure; c.state >= ending {
			err = fmt.Errorf("call %s: %w", c.peer, c.failure)
		} else if ctx.Err() != nil && fresh && c.state == dialing {
			c.hangUp(errors.New("cancelled"))
		} else if failure != nil && ctx.Err() == nil && fresh {
			c.hangUp(failure)
		}
	})
	return made, err
}

// within waits for a condition of the loop's, but no longer than limit.
func (a *Agent) within(ctx context.Context, limit time.Duration, holds func() bool) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	_ = a.until(ctx, func() {}, holds) // the caller looks at how things stand
}

// ready reports whether the agent is on a link that carries media, or has none to try.
func (a *Agent) ready() bool {
	if a.current == nil || !a.current.passage.known() {
		return false
	}
	next, _ := a.better()
	return a.current.noMedia() == nil || next == nil && !a.moving
}

// awaitMedia waits until a call is answered and its path from an access has been proven
// since a time. It says why media cannot pass, unless the call has ended anyway.
func (a *Agent) awaitMedia(ctx context.Context, c *call, via *access, since time.Time) (failure error) {
	needless := func() bool { return c.state >= ending || c.state == established && c.route != control.Anchored }
	if err := a.until(ctx, func() {}, func() bool { return needless() || via.passage.knownSince(since) }); err != nil {
		return err
	}
	if a.do(func() { failure = via.noMedia() }); failure != nil {
		a.within(ctx, answerGrace, func() bool { return c.state != dialing })
		var excused bool
		if a.do(func() { excused = needless() || a.current != via }); !excused {
			return failure
		}
		failure = nil
	}
	if err := a.until(ctx, func() {}, func() bool { return c.state != dialing }); err != nil {
		return err
	}
	a.within(ctx, claimLimit, func() bool { return needless() || c.unclaimed() == nil })
	a.do(func() {
		if s := c.unclaimed(); s != nil && !needless() {
			way, _ := c.way(s)
			failure = fmt.Errorf("media cannot pass over %s: the call's translator at %v does not answer its probes", way.Link, way.Remote)
		}
	})
	return failure
}
