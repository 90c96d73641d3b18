// Package engine plays a scenario, inside a sandbox: it builds the network,
// starts the real AS and agents on it, places the calls, walks the timeline
// and judges the outcome.
package engine

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// The names of the sandbox's jobs.
const (
	RunJob   = "run"
	ShellJob = "shell"
)

// frame is the time between two reports of progress.
const frame = 50 * time.Millisecond

// Request asks for one run.
type Request struct {
	Source scenario.Source
	// Set overrides parameters.
	Set  map[string]string
	Seed uint64
	// Capture fills result.Run.Packets. Where CaptureAt names a host, the
	// others add only their SIP.
	Capture   bool
	CaptureAt string
	// Live asks for reports of progress.
	Live bool
	// Older gives hosts, by name, the path of another trimplus. Each runs it
	// until its daemon is started again, which is thus an upgrade.
	Older map[string]string
}

// Report is either progress or, last of all, the result.
type Report struct {
	Progress *result.Progress
	Result   *result.Run
}

// Run plays a scenario. Whatever goes wrong once it is loaded is in the result.
func Run(ctx context.Context, req Request, send func(Report)) error {
	s, err := req.Source.Load(req.Set)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, s.Timeout, fmt.Errorf("the scenario's timeout of %v ran out", s.Timeout))
	defer cancel()
	w, ctx := newWorld(ctx, s, req.Seed)
	w.capture.only = req.CaptureAt
	if err = w.build(req.Capture); err != nil {
		return err
	}
	for _, n := range w.nodes {
		n.older = req.Older[n.Name]
	}
	if err = w.open(ctx); err == nil {
		err = w.play(ctx, req.Live, send)
	}
	if err != nil {
		w.out.Error = err.Error()
	}
	w.conclude()
	send(Report{Result: &w.out})
	return nil
}

// open starts the programs and places the calls.
func (w *world) open(ctx context.Context) error {
	if err := w.startNodes(ctx); err != nil {
		return err
	}
	for _, spec := range w.scenario.Calls {
		c := &call{Call: spec, core: w.core, ends: [2]*node{w.node(spec.Caller), w.node(spec.Callee())}}
		w.calls = append(w.calls, c)
		if err := w.place(ctx, c); err != nil {
			return fmt.Errorf("call from %s to %s: %w", spec.Caller, spec.Callee(), err)
		}
	}
	w.out.Started = time.Now()
	return nil
}

// play runs the traffic and the timeline, and ends the calls.
func (w *world) play(ctx context.Context, live bool, send func(Report)) error {
	heard := w.heardByPhones()
	if live {
		defer w.reportProgress(send)()
	}
	err := each(w.flows(), func(f *flow) error { return f.Start(w.out.Started, f.server) })
	if err == nil {
		err = w.walk(ctx)
	}
	if err == nil {
		err = w.awaitCommands(ctx)
	}
	if err != nil {
		// What is under way still gets a moment, so that it does not count as lost.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Second)
		defer cancel()
	}
	_ = each(w.flows(), func(f *flow) error { f.Complete(ctx); return nil })
	_ = each(w.flows(), func(f *flow) error { f.Finish(ctx); return nil })
	w.out.Duration = w.now()
	w.out.Streams = w.streams(true)
	w.stopCommands()
	for _, f := range w.flows() {
		f.Close()
	}
	w.checkPhones(heard)
	if err != nil {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	w.checkPlacement(ctx)
	for _, c := range w.calls {
		if err := w.hangup(ctx, c); err != nil {
			return fmt.Errorf("hang up at %s: %w", c.Caller, err)
		}
	}
	w.checkLeaks(ctx)
	return nil
}

func (w *world) reportProgress(send func(Report)) (stop func()) {
	planned := plannedLength(w.scenario.Steps)
	done := make(chan struct{})
	var reporter sync.WaitGroup
	reporter.Go(func() {
		for tick := time.Tick(frame); ; {
			p := result.Progress{At: w.now(), Streams: w.streams(false)}
			p.Fraction = min(0.99, float64(p.At.Duration())/float64(planned))
			w.record(func(out *result.Run) { p.Events = out.Events })
			send(Report{Progress: &p})
			select {
			case <-tick:
			case <-done:
				return
			}
		}
	})
	return func() {
		close(done)
		reporter.Wait()
	}
}

// conclude stops what still runs, and completes the result.
func (w *world) conclude() {
	if w.out.Started.IsZero() {
		w.out.Started = time.Now()
	}
	w.timeResumption()
	w.checkStreams()
	w.checkPaths()
	w.stopNodes()
	w.checkCore()
	w.countLinks()
	w.collectCapture()
	w.out.Passed = len(w.out.Failures()) == 0
}

// each runs f on all items side by side, and returns the first item's error.
func each[T any](items []T, f func(T) error) error {
	errs := make([]error, len(items))
	var all sync.WaitGroup
	for i, item := range items {
		all.Go(func() { errs[i] = f(item) })
	}
	all.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// until tries for a state that sends no event, and returns the last error.
func until(ctx context.Context, patience time.Duration, try func() error) error {
	deadline := time.Now().Add(patience)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := try()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}
