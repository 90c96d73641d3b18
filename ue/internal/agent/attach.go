package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/reach"
)

// maxContacts bounds the addresses that one handover tries on its link.
const maxContacts = 3

// attachFor opens an access on a link and makes first contact through it. If only
// another address of the link reaches a server, it starts again from there. The
// access that it returns is pinned.
func (a *Agent) attachFor(ctx context.Context, link string, timeout time.Duration, contact func(*access) error) (*access, error) {
	for attempt := 1; ; attempt++ {
		acc, err := a.attach(ctx, link, timeout)
		if err != nil {
			return nil, err
		}
		if err = contact(acc); err == nil {
			return acc, nil
		}
		if a.do(func() { acc.pinned = false }); !errors.Is(err, errOutrun) || attempt == maxContacts {
			return nil, err
		}
	}
}

// attach waits until a link is usable, and opens an access on it.
func (a *Agent) attach(ctx context.Context, link string, timeout time.Duration) (acc *access, err error) {
	limit := time.NewTimer(timeout)
	defer limit.Stop()
	for {
		changed, learnt := a.Links.Changed(), a.directory.Changed()
		var ways []reach.Way
		if ways, err = a.ways(link); err == nil {
			if a.do(func() { acc, err = a.open(ways) }); err == nil {
				return acc, nil
			}
		}
		select {
		case <-changed:
		case <-learnt:
		case <-limit.C:
			return nil, fmt.Errorf("after %v, %w", timeout, err)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// enrol registers from a new access. If that fails it goes back to the present
// one, as the registrar may have taken the new address all the same.
func (a *Agent) enrol(ctx context.Context, to *access, patience time.Duration) error {
	if patience > 0 {
		var cancel func()
		ctx, cancel = context.WithTimeoutCause(ctx, patience, errNoAnswer)
		defer cancel()
	}
	var outcome error
	over := false
	err := a.until(ctx, func() { a.register(to, func(err error) { over, outcome = true, err }) }, func() bool { return over || to.outrun })
	if err == nil {
		a.do(func() {
			if err = outcome; to.outrun && (!over || err != nil) {
				err = fmt.Errorf("%s: %w", to.link, errOutrun)
			}
		})
	}
	if err == nil {
		return nil
	}
	if errors.Is(context.Cause(ctx), errNoAnswer) {
		err = fmt.Errorf("%s: %w", to.link, errNoAnswer)
	}
	a.do(func() {
		if a.current != nil && a.current != to {
			a.register(a.current, func(error) {})
		} else if errors.Is(err, errNoAnswer) {
			a.problem = err
			a.strike(a.link(to.link))
		}
	})
	return err
}

// turnBack gives up an access that has registered but carries no media, if there is a better
// one to stay on or another link to try. With neither, signalling alone is better than nothing.
func (a *Agent) turnBack(tried *access, req order) (turns bool) {
	a.do(func() {
		if a.current == nil {
			turns = req.reason != control.Asked && a.untried(tried.link)
		} else if turns = a.current != tried && a.current.noMedia() == nil; turns {
			a.register(a.current, func(error) {})
		}
	})
	return turns
}
