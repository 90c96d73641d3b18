package translator

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/trimplus/trimplus/translator/internal/host"
	"github.com/trimplus/trimplus/translator/internal/packet"
	"github.com/trimplus/trimplus/translator/internal/sockets"
	"github.com/trimplus/trimplus/translator/internal/stabletun"
	"github.com/trimplus/trimplus/translator/internal/wire"
)

// deviceMTU makes applications size their packets as the MSS clamp does theirs.
const deviceMTU = clampedMSS + 40

// Device is the translator of a mobile host. Applications reach it through a
// TUN device that has the stable addresses, and it reaches the network through
// raw sockets. The host forwards nothing and gets no firewall rule.
type Device struct {
	*table
	namespace    *host.Namespace
	tun          *stabletun.Interface
	applications *applications
	tap          *wire.Tap
	guards       *guards
	// table.applying guards these. The port is 0 while there is no tunnel.
	links      map[string]*link
	tunnelPort uint16
}

var _ Ix = (*Device)(nil)

type link struct {
	*wire.Link
	index int
	out   *outlet
}

// OpenDevice starts a Device in the network namespace of the calling thread.
func OpenDevice(c DeviceConfig) (*Device, error) {
	if err := checkPrefixes("stable", c.Stable); err != nil {
		return nil, err
	}
	d := &Device{links: map[string]*link{}}
	var err error
	if d.table, err = newTable(packet.Config{}, c.Grace, c.Buffer, c.Log); err != nil {
		return nil, err
	}
	if d.namespace, err = host.Current(); err != nil {
		return nil, err
	}
	if err := d.namespace.Do(func() error { return d.setUp(c.Stable) }); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Device) setUp(stable []netip.Prefix) (err error) {
	if d.tun, err = stabletun.Open(stabletun.Config{Namespace: d.namespace, Addresses: stable, MTU: deviceMTU, Log: d.log}); err != nil {
		return err
	}
	if d.tap, err = wire.NewTap(d.tun.Index()); err != nil {
		return err
	}
	d.guards = newGuards(d.namespace)
	d.applications = newApplications(d.table, d.tun, d.namespace, d.log)
	applications := &outlet{send: d.tun.Send, offloads: d.tun.Offloads}
	d.sides[0] = side{
		locate: func(want netip.Addr, _ *[2]netip.Addr, _ int) (netip.Addr, portSpace, error) {
			if !contains(stable, want) {
				return want, nil, fmt.Errorf("%w: the alias %v is in no stable prefix", ErrFamily, want)
			}
			return want, nil, nil
		},
		outlet: func(End) (*outlet, error) { return applications, nil },
		stray:  d.applications.refuse,
	}
	d.sides[1] = side{
		realm: 1, roams: true, outlet: d.linkOutlet, clientPorts: d.guards, tunnelPort: d.openTunnelPort,
		locate: func(want netip.Addr, _ *[2]netip.Addr, _ int) (netip.Addr, portSpace, error) {
			if !want.IsValid() {
				want = netip.IPv4Unspecified() // between two links
			}
			return want, d.guards, nil
		},
	}
	d.serve(&d.sides[0], d.applications.receiver)
	d.serve(&d.sides[1], func() receiver { return d.tap.Receive }) // only a worker that has ended is replaced
	d.start()
	d.tun.Watch(d.ignoreNewTUN)
	d.resetLeftovers()
	return nil
}

// resetLeftovers resets the connections that a killed process has left. Those of
// an address that another interface has too are not ours: a second agent may
// have been started by mistake.
func (d *Device) resetLeftovers() {
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	for retries := 3; retries > 0 && errors.Is(err, netlink.ErrDumpInterrupted); retries-- {
		addresses, err = netlink.AddrList(nil, netlink.FAMILY_ALL)
	}
	if err != nil {
		d.log.Warn("the connections of a former process were not reset", "error", err)
		return
	}
	resetter := &d.applications.resetter
	resetter.reset(slices.DeleteFunc(resetter.connections(), func(s sockets.Socket) bool {
		return slices.ContainsFunc(addresses, func(a netlink.Addr) bool {
			return a.LinkIndex != d.tun.Index() && a.IP.Equal(s.Local.Addr().AsSlice())
		})
	}))
}

// ignoreNewTUN keeps the tap from the packets of a TUN device that was made anew.
func (d *Device) ignoreNewTUN() {
	d.applying.Lock()
	defer d.applying.Unlock()
	if err := d.ignoreEnslaved(); err != nil {
		d.log.Warn("the new TUN device's packets may be counted as dropped", "error", err)
	}
}

