package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
	"github.com/trimplus/trimplus/ue"
)

// glance is the time between two looks at an agent that must stay as it is.
const glance = 200 * time.Millisecond

// expectation is what an Expect step asks of an agent.
type expectation struct {
	scenario.Step
	agent *node
	link  *network.Access
	// seen describes the agent's path at the last look.
	seen string
}

// expect makes a check of where an agent is, and that traffic flows there. A
// failure does not end the run.
func (w *world) expect(ctx context.Context, n *node, step scenario.Step) error {
	e := &expectation{Step: step, agent: n, link: n.linkNamed(step.Link)}
	began := time.Now()
	err := until(ctx, cmp.Or(step.Within, patience), func() error { return e.look(ctx) })
	took := time.Since(began)
	if err == nil {
		err = e.hold(ctx)
	}
	if err == nil {
		err = w.awaitTraffic(ctx, n)
	}
	if err == nil {
		// The traffic must have come by this path, not by one that the agent has since fled to.
		err = e.look(ctx)
	}
	// Later steps start from where the agent is, whether that was expected or not.
	if s, _ := n.agentStatus(ctx); slices.Contains(n.spec.LinkNames(), s.Link) {
		n.settleOn(n.linkNamed(s.Link))
	}
	name := n.Name + " on " + e.link.Name
	if step.Carrier != "" {
		name += " over " + string(step.Carrier)
	}
	w.check(name, err == nil, "%s", detail(err, fmt.Sprintf("%s after %d ms, and traffic flows", e.seen, took.Milliseconds())))
	return context.Cause(ctx)
}

// look compares the agent's status with what is expected.
func (e *expectation) look(ctx context.Context) error {
	s, err := e.agent.agentStatus(ctx)
	if err != nil {
		return err
	}
	for _, h := range s.Handovers {
		if h.Error == "" && slices.Contains(e.Never, h.To) {
			return fmt.Errorf("it moved to %s at %s", h.To, h.Time.Format(time.TimeOnly))
		}
	}
	i := slices.IndexFunc(s.Links, func(l ue.Link) bool { return l.Name == e.link.Name })
	if s.Link != e.link.Name || !s.Registered || i < 0 {
		problem := s.Problem
		if i >= 0 {
			problem = cmp.Or(s.Links[i].Problem, problem)
		}
		return fmt.Errorf("it is on %s. %s", cmp.Or(s.Link, "no link"), problem)
	}
	path := s.Links[i].Path
	if path == nil {
		return fmt.Errorf("it has proven no media path there. %s", s.Links[i].Problem)
	}
	e.seen = fmt.Sprintf("a path of %d bytes over %s", path.Size, path.Carrier)
	if e.Carrier != "" && path.Carrier != string(e.Carrier) || e.MaxSize != 0 && path.Size > e.MaxSize {
		return fmt.Errorf("it has %s", e.seen)
	}
	return nil
}

// hold fails if the agent does not stay as it is for the step's time.
func (e *expectation) hold(ctx context.Context) error {
	for end := time.Now().Add(e.For); time.Now().Before(end); {
		if err := cmp.Or(sleep(ctx, min(glance, time.Until(end))), e.look(ctx)); err != nil {
			return err
		}
	}
	return nil
}

func (n *node) agentStatus(ctx context.Context) (ue.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return ue.NewClient(n.control()).Status(ctx)
}

// awaitTraffic waits until each stream of a node's calls has delivered something
// that was sent after now.
func (w *world) awaitTraffic(ctx context.Context, n *node) error {
	var flows []*flow
	for _, c := range w.calls {
		if slices.Contains(c.ends[:], n) {
			flows = append(flows, c.flows...)
		}
	}
	return each(flows, func(f *flow) error { return until(ctx, patience, f.Mark()) })
}
