package hostwatch

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/trimplus/trimplus/internal/exam"
)

const (
	// interval is how often a check runs anyway, for the changes that the kernel does
	// not announce: the legacy iptables, routing rules and name servers.
	interval = 15 * time.Second
	// rest follows each run, so that a stream of changes costs little.
	rest = 250 * time.Millisecond
)

// check keeps the findings of one examination up to date, and logs their changes.
type check struct {
	examine func() []exam.Finding
	log     *slog.Logger
	wake    chan struct{}

	mu       sync.Mutex
	findings []exam.Finding
	// changes counts the calls of invalidate, and covered those that findings reflect.
	changes, covered uint64
	updated          chan struct{} // closed and replaced after each run
}

func newCheck(log *slog.Logger, examine func() []exam.Finding) *check {
	return &check{examine: examine, log: log, wake: make(chan struct{}, 1), changes: 1, updated: make(chan struct{})}
}

// invalidate says that the findings may no longer be true.
func (c *check) invalidate() {
	c.mu.Lock()
	c.changes++
	c.mu.Unlock()
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *check) run(ctx context.Context) {
	for ctx.Err() == nil {
		c.update()
		select {
		case <-ctx.Done():
		case <-time.After(rest):
		}
		select {
		case <-ctx.Done():
		case <-c.wake:
		case <-time.After(interval):
		}
	}
}

func (c *check) update() {
	c.mu.Lock()
	before, changes := c.findings, c.changes
	c.mu.Unlock()
	now := c.examine()
	for _, f := range now {
		if !slices.Contains(before, f) {
			c.log.Warn(f.Detail, "check", f.Check, "mend", f.Advice)
		}
	}
	for _, f := range before {
		if !slices.ContainsFunc(now, func(still exam.Finding) bool { return still.Detail == f.Detail }) {
			c.log.Info("a warning no longer holds", "check", f.Check, "was", f.Detail)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.updated)
	c.findings, c.covered, c.updated = now, changes, make(chan struct{})
}

// latest returns the findings once they reflect every change so far, or the last
// ones when ctx is done.
func (c *check) latest(ctx context.Context) []exam.Finding {
	c.mu.Lock()
	defer c.mu.Unlock()
	for wanted := c.changes; c.covered < wanted && ctx.Err() == nil; {
		updated := c.updated
		c.mu.Unlock()
		select {
		case <-updated:
		case <-ctx.Done():
		}
		c.mu.Lock()
	}
	return c.findings
}

// last returns the findings of the last run.
func (c *check) last() []exam.Finding {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.findings
}
