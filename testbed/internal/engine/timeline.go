package engine

import (
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// walk does the steps in order, those marked together side by side.
func (w *world) walk(ctx context.Context) error {
	steps := w.scenario.Steps
	for i := 0; i < len(steps); {
		group, ctx := errgroup.WithContext(ctx)
		for first := i; i < len(steps) && (i == first || steps[i].Together); i++ {
			step, number := steps[i], i+1
			// Drawn here, in the file's order, so that the seed decides them.
			pauses := make([]time.Duration, step.Times())
			for j := range pauses {
				pauses[j] = step.After + time.Duration(w.random.Float64()*float64(step.Spread))
			}
			group.Go(func() error {
				for _, pause := range pauses {
					if err := sleep(ctx, pause); err != nil {
						return err
					}
					if err := w.do(ctx, step); err != nil {
						return fmt.Errorf("step %d (%s): %w", number, step.Do, err)
					}
				}
				return nil
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
	return nil
}

func (w *world) do(ctx context.Context, step scenario.Step) error {
	n := w.node(step.Host)
	switch step.Do {
	case scenario.Handover:
		_, err := w.handover(ctx, n, step)
		return err
	case scenario.Optimize, scenario.Anchor:
		return w.reroute(ctx, n, step.Do)
	case scenario.Await:
		return w.awaitRoute(ctx, n, step.Route)
	case scenario.Measure:
		return w.measure(ctx, step)
	case scenario.Kill, scenario.Restart, scenario.Cut, scenario.Drain, scenario.Pause:
		return w.fault(ctx, n, step)
	case scenario.Chaos:
		return w.shake(ctx, n, step.For)
	case scenario.Attach:
		return w.attach(n, n.linkNamed(step.Link))
	case scenario.Detach:
		return w.detach(n, n.linkNamed(step.Link))
	case scenario.Change:
		return w.change(n, step)
	case scenario.Renumber:
		return w.renumber(ctx, n, step)
	case scenario.Sleep:
		return w.suspend(ctx, n, step)
	case scenario.Expect:
		return w.expect(ctx, n, step)
	case scenario.Dial:
		return w.dial(ctx, n, w.node(step.To), step.Idle)
	case scenario.Run:
		return w.startCommand(ctx, n, step)
	}
	return nil
}

// plannedLength guesses how long a timeline takes, for a progress bar.
func plannedLength(steps []scenario.Step) time.Duration {
	const signalling = 150 * time.Millisecond
	total := signalling
	for _, s := range steps {
		if !s.Together {
			total += (s.Length() + signalling) * time.Duration(s.Times())
		}
	}
	return total
}

// measure notes a stretch of time, and what the translators carried in it.
func (w *world) measure(ctx context.Context, step scenario.Step) error {
	before, err := w.translated(ctx)
	if err != nil {
		return err
	}
	path := result.Path{Name: step.Name, Start: w.now()}
	if err := sleep(ctx, step.For); err != nil {
		return err
	}
	path.End = w.now()
	if path.Translated, err = w.translated(ctx); err != nil {
		return err
	}
	for name, count := range before {
		path.Translated[name] -= count
	}
	w.record(func(out *result.Run) {
		out.Paths, w.measured = append(out.Paths, path), append(w.measured, step)
	})
	return nil
}

func (w *world) translated(ctx context.Context) (map[string]uint64, error) {
	counts := map[string]uint64{}
	for _, n := range w.running(scenario.AS) {
		s, err := n.status(ctx)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", n.Name, err)
		}
		counts[n.Name] = s.Translator.Packets
	}
	return counts, nil
}

// roundTrip adds the median delays, during a path's time, of the two directions
// of the first call's first two-way UDP flow. It is false if either had no datagram.
func (w *world) roundTrip(path result.Path) (result.Millis, bool) {
	c := w.calls[0]
	i := slices.IndexFunc(c.Traffic, func(t scenario.Traffic) bool { return t.Protocol == scenario.UDP && t.From == "" })
	var sum time.Duration
	for _, s := range c.flows[i].Streams(true) {
		var delays []result.Millis
		for _, a := range s.Arrivals {
			if sent := a.At - a.Delay; sent >= path.Start && sent <= path.End {
				delays = append(delays, a.Delay)
			}
		}
		if len(delays) == 0 {
			return 0, false
		}
		slices.Sort(delays)
		sum += delays[len(delays)/2].Duration()
	}
	return result.Ms(sum), true
}
