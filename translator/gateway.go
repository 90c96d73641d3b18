package translator

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"sync"
	"time"

	"github.com/trimplus/trimplus/translator/internal/fastpath"
	"github.com/trimplus/trimplus/translator/internal/host"
	"github.com/trimplus/trimplus/translator/internal/packet"
	"github.com/trimplus/trimplus/translator/internal/tun"
)

const (
	// gatewayMTU lets every packet in whole. Whether it fits is a question for the
	// link that it leaves by.
	gatewayMTU = 65535
	maxQueues  = 16
	// The kernel has room for a rule for each port of the pool, within these bounds.
	minRules = 1 << 16
	maxRules = 1 << 19
	// overflowInterval is how often the TUN device is asked whether it lost packets.
	overflowInterval = 100 * time.Millisecond
)

// Gateway is the translator of a home network, or the TrGW of a border. It
// routes its pool to a TUN device of its own, and turns on IP forwarding for as
// long as that device exists if it was off. Of an address that is its host's own,
// it routes there only the ports that it uses.
type Gateway struct {
	*table
	namespace  *host.Namespace
	tun        *tun.Device
	fallback   string
	routes     []netip.Prefix // to tun
	formerPool []netip.Prefix // of the process that made tun
	tenancy    *tenancy
	label      label
	// succeeds says that a former process made tun, and persists that tun outlives this one.
	succeeds, persists bool
	// leaves says that the configuration lets something stay after Close.
	leaves bool
	probes sync.Map // of netip.AddrPort to *probing
}

var _ Ix = (*Gateway)(nil)

// OpenGateway starts a Gateway in the network namespace of the calling thread. With
// Persist it adopts what a former one has left forwarding, and else it removes that.
func OpenGateway(c GatewayConfig) (*Gateway, error) {
	if int(c.Datapath) >= len(datapathNames) || int(c.Rules) >= len(rulesNames) {
		return nil, fmt.Errorf("unknown datapath %v or rules %v", c.Datapath, c.Rules)
	}
	rules := packet.Config{ZeroClass: c.ZeroTrafficClass}
	if c.Rules == TS29162 {
		rules.Rules = packet.TS29162
	}
	g := &Gateway{label: label{Version: labelVersion, Name: keyOf(c.Name), Forwarding: host.Forwarding{}, Tuning: host.Tuning{}, Plain: true}, leaves: c.Persist}
	realms, pools, err := openRealms(c)
	if err != nil {
		return nil, err
	}
	if g.table, err = newTable(rules, c.Grace, c.Buffer, c.Log); err != nil {
		return nil, err
	}
	g.realms, g.embedded = realms, c.Embedded
	if g.namespace, err = host.Current(); err != nil {
		return nil, err
	}
	if g.tenancy, err = survey(c.realms(), realms); err != nil {
		return nil, errors.Join(err, g.namespace.Close())
	}
	if err := g.namespace.Do(func() error { return g.setUp(c, pools, rules) }); err != nil {
		g.applying.Lock()
		defer g.applying.Unlock()
		return nil, errors.Join(err, g.letGo(g.succeeds)) // a start that fails must not end the calls
	}
	return g, nil
}

func (g *Gateway) setUp(c GatewayConfig, pools []netip.Prefix, rules packet.Config) error {
	lasting, cannot := c.Persist && c.Datapath != DatapathTUN, error(nil)
	if lasting {
		cannot = fastpath.CanLast()
		lasting = cannot == nil
	}
	if err := g.openDevice(pools, min(runtime.GOMAXPROCS(0), maxQueues), lasting); err != nil {
		return err
	}
	if err := g.prepareHost(c, pools); err != nil {
		return err
	}
	if c.Datapath != DatapathTUN {
		switch err := g.openKernel(rules, lasting); {
		case err != nil && (c.Datapath == DatapathEBPF || !g.label.Plain || g.kernel != nil):
			return err
		case err != nil:
			g.fallback = err.Error()
			g.log.Info("translating in user space", "reason", err)
		case cannot != nil:
			g.log.Warn("calls will lose packets during a restart", "reason", cannot)
		}
	}
	g.run(pools)
	return nil
}

// prepareHost brings the pool's packets to the TUN device.
func (g *Gateway) prepareHost(c GatewayConfig, pools []netip.Prefix) error {
	if err := g.sharePorts(); err != nil {
		return err
	}
	if wasOff, err := g.enableForwarding(); err != nil {
		return err
	} else if wasOff {
		g.log.Info("turned on IP forwarding until the translator is removed")
	}
	if g.tenancy.ports != nil {
		if _, err := g.tenancy.ports.Repair(g.transit()); err != nil {
			return err
		}
	}
	if err := g.routePool(pools); err != nil {
		return err
	}
	if err := g.fence(c.realms()); err != nil {
		return err
	}
	if err := g.answerForSpares(); err != nil {
		return err
	}
	if g.succeeds || g.tenancy.leavesMarks() {
		return g.persist()
	}
	return nil
}

