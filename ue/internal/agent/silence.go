package agent

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/ue/internal/reach"
)

const (
	// beat is how often the calls' packets are counted.
	beat = 500 * time.Millisecond
	// answerLimit gives a request three transmissions to show that a link works.
	answerLimit = 2 * time.Second
	// quietLimit is how long a link may rest before it has to show that.
	quietLimit = 30 * time.Second
)

var (
	errNoAnswer     = errors.New("no server answers over it")
	errLinksChanged = errors.New("the links changed")
)

// watchSilence finds out when the present link is up but carries nothing. It
// asks the server only if packets stop coming, and there is somewhere else to go:
// another link, if only one that we switched off, or another way on this one.
func (a *Agent) watchSilence() {
	var last traffic
	for heard, suspect := time.Now(), false; ; {
		idle, cancel := context.WithTimeout(a.ctx, quietLimit)
		_ = a.until(idle, func() {}, func() bool { return len(a.calls) > 0 }) // either will do
		cancel()
		select {
		case <-time.After(beat):
		case <-a.ctx.Done():
			return
		}
		var on *access
		before, silent, choice := last, false, a.switches.AnyOff()
		a.do(func() {
			if on, last = a.current, a.trafficOn(a.current); on == nil {
				choice = false
				return
			}
			if m := on.passage.monitor; m != nil {
				m.Traffic(last.out > before.out, last.in > before.in)
			}
			a.tryPureStreams(on)
			l := a.link(on.link)
			l.silent = l.silent && last.in <= before.in
			silent = l.silent
			otherLink := slices.ContainsFunc(a.links, func(x *link) bool { return x != l && x.addr.IsValid() })
			choice = !a.moving && (choice || otherLink || on.hasChoice())
		})
		switch quiet := time.Since(heard); {
		case last.in > before.in:
			heard, suspect = time.Now(), true // should they stop
		case choice && (suspect || quiet > quietLimit || (silent || last.out > before.out) && quiet > answerLimit):
			_ = a.ping(a.ctx, on, on) // it records the outcome
			heard, suspect = time.Now(), false
			a.nudge()
		}
	}
}

// traffic counts packets from and to the network.
type traffic struct{ in, out uint64 }

func (a *Agent) trafficOn(acc *access) (sum traffic) {
	for _, c := range a.calls {
		t := c.traffic(func(s *stream) bool { return s.access() == acc })
		sum.in, sum.out = sum.in+t.in, sum.out+t.out
	}
	return sum
}

func (c *call) traffic(on func(*stream) bool) (t traffic) {
	counters, _ := c.a.Translator.Counters(context.Background(), c.id) // none read as silence
	for _, n := range counters {
		if on(c.streams[n.ID]) {
			t.in, t.out = t.in+n.Packets[applications], t.out+n.Packets[network]
		}
	}
	return t
}

// ping asks the server for any response at all through an access. It gives up
// early if that or the present access goes.
func (a *Agent) ping(ctx context.Context, via, present *access) error {
	limited, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	var res *sip.Response
	var asked reach.Way
	x := new(exchange)
	x.again = func() {
		if x.silence.Stop(); x.out != nil {
			x.out.Abandon()
		}
		var out *sipstack.Outgoing
		out = a.stack.Request(a.options(via), via.flow, func(r *sip.Response) {
			a.loop.Post(func() {
				if !x.abandoned && x.out == out {
					x.silence.Stop()
					a.heardOn(via, r)
					a.deliver(via, x, r, func(r *sip.Response) { res = r })
				}
			})
		})
		x.out = out
		a.track(via, x)
	}
	_ = a.until(limited, func() {
		asked = via.way
		if x.again(); via.heard && len(a.alternatives(via)) > 0 {
			a.compareServers(via) // or else a dead server would pass for a dead link
		}
	}, func() bool { return res != nil || via.gone || present.gone || via.outrun })
	err := errLinksChanged
	a.do(func() {
		switch x.abandon(); {
		case res != nil && !sipstack.Unanswered(res):
			a.link(via.link).silent, err = false, nil
		case via.outrun:
			err = errOutrun
		case ctx.Err() == nil && !via.gone && !present.gone && via.way.Same(asked):
			a.link(via.link).silent, err = true, errNoAnswer
		}
	})
	return err
}
