package engine

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// world is a scenario come to life. It needs no tearing down, as it ends with
// the sandbox.
type world struct {
	scenario *scenario.Scenario
	random   *rand.Rand
	// abort ends the run, as when a program dies.
	abort   context.CancelCauseFunc
	star    *network.Star
	nodes   []*node
	calls   []*call
	capture capture
	chaos   chaos
	names   names
	core    *core // nil without one

	// mu guards the rest while the timeline runs.
	mu       sync.Mutex
	out      result.Run
	commands []*command
	// firstMedia[i] is when media reached the new link of out.Handovers[i].
	firstMedia []time.Time
	// measured[i] is the step behind out.Paths[i].
	measured []scenario.Step
}

func newWorld(ctx context.Context, s *scenario.Scenario, seed uint64) (*world, context.Context) {
	w := &world{scenario: s, random: rand.New(rand.NewPCG(seed, ^uint64(0)))}
	w.out = result.Run{Version: result.Version, Scenario: s.Name, Description: s.Description, Seed: seed, Parameters: s.Parameters}
	ctx, w.abort = context.WithCancelCause(ctx)
	return w, ctx
}

// build makes the hosts and links, and puts each host on its first link.
func (w *world) build(captureAll bool) error {
	star, err := network.NewStar(w.out.Seed)
	if err != nil {
		return err
	}
	w.star = star
	for _, spec := range w.scenario.Hosts {
		n := &node{spec: spec}
		if n.Host, err = star.AddHost(spec.Name); err != nil {
			return err
		}
		for _, l := range spec.Links {
			link, err := star.Add(n.Host, w.plan(spec, l))
			if err != nil {
				return err
			}
			n.links = append(n.links, link)
			addresses := link.Addresses
			if link.Gateway != nil {
				addresses = slices.Concat(addresses, link.Gateway.Outer())
			}
			w.out.Links = append(w.out.Links, result.Link{Host: spec.Name, Name: l.Name, Addresses: addresses})
		}
		if _, err := n.links[0].Attach(); err != nil {
			return err
		}
		w.nodes = append(w.nodes, n)
	}
	for _, n := range w.nodes {
		n.home = w.node(n.spec.Home)
		for i, l := range n.spec.Links {
			for _, name := range l.Unreachable {
				for _, other := range w.node(name).links {
					err = errors.Join(err, star.Separate(n.links[i], other))
				}
			}
		}
	}
	return errors.Join(err, w.startDNS(), w.survey(), w.imposePolicies(), w.attachStandby(), w.startCapture(captureAll))
}

func (w *world) attachStandby() error {
	for _, n := range w.nodes {
		for i, l := range n.spec.Links {
			if !l.Standby {
				continue
			}
			if _, err := n.links[i].Attach(); err != nil {
				return err
			}
		}
	}
	return nil
}

// node returns the node of that name, or nil.
func (w *world) node(name string) *node {
	for _, n := range w.nodes {
		if n.Name == name {
			return n
		}
	}
	return nil
}

func (w *world) nodesIn(roles ...scenario.Role) []*node {
	return slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return !slices.Contains(roles, n.spec.Role) })
}

// running is nodesIn without those that have been killed.
func (w *world) running(roles ...scenario.Role) []*node {
	return slices.DeleteFunc(w.nodesIn(roles...), func(n *node) bool { return !n.running() })
}

// owner names the host that has an address.
func (w *world) owner(addr netip.Addr) string {
	for _, l := range w.out.Links {
		if slices.Contains(l.Addresses, addr) {
			return l.Host
		}
	}
	return addr.String()
}

func (w *world) at(t time.Time) result.Millis { return result.Ms(t.Sub(w.out.Started)) }
func (w *world) now() result.Millis           { return w.at(time.Now()) }

// record changes the result, from any goroutine.
func (w *world) record(change func(*result.Run)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.out)
}

func (w *world) event(kind result.EventKind, n *node, format string, args ...any) {
	w.record(func(out *result.Run) {
		out.Events = append(out.Events, result.Event{At: w.now(), Kind: kind, Host: n.Name, Text: fmt.Sprintf(format, args...)})
	})
}

func (w *world) check(name string, passed bool, format string, args ...any) {
	w.record(func(out *result.Run) {
		out.Checks = append(out.Checks, result.Check{Name: name, Passed: passed, Detail: fmt.Sprintf(format, args...)})
	})
}
