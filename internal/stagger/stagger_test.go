package stagger

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestRace(t *testing.T) {
	const ms, never = time.Millisecond, time.Hour
	// A way answers after so long, or fails after so long if that is negative.
	for name, c := range map[string]struct {
		ways []time.Duration
		want string
	}{
		"the best alone is tried":      {[]time.Duration{20 * ms, ms}, "way 0 after 20ms and 1 tries"},
		"silence costs the head start": {[]time.Duration{never, 20 * ms}, "way 1 after 370ms and 3 tries"},
		"a failure costs nothing":      {[]time.Duration{-5 * ms, 20 * ms}, "way 1 after 25ms and 2 tries"},
		"a slow best way still wins":   {[]time.Duration{300 * ms, 20 * ms}, "way 0 after 300ms and 3 tries"},
		"the best of the rest wins":    {[]time.Duration{never, 200 * ms, ms, ms}, "way 1 after 451ms and 4 tries"},
		"all fail":                     {[]time.Duration{-50 * ms, -ms}, "0 failed after 51ms and 2 tries"},
		"time runs out":                {[]time.Duration{never, -ms}, "context deadline exceeded after 1s and 2 tries"},
		"there is no way":              {nil, "nothing to try after 0s and 0 tries"},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			var tries atomic.Int32
			start := time.Now()
			_, got, err := Race(ctx, len(c.ways), Pace{Delay: 100 * ms, Grace: 250 * ms}, func(ctx context.Context, way int) (string, error) {
				tries.Add(1)
				select {
				case <-ctx.Done():
					return "", ctx.Err()
				case <-time.After(c.ways[way].Abs()):
				}
				if c.ways[way] < 0 {
					return "", fmt.Errorf("%d failed", way)
				}
				return fmt.Sprint("way ", way), nil
			})
			if err != nil {
				got = err.Error()
			}
			if got = fmt.Sprintf("%s after %v and %d tries", got, time.Since(start), tries.Load()); got != c.want {
				t.Errorf("%s: got %q, want %q", name, got, c.want)
			}
		})
	}
}

func TestBestWayIsTriedAgainAfterAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		way, _, err := Race(t.Context(), 2, Pace{Delay: time.Second, Grace: time.Second}, func(ctx context.Context, _ int) (any, error) {
			if time.Since(start) < time.Second {
				<-ctx.Done()
			}
			return nil, ctx.Err()
		})
		if way != 0 || err != nil {
			t.Errorf("way %d won, %v", way, err)
		}
	})
}
