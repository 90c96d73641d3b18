package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/netmon"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/reach"
)

const (
	attachTimeout = 30 * time.Second
	// noticeTimeout covers the server's own wait and two retransmissions. After
	// it the move goes ahead unannounced.
	noticeTimeout = 3 * time.Second
)

var errSuperseded = errors.New("a later handover took over")

// mover lets one handover run at a time. A new one cuts the last short: calls
// follow the latest wish from wherever they have got to.
type mover struct {
	mu     sync.Mutex
	cancel func()
	over   chan struct{}
}

// take returns the function that ends the turn, or nil if the turn is taken and
// preempt is false.
func (m *mover) take(cancel func(), preempt bool) (release func()) {
	m.mu.Lock()
	last, lastOver := m.cancel, m.over
	if last != nil && !preempt {
		m.mu.Unlock()
		return nil
	}
	over := make(chan struct{})
	m.cancel, m.over = cancel, over
	m.mu.Unlock()
	if last != nil {
		last()
		<-lastOver
	}
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if close(over); m.over == over {
			m.cancel = nil
		}
	}
}

// inTurn runs a move. It does not end with its caller, who could otherwise
// leave the device with no link at all.
func (a *Agent) inTurn(preempt bool, move func(ctx context.Context) error) (err error) {
	ctx, cancel := context.WithCancelCause(a.ctx)
	defer cancel(nil)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	release := a.mover.take(func() { cancel(errSuperseded) }, preempt)
	if release == nil {
		return errSuperseded
	}
	defer release()
	a.do(func() { a.moving = true })
	defer a.do(func() { a.moving = false })
	if err = move(ctx); err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return err
}

// Handover implements control.Agent.
func (a *Agent) Handover(_ context.Context, req control.Handover) (control.Moved, error) {
	var report control.Moved
	if err := a.check(&req); err != nil {
		return report, err
	}
	defer a.nudge()
	err := a.inTurn(true, func(ctx context.Context) (err error) {
		report, err = a.move(ctx, order{Handover: req, reason: control.Asked})
		return err
	})
	if err != nil {
		a.Log.Warn("handover failed", "to", req.To, "error", err)
	}
	return report, err
}

// check refuses a request before it disturbs anything, and fills in its link.
func (a *Agent) check(req *control.Handover) (err error) {
	var links []string
	now := ""
	a.do(func() {
		if links = a.linkNames(); a.current != nil {
			now = a.current.link
		}
		for _, i := range req.Streams {
			if !slices.ContainsFunc(a.calls, func(c *call) bool { return i >= 0 && i < len(c.streams) && c.streams[i].live }) {
				err = fmt.Errorf("no call has a stream %d; 'trimplus ue status' lists them", i)
			}
		}
	})
	if req.To == "" && len(links) > 0 {
		req.To = links[(slices.Index(links, now)+1)%len(links)]
	}
	listed := slices.Contains(links, req.To) || a.mayJoin(req.To, req.Hard)
	switch {
	case !listed && len(links) == 0:
		return reach.NoLinks(a.file)
	case !listed && a.file.Links == nil:
		return fmt.Errorf("%q is not one of the links that have a default route (%s)", req.To, strings.Join(links, ", "))
	case !listed:
		return fmt.Errorf("%q is not one of the configured links (%s)", req.To, strings.Join(links, ", "))
	case req.Hard && len(req.Streams) > 0:
		return errors.New("a hard handover leaves no link for the other streams to stay on")
	case !req.Hard && err == nil:
		_, err = a.ways(req.To)
	}
	return err
}

// mayJoin reports whether an interface that the last survey did not list is one of
// the links by now, or may become one when a hard handover switches it on.
func (a *Agent) mayJoin(name string, hard bool) bool {
	all, _ := a.Links.Interfaces() // none on an error
	off := slices.ContainsFunc(all, func(i netmon.Interface) bool { return i.Name == name && !i.On })
	return slices.Contains(reach.Select(a.file, all, nil), name) || hard && off && a.file.Allows(name)
}

// order is a handover, and why it is made.
type order struct {
	control.Handover
	reason control.Reason
	// patience, if not zero, bounds the wait for the registrar, as there are other
	// links to try.
	patience time.Duration
}

// move is a handover, in the order of the paper's Figs. 7 and 8.
func (a *Agent) move(ctx context.Context, req order) (report control.Moved, err error) {
	var from *access
	a.do(func() { from, report.From, report.To = a.current, a.last, req.To })
	err = a.moveFrom(ctx, from, req, &report)
	if report.From != "" { // the first attachment is no handover
		a.do(func() { a.record(req.reason, report, err) })
	}
	return report, err
}

