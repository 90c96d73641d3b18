package call

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/trimsdp"
)

// near returns the party whose own address a direct route shows first.
func (c *Call) near() *party {
	if c.parties[Caller].mobile() {
		return c.parties[Caller]
	}
	return c.parties[Callee]
}

// policy is the stricter of those of the call's mobile subscribers.
func (c *Call) policy() Policy {
	rank := len(policies) - 1
	for _, p := range c.parties {
		if p.mobile() {
			rank = min(rank, slices.Index(policies, p.subscriber.Optimize))
		}
	}
	return policies[rank]
}

// nextTry is when to try a direct route. The terminating side waits a random
// time, so that two servers do not start at once (paper, 3.3).
func (c *Call) nextTry() time.Time {
	if c.near().side == Callee {
		return time.Now().Add(c.env.World.Jitter(c.env.Spread))
	}
	return time.Now()
}

// acknowledged applies the policy, once: when the call's first ACK is sent.
func (c *Call) acknowledged() {
	if !c.mobile() || c.confirmed {
		return
	}
	c.confirmed = true
	switch c.policy() {
	case OptimizeAfterAck:
		c.route.Optimize(c.nextTry())
	case OptimizeAfterDelay:
		c.route.Optimize(c.nextTry().Add(c.env.Delay))
	}
}

// moved brings the translator back, because a party's addresses are changing.
func (c *Call) moved() {
	c.route.Moved(c.nextTry())
	c.unsettled = true
}

// directRoute returns why the call's present addresses allow no direct route.
func (c *Call) directRoute() error {
	near, far := c.near(), c.other(c.near())
	if !near.legs[0].trim() || !far.legs[0].trim() {
		return errors.New("a party does not speak TRIM+")
	}
	if apart(near.legs[0], far.legs[0]) {
		return errors.New("the parties are in different realms")
	}
	if c.natInPath() {
		return errors.New("a party is behind a NAT")
	}
	if c.remapsPorts() {
		return errors.New("the far listener knows its connections by the translator's ports")
	}
	own, ok := trimsdp.ProbeOf(near.said())
	if !ok || len(c.inUse()) > 2 {
		return errors.New("the subscriber's streams are not at one address that can be probed")
	}
	// A far translator can change its IP version to suit; a device cannot.
	if peer, device := trimsdp.ProbeOf(far.said()); device && peer.Addr.Addr().Is4() != own.Addr.Addr().Is4() {
		return errors.New("the parties have different IP versions")
	}
	return nil
}

// tryDirect makes the first of the two offers that take the translator out of
// the path (paper, Fig. 5). tellLegs makes the second.
func (c *Call) tryDirect() {
	wait, due := c.route.Due(time.Now())
	c.optimize.Stop()
	if !due || c.directRoute() != nil {
		return
	}
	if wait > 0 {
		c.optimize = c.loop.After(wait, nil)
		return
	}
	near, far := c.near().legs[0], c.other(c.near()).legs[0]
	if c.unsettled || !near.idle() || !far.idle() || len(c.waiting) > 0 || c.bind() != nil || c.anchor.flushes > 0 {
		return
	}
	v := view{Description: near.said.Clone()}
	c.anchor.restate(v.Description, near.party.side)
	c.passHistory(v.Description, true)
	trimsdp.AskProof(v.Description)
	c.route.Start()
	c.push(far, v, func(o outcome) {
		switch now := time.Now(); o {
		case accepted:
			c.route.Proven()
		case glared:
			c.route.Glare(now) // the leg pauses for as long as RFC 3311 says
		case refused:
			c.route.Refused(now)
		case lost:
			c.route.Failed(now)
		}
	})
}

// Optimize takes the translator out of the path, and returns when it is out.
func (c *Call) Optimize(ctx context.Context) error {
	return c.command(ctx, func() (func() (bool, error), error) {
		if c.policy() == OptimizeNever {
			return nil, errors.New(`the subscriber's policy is "never"`)
		}
		if err := c.directRoute(); err != nil && c.route.InPath() {
			return nil, err
		}
		c.route.Optimize(time.Now())
		return func() (bool, error) {
			if c.route.Tries > 0 {
				c.route.Wanted = c.policy() != OptimizeOnCommand
				return true, errors.New("the direct route does not work; the call stays anchored")
			}
			return c.route.Phase == handover.Direct, nil
		}, nil
	})
}

// Anchor brings the translator back into the path, and keeps it there.
func (c *Call) Anchor(ctx context.Context) error {
	return c.command(ctx, func() (func() (bool, error), error) {
		c.route.Anchor()
		c.unsettled = true
		return func() (bool, error) { return c.route.Phase == handover.Anchored, nil }, nil
	})
}

// command runs start on an established, anchored call, and then waits until the
// function that it returns is satisfied.
func (c *Call) command(ctx context.Context, start func() (done func() (bool, error), err error)) error {
	_, err := loop.Ask(ctx, &c.loop, func(reply func(struct{}, error)) {
		if c.state != Established || !c.mobile() {
			reply(struct{}{}, errors.New("the call is not established, or has no mobility subscriber"))
			return
		}
		done, err := start()
		if err != nil {
			reply(struct{}{}, err)
			return
		}
		c.watchers = append(c.watchers, func() bool {
			ok, err := done()
			if c.state == Ended {
				ok, err = true, errors.New("the call has ended")
			}
			if ok {
				reply(struct{}{}, err)
			}
			return ok || ctx.Err() != nil
		})
	})
	return err
}