// openKernel starts the eBPF path, with all that a predecessor's was carrying.
func (g *Gateway) openKernel(rules packet.Config, lasting bool) (err error) {
	size := 0
	for _, r := range g.realms {
		size += r.size()
	}
	g.kernel, err = fastpath.Open(fastpath.Config{
		TUN: g.tun.Index(), Capacity: min(max(size, minRules), maxRules), Lasting: lasting, Engine: rules, Log: g.log,
	})
	if err == nil && !g.label.Plain {
		err = g.adopt()
	}
	if err != nil {
		return err
	}
	if err := g.kernel.Attach(); err != nil {
		err, g.kernel = errors.Join(err, g.kernel.Close()), nil
		return err
	}
	if lasting {
		g.label.Plain = false
		return g.persist()
	}
	return nil
}

func (g *Gateway) run(pools []netip.Prefix) {
	// The kernel takes a hop on the way into the device and one on the way out, so
	// we give one back. A packet for our own pool is not forwarded twice more but
	// once, and must still age, or two bindings could keep it circling.
	away := &outlet{send: g.tun.Send, offloads: g.tun.Offloads, hops: +1}
	hairpin := &outlet{send: g.tun.Send, offloads: g.tun.Offloads}
	network := side{locate: g.realms[0].locate, stray: g.probeReply, outlet: func(e End) (*outlet, error) {
		if contains(pools, e.Remote.Addr()) {
			return hairpin, nil
		}
		return away, nil
	}}
	network.tunnelPort = func() (uint16, error) { return gatewayTunnelPort, nil }
	g.sides = [2]side{network, network}
	for _, q := range g.tun.Queues {
		g.serve(&g.sides[0], q.Receiver)
	}
	g.start()
	g.every(overflowInterval, func(time.Time) {
		lost := g.tun.Overflows(g.namespace)
		g.engine.Counters.Drops[packet.Overflow].Add(lost)
		if lost > 0 && g.kernel != nil {
			g.kernel.Resync()
		}
	})
	g.every(watchInterval, g.watchWorkers)
	g.every(repairInterval, func(now time.Time) { g.watchHost(pools, now) })
}

// Status implements Ix.
func (g *Gateway) Status(context.Context) (Status, error) {
	s := g.status()
	s.Fallback = g.fallback
	for _, r := range g.realms {
		s.Ports += r.inUse()
		s.Capacity += r.size()
	}
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.kernel == nil || g.closed {
		return s, nil
	}
	carried, failed, err := g.kernel.Totals()
	s.Datapath, s.Packets, s.Bytes = DatapathEBPF.String(), s.Packets+carried.Packets, s.Bytes+carried.Bytes
	if failed > 0 {
		s.Drops[packet.SendFailed.String()] += failed
	}
	return s, err
}

// Close frees every session, and leaves the host as it was before any Gateway. But
// with Persist in effect and a session in force, it leaves the kernel forwarding. On
// the TUN path it leaves what keeps its host from resetting the sessions' TCP.
func (g *Gateway) Close() error { return g.close(true) }

// Remove is Close that leaves nothing forwarding, whatever Persist says.
func (g *Gateway) Remove() error { return g.close(false) }

func (g *Gateway) close(mayLeave bool) error {
	g.applying.Lock()
	defer g.applying.Unlock()
	if g.closed {
		return nil
	}
	sessions := len(g.sessions) + len(g.unclaimed)
	if mayLeave && sessions > 0 && g.kernel.Lasting() {
		g.log.Info(`leaving the kernel to forward; "trimplus translator remove" ends that`, "sessions", sessions)
		return errors.Join(g.kernel.Leave(), g.letGo(true))
	}
	if mayLeave && g.leaves && g.sharesTCP() {
		g.log.Info(`keeping this host from resetting the calls' connections; "trimplus translator remove" ends that`, "sessions", sessions)
		return g.letGo(true)
	}
	return g.letGo(false)
}

// sharesTCP reports whether a TCP connection passes a port of the host's own address.
func (g *Gateway) sharesTCP() bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	for b := range g.connected {
		if b.kind == TCP && (g.tenancy.isOwn(b.ends[0].Local.Addr()) || g.tenancy.isOwn(b.ends[1].Local.Addr())) {
			return true
		}
	}
	return false
}

// letGo ends this process's part. The caller holds applying.
func (g *Gateway) letGo(leave bool) (err error) {
	g.tenancy.ports.Close() // before the sessions end, which would take their ports out of the table
	g.shut(g.tun.Stop)
	if g.kernel != nil {
		err = g.kernel.Close()
	}
	if !leave {
		err = errors.Join(err, g.namespace.Do(g.restoreHost))
	}
	return errors.Join(err, g.tun.Close(), g.namespace.Close())
}