func (a *Agent) moveFrom(ctx context.Context, from *access, req order, report *control.Moved) (err error) {
	watch := stopwatch(time.Now())
	if req.Hard {
		if err := a.leave(ctx, from, !req.NoBuffer); err != nil {
			return err
		}
		report.NoticeMS = watch.lap()
		defer func() {
			if err != nil && from != nil && !errors.Is(context.Cause(ctx), errSuperseded) {
				err = errors.Join(err, a.switches.Set(from.link, true)) // stayAttached goes back to it
			}
		}()
		if err := a.switches.Set(req.To, true); err != nil {
			return err
		}
	}
	var patience time.Duration // a soft handover's link is usable now, or not at all
	if req.Hard {
		patience = cmp.Or(time.Duration(req.TimeoutMS)*time.Millisecond, attachTimeout)
	}
	to, err := a.attachFor(ctx, req.To, patience, func(to *access) error {
		a.do(func() { a.lead(to, req) })
		if !report.Address.IsValid() {
			report.AttachMS = watch.lap()
		}
		report.Address = to.addr()
		return a.enrol(ctx, to, req.patience)
	})
	if err != nil {
		a.do(func() { a.lead(nil, req) })
		return err
	}
	defer a.do(func() { to.pinned = false; a.lead(nil, req) })
	// The transfer has to say what the path allows.
	if err := a.proveMedia(ctx, to, nil); err != nil && (ctx.Err() != nil || a.turnBack(to, req)) {
		return err
	}
	report.RegisterMS = watch.lap()

	var calls []*call
	lost := false
	err = a.until(ctx, func() { calls = a.direct(to, req) }, func() bool { return !slices.ContainsFunc(calls, (*call).inTransit) })
	if err != nil {
		return err
	}
	if a.do(func() { lost = to.gone }); lost {
		return fmt.Errorf("%s was lost during the handover", to.link)
	}
	report.Calls, report.TransferMS = len(calls), watch.lap()
	a.Log.Info("attached", "link", to.link, "address", to.addr(), "calls", len(calls))

	a.do(func() {
		for _, c := range calls {
			err = errors.Join(err, c.failure)
		}
	})
	// Packets may be on their way over the old link until its dialogs are ended.
	return cmp.Or(err, a.until(ctx, func() {}, func() bool { return !slices.ContainsFunc(calls, (*call).hasSpareLeg) }))
}

// leave announces a hard handover and switches the link off. Our own packets
// stop first, so by the time of the answer the link is empty both ways.
func (a *Agent) leave(ctx context.Context, from *access, buffer bool) error {
	if from == nil {
		return nil
	}
	if buffer {
		a.do(func() { from.holding = true })
		if err := a.announce(ctx, from); err != nil {
			a.Log.Warn("the home network is not buffering; packets will be lost", "error", err)
		}
	}
	a.do(func() { a.retire(from) })
	return a.switches.Set(from.link, false)
}

func (a *Agent) announce(ctx context.Context, from *access) error {
	ctx, cancel := context.WithTimeout(ctx, noticeTimeout)
	defer cancel()
	var notice *exchange
	defer a.do(func() { notice.abandon() })
	return a.await(ctx, func(done func(error)) {
		if len(a.calls) == 0 {
			done(nil)
			return
		}
		d := a.newDialog(from, a.service())
		notice = a.send(from, func() *sip.Request {
			req := d.Request(sip.MESSAGE)
			header.Add(req, "Content-Type", handover.NoticeType)
			req.SetBody(handover.NewNotice(from.addr()))
			return req
		}, func(res *sip.Response) {
			if res.IsSuccess() {
				done(nil)
			} else if !res.IsProvisional() {
				done(sipstack.RefusalOf(res))
			}
		})
	})
}

// direct makes an access the one for new calls and for the streams named, or
// for all. A softphone's call moves whole. It returns the calls concerned.
func (a *Agent) direct(to *access, req order) (calls []*call) {
	if to.gone {
		return nil
	}
	a.current, a.last, a.lost, a.problem, a.link(to.link).silent = to, to.link, "", nil, false
	if req.reason == control.Asked {
		a.chosen = to.link
	} else if a.chosen != to.link {
		a.chosen = ""
	}
	for _, c := range a.calls {
		c.failure, c.failures = nil, 0
		if t := c.attempt; t != nil && c.state == established && t.via != to && time.Since(t.sent) > answerLimit {
			c.giveUpTransfer() // it is stuck on the link that we are leaving
		}
		concerned := false
		for i, s := range c.streams {
			if req.takes(c, i) {
				s.want, concerned = to, true
			}
		}
		if concerned && c.state != ending {
			calls = append(calls, c)
		}
	}
	return calls
}

type stopwatch time.Time

// lap returns the milliseconds since the last lap.
func (s *stopwatch) lap() float64 {
	now := time.Now()
	elapsed := now.Sub(time.Time(*s))
	*s = stopwatch(now)
	return float64(elapsed.Microseconds()) / 1000
}
