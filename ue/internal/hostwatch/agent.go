package hostwatch

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/overlap"
)

// routeAttempts of repairTime let a route come back that has just been taken.
const routeAttempts = 10

// Around returns an agent whose answers include what the watch has found.
func (w *Watch) Around(agent control.Agent) control.Agent { return watched{agent, w} }

type watched struct {
	control.Agent
	watch *Watch
}

// Status implements control.Agent.
func (a watched) Status(ctx context.Context) (control.Status, error) {
	findings := a.watch.Findings(ctx)
	s, err := a.Agent.Status(ctx)
	s.Warnings = append(s.Warnings, findings...)
	if len(findings) > 0 && findings[0].Check == deviceCheck && s.Problem == "" {
		s.Problem = findings[0].Detail
	}
	return s, err
}

// Connect implements control.Agent. It fails if applications could not use the
// call, and adds to any failure what may have caused it.
func (a watched) Connect(ctx context.Context, req control.Connect) (control.Call, error) {
	before, _ := a.Agent.Status(ctx) // without it, a call counts as new
	call, err := a.Agent.Connect(ctx, req)
	if err != nil {
		return call, errors.Join(append([]error{err}, a.watch.obstacles()...)...)
	}
	if err = routed(ctx, call.Address); err == nil {
		return call, nil
	}
	if obstacles := a.watch.obstacles(); len(obstacles) > 0 {
		err = errors.Join(obstacles...)
	}
	if !slices.ContainsFunc(before.Calls, func(c control.Call) bool { return c.ID == call.ID }) {
		_, _ = a.Hangup(ctx, call.ID) // it fails only if the call has ended already
	}
	return control.Call{}, err
}

func routed(ctx context.Context, alias netip.Addr) error {
	err := overlap.Check(alias)
	for attempt := 1; err != nil && attempt < routeAttempts && ctx.Err() == nil; attempt++ {
		time.Sleep(repairTime)
		err = overlap.Check(alias)
	}
	return err
}

// obstacles returns the problems of the host that can stop an outgoing call.
func (w *Watch) obstacles() (all []error) {
	findings := overlap.Examine(w.stable)
	if _, fault := w.device.Interface(); fault != nil {
		findings = []exam.Finding{deviceFinding(fault)}
	}
	for _, f := range findings {
		if f.Bad() {
			all = append(all, fmt.Errorf("%s; %s", f.Detail, f.Advice))
		}
	}
	return all
}
