// Package runner plays scenarios from outside, each run in a sandbox of its own.
package runner

import (
	"context"
	"fmt"
	"maps"

	"golang.org/x/sync/errgroup"

	"github.com/trimplus/trimplus/testbed/internal/engine"
	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/sandbox"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// Limits of a batch.
const (
	MaxRuns     = 10_000
	MaxParallel = 64
)

// Job is one run.
type Job struct {
	Source scenario.Source
	// Set overrides the scenario's parameters.
	Set  map[string]string
	Seed uint64
	// Capture keeps every packet, for result.Run.Packets.
	Capture bool
	// CaptureAt limits that to one host.
	CaptureAt string
	// Binary is the trimplus to run, if not this process's own.
	Binary string
	// Older is as in engine.Request.
	Older map[string]string
}

// Run plays a job, and calls progress, unless nil, 20 times a second. An error
// means that there was no run: one that went wrong has a result that says so.
func Run(ctx context.Context, job Job, progress func(result.Progress)) (*result.Run, error) {
	req := engine.Request{Source: job.Source, Set: job.Set, Seed: job.Seed, Capture: job.Capture, CaptureAt: job.CaptureAt, Live: progress != nil, Older: job.Older}
	var out *result.Run
	err := sandbox.Call(ctx, sandbox.Job{Name: engine.RunJob, Binary: job.Binary}, req, func(r engine.Report) {
		if r.Progress != nil {
			progress(*r.Progress)
		} else {
			out = r.Result
		}
	})
	if err != nil {
		return nil, err
	}
	// Gob makes nil of what is empty, and JSON would then say null.
	if out.Parameters == nil {
		out.Parameters = map[string]string{}
	}
	out.Streams, out.Handovers = orEmpty(out.Streams), orEmpty(out.Handovers)
	out.Paths, out.Events = orEmpty(out.Paths), orEmpty(out.Events)
	for i := range out.Streams {
		out.Streams[i].Sources = orEmpty(out.Streams[i].Sources)
	}
	return out, nil
}

func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}

// Sweep is the values that a parameter takes in turn.
type Sweep struct {
	Name   string
	Values []string
}

// Expand makes repeat jobs for each combination of the sweeps, the last sweep
// changing fastest, and checks that each loads. Repetitions count up from the
// base's seed, so every combination meets the same seeds.
func Expand(base Job, sweeps []Sweep, repeat int) ([]Job, error) {
	total := repeat
	for i := 0; i < len(sweeps) && total >= 1 && total <= MaxRuns; i++ {
		total *= len(sweeps[i].Values)
	}
	if total < 1 || total > MaxRuns {
		return nil, fmt.Errorf("the repeats and sweeps must make 1 to %d runs", MaxRuns)
	}
	var jobs []Job
	for combination := range total / repeat {
		job := base
		job.Set = map[string]string{}
		maps.Copy(job.Set, base.Set)
		stride := total / repeat
		for _, sweep := range sweeps {
			if _, taken := job.Set[sweep.Name]; taken {
				return nil, fmt.Errorf("parameter %q is given twice", sweep.Name)
			}
			stride /= len(sweep.Values)
			job.Set[sweep.Name] = sweep.Values[combination/stride%len(sweep.Values)]
		}
		if _, err := job.Source.Load(job.Set); err != nil {
			return nil, err
		}
		for range repeat {
			jobs = append(jobs, job)
			job.Seed++
		}
	}
	return jobs, nil
}

// Watcher follows a batch. Its methods are called from several goroutines.
type Watcher interface {
	Progress(job int, p result.Progress)
	Finished(job int, r *result.Run)
}

// Batch plays jobs, up to parallel at a time, and returns the results in the
// jobs' order. With an error, the runs that did not finish are nil. watch may be nil.
func Batch(ctx context.Context, jobs []Job, parallel int, watch Watcher) ([]*result.Run, error) {
	runs := make([]*result.Run, len(jobs))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for i, job := range jobs {
		group.Go(func() (err error) {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			var progress func(result.Progress)
			if watch != nil {
				progress = func(p result.Progress) { watch.Progress(i, p) }
			}
			if runs[i], err = Run(ctx, job, progress); err == nil && watch != nil {
				watch.Finished(i, runs[i])
			}
			return err
		})
	}
	return runs, group.Wait()
}
