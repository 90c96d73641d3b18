package agent

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/mediapath"
	"github.com/trimplus/trimplus/ue/internal/reach"
)

// watchLinks closes each access as soon as its link, address or route is gone,
// even in the middle of a handover. What applications send is held from then on.
func (a *Agent) watchLinks() {
	for slept := a.Links.Sleeps(); a.ctx.Err() == nil; {
		changed, learnt := a.Links.Changed(), a.directory.Changed()
		var open []*access
		a.do(func() { open = slices.Clone(a.accesses) })
		// After a sleep the same address may be on another network, and every
		// connection and registration may have run out.
		woke := slept != a.Links.Sleeps()
		for _, acc := range open {
			if woke {
				a.do(func() { a.lose(acc, control.Resumed) })
			} else if !a.usable(acc) {
				a.do(func() { a.lose(acc, control.LinkLost) })
			}
		}
		if a.nudge(); woke {
			slept++
			a.do(func() {
				for _, l := range a.links {
					l.forgetPath()
				}
			})
		}
		a.survey()
		select {
		case <-changed:
		case <-learnt:
		case <-a.ctx.Done():
		}
	}
}

// lose gives up an access that carries nothing any more.
func (a *Agent) lose(acc *access, why control.Reason) {
	if acc.gone {
		return
	}
	a.Log.Warn("link lost", "link", acc.link, "address", acc.addr(), "reason", why)
	if acc == a.current {
		a.lost = why
	}
	if why != control.Resumed {
		a.strike(a.link(acc.link))
	}
	acc.holding, acc.died = true, why == control.LinkLost
	a.retire(acc)
}

// nudge makes stayAttached look again.
func (a *Agent) nudge() {
	select {
	case a.nudged <- struct{}{}:
	default:
	}
}

// stayAttached makes every move that nobody asked for: to a usable link whenever
// the agent has none, and to a better one when there is one.
func (a *Agent) stayAttached() {
	var retry <-chan time.Time
	for failures := 0; ; {
		select {
		case <-a.nudged:
		case <-retry:
		case <-a.ctx.Done():
			return
		}
		switch err := a.inTurn(false, func(ctx context.Context) error { return a.recover(ctx, failures) }); {
		case err == nil:
			failures = 0
		case errors.As(err, new(*mediapath.Failure)): // that link now ranks lower
			a.nudge()
		case errors.Is(err, errNoAnswer):
			failures++
			a.nudge()
		case !errors.Is(err, errNoLink) && !errors.Is(err, errSuperseded):
			failures++
			retry = time.After(registerRetry + a.World.Jitter(registerRetry))
		}
	}
}

var errNoLink = errors.New("no link")

// recover moves what has lost its link. Each failure makes it try the next
// usable link, since a link can be up and yet carry nothing.
func (a *Agent) recover(ctx context.Context, failures int) error {
	var stay *access
	var ranked []string
	var o order
	stranded := false
	a.within(ctx, scoutPatience, func() bool { return a.current != nil || a.scouted() })
	a.do(func() {
		stay, stranded = a.current, slices.ContainsFunc(a.calls, (*call).stranded)
		ranked, o.reason = a.ranked(), cmp.Or(a.lost, control.LinkLost)
	})
	if stay != nil && !stranded {
		a.improve(ctx)
		return nil
	}
	var usable []string
	var reasons error
	for _, link := range ranked {
		if _, err := a.ways(link); err != nil {
			reasons = errors.Join(reasons, err)
		} else if stay == nil || link == stay.link {
			usable = append(usable, link)
		}
	}
	if len(usable) == 0 || failures > 0 {
		a.restoreLinks("no other link works")
	}
	if len(ranked) == 0 {
		reasons = reach.NoLinks(a.file)
	}
	if len(usable) == 0 {
		a.do(func() {
			if a.problem == nil {
				a.Log.Warn("waiting for a link", "reason", reasons)
			}
			a.problem = reasons
		})
		return errNoLink
	}
	if o.To = usable[failures%len(usable)]; len(usable) > 1 || a.switches.AnyOff() {
		o.patience = answerLimit << min(failures/len(usable), 4)
	}
	ctx, stop := a.untilOutdone(ctx, o.To)
	defer stop()
	_, err := a.move(ctx, o)
	if errors.Is(context.Cause(ctx), errOutdone) {
		a.nudge()
		return errSuperseded
	}
	return err
}

// improve moves to a better link or address, once a server has answered there and
// media has passed. A silent link is left even for one whose media is not proven yet.
func (a *Agent) improve(ctx context.Context) {
	var from *access
	var target *link
	var why control.Reason
	silent := false
	a.do(func() {
		from = a.current
		if target, why = a.better(); from != nil {
			silent, from.outrun = a.link(from.link).silent || from.noMedia() != nil, false
		}
	})
	if silent {
		a.restoreLinks("the link in use carries nothing")
	}
	if target == nil {
		return
	}
	defer a.nudge() // there may be a next best
	to, err := a.attachFor(ctx, target.name, 0, func(to *access) error {
		if err := a.ping(ctx, to, from); err != nil || why == control.Silent {
			return err
		}
		return a.proveMedia(ctx, to, from)
	})
	if err == nil {
		defer a.do(func() { to.pinned = false })
		if why == control.Silent {
			a.do(func() { a.lose(from, why) })
		}
		_, err = a.move(ctx, order{Handover: control.Handover{To: target.name}, reason: why, patience: 4 * answerLimit})
	}
	if err != nil && ctx.Err() == nil {
		a.Log.Info("link passed over", "link", target.name, "reason", err)
		a.do(func() { a.passOver(target, err) })
	}
}
