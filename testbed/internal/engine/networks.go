package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// plan describes a link, but for the policy of its network.
func (w *world) plan(h scenario.Host, l scenario.Link) network.Plan {
	plan := network.Plan{
		Name: l.Name, IPv4: l.Family != scenario.IPv6, IPv6: l.Family != scenario.IPv4, Address: l.Address, NextHops: l.NextHops,
		Shape: network.Shape{
			Delay: l.RTT / 2, Jitter: l.Jitter, Reorder: l.Reorder,
			Loss: float64(l.Loss), Rate: float64(l.Rate), Queue: l.Queue,
		},
	}
	if w.scenario.HasSite(h.Name, l) {
		plan.Site = &network.Site{
			NAT: network.NAT(l.NAT), OuterAddresses: l.OuterAddresses, Firewall: l.Firewall, UDPTimeout: l.UDPTimeout,
			NAT64: network.Discovery(l.NAT64), NAT64Prefix: l.NAT64Prefix, Zone: w.names.lookup,
		}
	}
	return plan
}

// imposePolicies comes after the survey, whose packets many networks would not pass.
func (w *world) imposePolicies() error {
	var err error
	for _, n := range w.nodes {
		for i, link := range n.links {
			if link.Gateway != nil {
				err = errors.Join(err, link.Gateway.Change(n.spec.Links[i].Opening().Apply))
			}
		}
	}
	return err
}

// linkNamed returns one of the node's links, and for "" the one in use.
func (n *node) linkNamed(name string) *network.Access {
	if name == "" {
		return n.link()
	}
	return n.links[slices.Index(n.spec.LinkNames(), name)]
}

// settleOn notes that the node now uses a link.
func (n *node) settleOn(link *network.Access) { n.on.Store(int32(slices.Index(n.links, link))) }

func (w *world) attach(n *node, link *network.Access) error {
	_, err := link.Attach()
	w.event(result.LinkUp, n, "%s is up at %s", link.Name, link.Addresses[0])
	return err
}

func (w *world) detach(n *node, link *network.Access) error {
	w.event(result.LinkDown, n, "%s is down", link.Name)
	return link.Detach()
}

func (w *world) change(n *node, step scenario.Step) error {
	gateway := n.linkNamed(step.Link).Gateway
	if err := gateway.Change(step.Apply); err != nil {
		return err
	}
	w.event(result.Faulted, n, "the network of %s %s", step.Link, describePolicy(gateway.Policy()))
	return nil
}

func describePolicy(p network.Policy) string {
	if p.Portal {
		return "is a captive portal"
	}
	text := "passes everything"
	if p.Passes != nil {
		text = "passes " + cmp.Or(strings.Trim(fmt.Sprint(p.Passes), "[]"), "nothing")
	}
	if p.MTU != 0 {
		text += fmt.Sprintf(" of up to %d bytes", p.MTU)
	}
	if p.NoICMP {
		text += ", and does not report what is too big"
	}
	return text
}

// renumber gives a NAT new outer addresses, and times the return of the media.
func (w *world) renumber(ctx context.Context, n *node, step scenario.Step) error {
	link := n.linkNamed(step.Link)
	s, _ := n.agentStatus(ctx) // another kind of host shows no calls
	f := result.Fault{Host: n.Name, Kind: string(step.Do), Calls: len(s.Calls), At: w.now()}
	if err := link.Gateway.Renumber(); err != nil {
		return err
	}
	begun := w.now()
	w.event(result.Faulted, n, "the NAT of %s is now at %v", link.Name, link.Gateway.Outer()[0])
	var err error
	f.Resume, err = w.awaitMedia(ctx, f.At, begun)
	w.record(func(out *result.Run) { out.Faults = append(out.Faults, f) })
	if err == nil && step.Within > 0 {
		w.check("media after the NAT of "+link.Name+" changed", f.Resume.Duration() <= step.Within,
			"back after %.0f ms, of %v allowed", f.Resume, step.Within)
	}
	return err
}

// suspend stops an agent and takes all its links away, as closing a laptop does.
// It wakes with one link.
func (w *world) suspend(ctx context.Context, n *node, step scenario.Step) error {
	n.moving.Lock()
	defer n.moving.Unlock()
	w.event(result.Faulted, n, "falls asleep")
	err := syscall.Kill(n.daemon.Pid(), syscall.SIGSTOP)
	for _, link := range n.links {
		if link.Attached() {
			err = errors.Join(err, w.detach(n, link))
		}
	}
	if err == nil {
		err = sleep(ctx, step.For)
	}
	// After an error too, or the agent could not be stopped.
	if err = errors.Join(err, syscall.Kill(n.daemon.Pid(), syscall.SIGCONT)); err != nil {
		return err
	}
	w.event(result.Faulted, n, "wakes")
	n.settleOn(n.linkNamed(step.To))
	return w.attach(n, n.link())
}
