package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// greeting is the traffic of a call that a step places.
var greeting = scenario.Traffic{Protocol: scenario.UDP, Port: scenario.DialPort, Rate: 40e3, Size: 100}

// dial makes a check that one agent can call another, which has been left alone
// for a time. A failure does not end the run.
func (w *world) dial(ctx context.Context, caller, callee *node, idle time.Duration) error {
	rested := func() time.Duration { return w.now().Duration() - time.Duration(callee.called.Load()) }
	if err := sleep(ctx, idle-rested()); err != nil {
		return err
	}
	name := fmt.Sprintf("call to %s on %s", callee.Name, callee.link().Name)
	seen := fmt.Sprintf("answered %.0f s after the start or the last such call, with media both ways", rested().Seconds())
	c := &call{Call: scenario.Call{Traffic: []scenario.Traffic{greeting}}, core: w.core, ends: [2]*node{caller, callee}}
	err := c.place(ctx)
	for _, f := range c.flows {
		if err = f.Start(w.out.Started, f.server); err == nil {
			err = until(ctx, patience, f.Mark())
		}
		f.Close()
	}
	err = errors.Join(err, c.hangup(ctx))
	callee.called.Store(int64(w.now().Duration()))
	w.check(name, err == nil, "%s", detail(err, seen))
	return context.Cause(ctx)
}
