// Package stagger tries several ways to the same end, each with a head start over
// the next, as Happy Eyeballs does with a host's addresses (RFC 8305 5).
package stagger

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// Pace is the timing of a race.
type Pace struct {
	// Delay is each way's head start over the next. A failure starts the next at once.
	Delay time.Duration
	// Grace is how long a success waits for a better way that is still being tried.
	// The best way is tried once more meanwhile, since its packets may have been
	// lost in an outage that has just ended.
	Grace time.Duration
}

// Race calls try for the ways 0 to n-1, the best first, and returns the winner and
// its result. If none succeeds before ctx is done, the error is that of the best
// way. try must return when its context is done; Race waits for that.
func Race[T any](ctx context.Context, n int, pace Pace, try func(ctx context.Context, way int) (T, error)) (int, T, error) {
	type outcome struct {
		way   int
		value T
		err   error
	}
	var tries sync.WaitGroup
	defer tries.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, failures := make(chan outcome, n+1), make([]error, n)
	start := func(way int) {
		tries.Go(func() {
			value, err := try(ctx, way)
			outcomes <- outcome{way, value, err}
		})
	}
	best := outcome{way: n, err: errors.New("nothing to try")}
	next := time.NewTimer(0)
	defer next.Stop()
	var graceOver <-chan time.Time
	for started := 0; slices.Contains(failures[:best.way], nil); {
		select {
		case <-next.C:
			if started < best.way {
				start(started)
				started++
				next.Reset(pace.Delay)
			}
		case o := <-outcomes:
			if o.err != nil {
				failures[o.way] = o.err
				next.Reset(0)
			} else if o.way < best.way {
				best = o
			}
			if best.way < n && graceOver == nil {
				if graceOver = time.After(pace.Grace); pace.Grace > 0 && best.way > 0 && failures[0] == nil {
					start(0)
				}
			}
		case <-graceOver:
			return best.way, best.value, nil
		case <-ctx.Done():
			for way, err := range failures {
				if err == nil {
					failures[way] = context.Cause(ctx)
				}
			}
		}
	}
	if best.way == n && n > 0 {
		best.err = failures[0]
	}
	return best.way, best.value, best.err
}
