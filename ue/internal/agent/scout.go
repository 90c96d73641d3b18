package agent

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/ue/internal/mediapath"
)

const (
	// scoutPatience is how long an agent that has lost its link waits for any of the others to
	// prove its media path, before it tries them in their order.
	scoutPatience = 500 * time.Millisecond
	// attachPatience is how long the link that it tries has the field to itself.
	attachPatience = time.Second
)

// scout checks the media path of a link that is not in use, once for each address. When
// the link in use dies, the agent thus knows which of the others is worth going to.
type scout struct {
	from  netip.Addr
	nat64 nat64.Prefix
	// stop is nil unless the check is under way.
	stop context.CancelFunc
}

// forgetPath is for a link that may be on another network now. If it has worked and is still
// up, it keeps its rank until the new check is back, so that a new address alone does not
// send the calls to a worse link.
func (l *link) forgetPath() {
	if l.scout != nil && l.scout.stop != nil {
		l.scout.stop()
	}
	if l.scout = nil; !l.addr.IsValid() || !l.path.Works() {
		l.path = mediapath.Path{}
	}
}

// scoutLinks runs after every event.
func (a *Agent) scoutLinks() {
	for _, l := range a.links {
		if l.scout != nil && (l.scout.from != l.addr || l.scout.nat64 != l.nat64) {
			l.forgetPath()
		}
		if l.scout != nil || !l.addr.IsValid() || !a.home.Known() {
			continue
		}
		s := &scout{from: l.addr, nat64: l.nat64}
		if l.scout = s; a.hasAccess(l) {
			continue
		}
		var ctx context.Context
		ctx, s.stop = context.WithCancel(a.ctx)
		access, home, start := mediapath.From(a.file, l.ways[0], l.nat64), a.home, time.Now()
		a.workers.Go(func() {
			path := mediapath.Find(ctx, access, home)
			a.loop.Post(func() {
				if s.stop(); l.scout == s && l.path.Checked.Before(start) {
					l.path = path
				}
				s.stop = nil
			})
		})
	}
}

func (a *Agent) hasAccess(l *link) bool {
	return slices.ContainsFunc(a.accesses, func(acc *access) bool { return acc.link == l.name })
}

// scouted reports whether the ranking of the links is worth acting on: one is proven, or
// there is no choice, or no more to find out.
func (a *Agent) scouted() bool {
	usable, underWay := 0, false
	for _, l := range a.links {
		if !l.addr.IsValid() || l.name == a.last && a.current == nil { // the survey may not have shown its loss yet
			continue
		}
		if l.path.Works() {
			return true
		}
		usable, underWay = usable+1, underWay || l.scout != nil && l.scout.stop != nil
	}
	return usable < 2 || !underWay
}

// untried reports whether a link other than one may carry media.
func (a *Agent) untried(but string) bool {
	return slices.ContainsFunc(a.links, func(l *link) bool { return l.name != but && l.addr.IsValid() && !l.silent && l.path.Err == nil })
}

var errOutdone = errors.New("another link has proven its media path first")

// untilOutdone returns a context for attaching to a link when the agent has none. It ends
// if another link proves its media path while this one has failed to, or is slow to.
func (a *Agent) untilOutdone(ctx context.Context, name string) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	var patience *loop.Timer
	a.do(func() {
		start, target := time.Now(), a.link(name)
		patience = a.loop.After(attachPatience, nil)
		newlyProven := func(l *link) bool {
			return l != target && l.addr.IsValid() && l.path.Works() && l.path.Checked.After(start)
		}
		a.watchers = append(a.watchers, func() bool {
			behind := target.path.Err != nil || !target.path.Works() && !patience.Running()
			if a.current == nil && behind && slices.ContainsFunc(a.links, newlyProven) {
				cancel(errOutdone)
			}
			return ctx.Err() != nil
		})
	})
	return ctx, func() {
		cancel(nil)
		a.do(patience.Stop)
	}
}