// Interface returns the name of the TUN device. The Device puts back whatever is
// taken from that. The error says what it could not put back, if anything.
func (d *Device) Interface() (name string, fault error) { return d.tun.Name(), d.tun.Fault() }

// Blocked returns those of some TCP or UDP ports that the host's firewall keeps
// the packets of an alias from reaching. Given a stable address in place of an
// alias, it tries the way of the host's own programs. No application notices.
func (d *Device) Blocked(kind Kind, alias netip.Addr, ports []uint16) ([]uint16, error) {
	return d.applications.knock(kind, alias, ports)
}

// Apply implements Ix. It resets the TCP connections of the bindings left out.
func (d *Device) Apply(ctx context.Context, s Session) (applied Session, err error) {
	defer d.closeIdle()
	d.applications.change(s.ID, func() { applied, err = d.table.Apply(ctx, s) })
	return applied, err
}

// Release implements Ix. It resets the session's TCP connections.
func (d *Device) Release(ctx context.Context, id string, generation uint64) (err error) {
	defer d.closeIdle()
	d.applications.change(id, func() { err = d.table.Release(ctx, id, generation) })
	return err
}

func (d *Device) closeIdle() {
	d.applying.Lock()
	defer d.applying.Unlock()
	idle := maps.Clone(d.links)
	for _, s := range d.sessions {
		for _, b := range s.bindings {
			delete(idle, b.ends[1].Link)
		}
	}
	for _, tn := range d.tunnels {
		for _, w := range tn.Ways {
			delete(idle, w.Link)
		}
	}
	if len(d.tunnels) == 0 && d.tunnelPort != 0 {
		d.guards.free(d.tunnelPort)
		d.tunnelPort = 0
	}
	for name, l := range idle {
		l.Close()
		delete(d.links, name)
	}
}

// openTunnelPort implements side.tunnelPort.
func (d *Device) openTunnelPort() (_ uint16, err error) {
	if d.tunnelPort == 0 {
		if d.tunnelPort, err = d.guards.take(1); err != nil {
			d.tunnelPort = 0
		}
	}
	return d.tunnelPort, err
}

// linkOutlet implements side.outlet. It looks the link up each time, as a modem
// that reconnects is a new interface under the old name.
func (d *Device) linkOutlet(e End) (out *outlet, err error) {
	err = d.namespace.Do(func() error {
		index, mtu, err := wire.Find(e.Link)
		if err != nil {
			if e.Hold || !e.Remote.IsValid() {
				return nil // nothing is sent yet
			}
			return err
		}
		l := d.links[e.Link]
		if l == nil || l.index != index {
			opened, err := wire.OpenLink(e.Link)
			if err != nil {
				return err
			}
			if l != nil {
				l.Close()
			}
			l = &link{Link: opened, index: index}
			d.links[e.Link] = l
			if err := d.ignoreEnslaved(); err != nil {
				return err
			}
		}
		if l.out == nil || l.out.mtu != mtu {
			l.out = &outlet{send: l.Send, mtu: mtu}
		}
		out = l.out
		return nil
	})
	return out, err
}

// ignoreEnslaved keeps the tap from seeing a packet on both a port and its master.
func (d *Device) ignoreEnslaved() error {
	all, err := netlink.LinkList()
	for retries := 3; retries > 0 && errors.Is(err, netlink.ErrDumpInterrupted); retries-- {
		all, err = netlink.LinkList()
	}
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list links: %w", err)
	}
	enslaved := []int{d.tun.Index()} // the tap's filter knows only the first TUN device
	for _, l := range all {
		if a := l.Attrs(); a.MasterIndex != 0 && d.links[a.Name] == nil {
			enslaved = append(enslaved, a.Index)
		}
	}
	d.tap.Ignore(enslaved)
	return nil
}

// Status implements Ix.
func (d *Device) Status(context.Context) (Status, error) {
	d.engine.Counters.Drops[packet.Overflow].Add(d.tun.Overflows() + d.tap.Overflows())
	s := d.status()
	s.Ports = d.guards.inUse()
	d.applications.addEvents(s.Events)
	return s, nil
}

// Close frees every session, resets its TCP connections, and leaves the host as
// OpenDevice found it.
func (d *Device) Close() (err error) {
	if d.applications != nil {
		d.applications.endAll()
	}
	d.tun.Unwatch() // first, as a repair may need applying
	d.applying.Lock()
	open := d.shut(func() {
		if d.tun.Stop(); d.tap != nil {
			err = d.tap.Close()
		}
	})
	if d.applying.Unlock(); !open {
		return nil
	}
	d.closeIdle()
	return errors.Join(err, d.tun.Close(), d.namespace.Close())
}
