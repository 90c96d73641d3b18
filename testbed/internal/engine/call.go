package engine

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/trimplus/trimplus/testbed/internal/baresip"
	"github.com/trimplus/trimplus/testbed/internal/legacy"
	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
	"github.com/trimplus/trimplus/testbed/internal/traffic"
	"github.com/trimplus/trimplus/ue"
)

// call is a call under way. Its arrays are indexed by traffic.Side: the
// caller is the client.
type call struct {
	scenario.Call
	ends  [2]*node
	flows []*flow
	core  *core
	// id names the call at a calling agent, and phones holds it at legacy ends.
	id         string
	phones     [2]*legacy.Call
	softphones [2]*baresip.Phone
	// peer is the callee's address, as the caller's applications see it.
	peer netip.Addr
}

// flow is traffic, and where its client sends.
type flow struct {
	*traffic.Flow
	server netip.AddrPort
}

// streams lists the media lines of the offer.
func (c *call) streams() []legacy.Stream {
	var all []legacy.Stream
	for _, p := range []scenario.Protocol{scenario.TCP, scenario.UDP} {
		for _, port := range c.Ports(p) {
			all = append(all, legacy.Stream{TCP: p == scenario.TCP, Port: port})
		}
	}
	return all
}

// target is where the caller's applications reach a port of the callee's.
func (c *call) target(s legacy.Stream) netip.AddrPort {
	if phone := c.phones[traffic.Client]; phone != nil {
		return phone.Remote(s)
	}
	return netip.AddrPortFrom(c.peer, s.Port)
}

// place sets up the call, and makes its traffic ready to start.
func (c *call) place(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("no answer in %v", patience))
	defer cancel()
	err := c.dial(ctx)
	if callee := c.ends[traffic.Server]; err == nil && callee.phone != nil {
		c.phones[traffic.Server], err = callee.phone.Answered(ctx)
	}
	if err != nil {
		return err
	}
	for _, t := range c.Traffic {
		spec := traffic.Spec{
			TCP: t.Protocol.Transport() == scenario.TCP, SSH: t.Protocol == scenario.SSH, Port: t.Port, Rate: float64(t.Rate),
			Size: t.Size, Bytes: uint64(t.Bytes), Congestion: t.Congestion,
		}
		for side, n := range c.ends {
			spec.Hosts[side], spec.Sends[side] = n.Host, t.From == "" || t.From == n.Name
		}
		f, err := traffic.Listen(spec)
		if err != nil {
			return err
		}
		c.flows = append(c.flows, &flow{f, c.target(legacy.Stream{TCP: spec.TCP, Port: t.Port})})
	}
	for side, phone := range c.phones {
		if phone != nil {
			phone.OnMove(func(to netip.Addr) {
				for _, f := range c.flows {
					f.Moved(traffic.Side(1-side), to)
				}
			})
		}
	}
	return nil
}

func (c *call) dial(ctx context.Context) (err error) {
	caller, callee := c.ends[traffic.Client], c.ends[traffic.Server]
	switch {
	case caller.isAgent():
		args := []string{"connect", callee.uri()}
		for _, p := range []scenario.Protocol{scenario.TCP, scenario.UDP} {
			for _, port := range c.Ports(p) {
				args = append(args, "--"+string(p), fmt.Sprint(port))
			}
		}
		if c.IPv6 {
			args = append(args, "--ipv6")
		}
		var placed ue.Call
		err = caller.run(ctx, &placed, args...)
		c.id, c.peer = placed.ID, placed.Address
	case caller.phone != nil:
		server := caller.home
		if server == nil {
			server = callee.home
		}
		c.phones[traffic.Client], err = caller.phone.Dial(ctx, callee.uri(), c.core.entry(server.sipFor(caller)), c.streams())
	default:
		c.peer = callee.sipFor(caller).Addr()
	}
	return err
}

func (c *call) hangup(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("no answer in %v", patience))
	defer cancel()
	if phone := c.phones[traffic.Client]; phone != nil {
		return phone.Hangup(ctx)
	}
	if c.id != "" {
		return c.ends[traffic.Client].run(ctx, nil, "hangup", c.id)
	}
	return nil
}

func (w *world) flows() []*flow {
	var all []*flow
	for _, c := range w.calls {
		all = append(all, c.flows...)
	}
	return all
}

func (w *world) streams(final bool) []result.Stream {
	var all []result.Stream
	for _, f := range w.flows() {
		all = append(all, f.Streams(final)...)
	}
	return all
}
