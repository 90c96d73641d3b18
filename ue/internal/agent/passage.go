package agent

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/mediapath"
)

// passage is what an access knows of its media path.
type passage struct {
	// monitor is nil while no server has said where to check. The path is then taken on trust.
	monitor *mediapath.Monitor
	home    mediapath.Home
	path    mediapath.Path
	// restricted says that the network has been seen to filter ports, which it may still do.
	restricted bool
}

// knownSince reports whether there is a result from a time on, or never will be one.
func (p *passage) knownSince(t time.Time) bool {
	return p.monitor == nil || !p.path.Checked.IsZero() && !p.path.Checked.Before(t)
}

func (p *passage) known() bool { return p.knownSince(time.Time{}) }

// recheck asks for a new result, unless the first is on its way.
func (p *passage) recheck() {
	if p.monitor != nil && p.known() {
		p.monitor.Check()
	}
}

// size returns the largest packet that may be sent, or 0 if only the link can tell.
func (p *passage) size() int {
	if p.monitor == nil {
		return 0
	}
	return cmp.Or(p.path.Size, mediapath.BaseSize)
}

// noMedia says why an access carries no media, if it is known not to.
func (acc *access) noMedia() error {
	if err := acc.passage.path.Err; err != nil {
		return fmt.Errorf("media cannot pass over %s: %w", acc.link, err)
	}
	return nil
}

// learnHome takes from a server's answer where to check paths. A fixed host has no home:
// its servers are those of its callers.
func (a *Agent) learnHome(acc *access, res *sip.Response) {
	if method := res.CSeq().MethodName; a.file.Register && res.IsSuccess() && (method == sip.REGISTER || method == sip.OPTIONS) {
		a.home = mediapath.HomeIn(res)
		a.watchPath(acc)
	}
}

// watchPath has an access's path checked as the last server has said. A new access
// thus starts with its first request, and has a result with the response.
func (a *Agent) watchPath(acc *access) {
	p, home := &acc.passage, a.home
	switch {
	case acc.gone || home.Equal(p.home):
		return
	case home.Known() && p.path.Works():
		p.home = home
		p.monitor.SetHome(home)
		return
	}
	if a.stopWatching(acc); !home.Known() {
		return
	}
	way := acc.way
	way.Source = acc.local // the way may have come to start from a newer address
	var monitor *mediapath.Monitor
	monitor = mediapath.Watch(mediapath.From(a.file, way, acc.nat64), home, func(path mediapath.Path) {
		a.loop.Post(func() {
			if p.monitor == monitor {
				a.pathChecked(acc, path)
			}
		})
	})
	p.monitor, p.home = monitor, home
}

func (a *Agent) stopWatching(acc *access) {
	if m := acc.passage.monitor; m != nil {
		done := m.Close()
		a.workers.Go(func() { <-done })
	}
	acc.passage = passage{}
}

func (a *Agent) pathChecked(acc *access, path mediapath.Path) {
	was := acc.passage.path
	acc.passage.restricted = acc.passage.restricted || path.Conn != nil
	path.Restricted = acc.passage.restricted && path.Works()
	acc.passage.path, a.link(acc.link).path = path, path
	switch {
	case path.Err != nil && was.Err == nil:
		a.Log.Warn("media cannot pass", "link", acc.link, "reason", path.Err, "mend", mediapath.Mend(path.Err))
	case path.Works() && !path.Searching && (was.Searching || path.Carrier != was.Carrier || path.Size != was.Size || path.Tunnel() != was.Tunnel()):
		a.Log.Info("media path proven", "link", acc.link, "carrier", path.Carrier, "size", path.Size, "tunnel", path.Tunnel())
	}
	if path.Conn != was.Conn {
		a.forgetClaims(acc)
	}
	// A carrier hides the outer address. When one is replaced, the NAT may have changed.
	if was.Works() && (path.Outer != was.Outer || was.Conn != nil && path.Conn != nil && path.Conn != was.Conn) {
		a.checkFlow(acc)
	}
	if path.Err != nil {
		a.nudge()
	}
}

// proveMedia waits for a result on an access's path, and says why media cannot pass. A
// failure is checked anew. It gives up early if the access goes, or the one in use.
func (a *Agent) proveMedia(ctx context.Context, acc, present *access) error {
	var since time.Time
	err := a.until(ctx, func() {
		if acc.noMedia() != nil {
			since = time.Now()
			acc.passage.recheck()
		}
	}, func() bool { return acc.passage.knownSince(since) || present != nil && present.gone })
	if err == nil {
		a.do(func() {
			if err = acc.noMedia(); acc.gone || !acc.passage.knownSince(since) {
				err = errLinksChanged
			}
		})
	}
	return err
}

// answerIfProven takes a call through the translator only once media is known to pass,
// so that its caller hears the cause and does not hang.
func (a *Agent) answerIfProven(in *sipstack.Incoming, via *access) {
	since := time.Now()
	via.passage.recheck()
	a.watchers = append(a.watchers, func() bool {
		if !via.passage.knownSince(since) {
			return false
		}
		a.loop.Post(func() {
			var refusal *sipstack.Refusal
			switch err := via.passage.path.Err; {
			case via.gone || in.Cancellation() != nil:
				refusal = sipstack.Refusef(sip.StatusRequestTerminated, "cancelled")
			case err != nil:
				refusal = sipstack.Refusef(sip.StatusTemporarilyUnavailable, "media cannot reach the callee: %v", err)
			default:
				refusal = a.answer(in, via)
			}
			a.refuseCall(in, refusal)
		})
		return true
	})
}

func describePath(p mediapath.Path) *control.Path {
	if !p.Works() {
		return nil
	}
	return &control.Path{Carrier: string(p.Carrier), Size: p.Size, Tunnel: p.Tunnel(), Obstacle: p.Obstacle(), Outer: p.Outer}
}
