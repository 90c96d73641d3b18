package tun

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/translator/internal/host"
)

// Lasting is a TUN device that does not end with its process.
type Lasting struct {
	Name  string
	Index int
	// Label is what Persist was given.
	Label  string
	Routes []netip.Prefix
	// InUse says that a process has it open.
	InUse bool
}

// List returns those of the calling thread's namespace that have a label.
func List() (all []Lasting, err error) {
	links, err := host.Whole(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list links: %w", err)
	}
	for _, link := range links {
		t, ok := link.(*netlink.Tuntap)
		if !ok || t.NonPersist || t.Alias == "" {
			continue
		}
		routes, err := routesTo(link)
		if err != nil {
			return nil, err
		}
		all = append(all, Lasting{t.Name, t.Index, t.Alias, routes, t.Queues+t.DisabledQueues > 0})
	}
	return all, nil
}

// routesTo leaves out the routes that the kernel makes by itself.
func routesTo(link netlink.Link) (all []netip.Prefix, err error) {
	routes, err := host.Whole(func() ([]netlink.Route, error) { return netlink.RouteList(link, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the routes to %s: %w", link.Attrs().Name, err)
	}
	for _, r := range routes {
		if p, err := netip.ParsePrefix(r.Dst.String()); err == nil && r.Protocol != unix.RTPROT_KERNEL {
			all = append(all, p)
		}
	}
	return all, nil
}

// Delete removes the device and its routes.
func (l Lasting) Delete() error {
	if err := netlink.LinkDel(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: l.Index}}); err != nil {
		return fmt.Errorf("delete %s: %w", l.Name, err)
	}
	return nil
}

// Open reads from the device again. It stays lasting.
func (l Lasting) Open(queues int) (*Device, error) {
	d := &Device{writer: -1}
	err := d.attach(l.Name, queues)
	if err == nil {
		err = d.awaitRunning(l.Index)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open %s again: %w", l.Name, err), d.Close())
	}
	return d, nil
}

// awaitRunning waits for the kernel to notice the readers. Until then it drops
// what it routes here.
func (d *Device) awaitRunning(index int) (err error) {
	for deadline := time.Now().Add(5 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if d.link, err = netlink.LinkByIndex(index); err != nil {
			return err
		}
		if err := netlink.LinkSetUp(d.link); err != nil {
			return err
		}
		a := d.link.Attrs()
		if t, ok := d.link.(*netlink.Tuntap); ok && t.Queues > len(d.Queues) {
			return errors.New("another process has opened it too")
		} else if a.RawFlags&unix.IFF_RUNNING != 0 {
			d.dropped = a.Statistics.TxDropped
			return nil
		}
	}
	return errors.New("it does not come up")
}

// Persist makes the device outlive its process, under a label of at most 255 bytes.
func (d *Device) Persist(label string) error {
	if err := netlink.LinkSetAlias(d.link, label); err != nil {
		return fmt.Errorf("label %s: %w", d.Name(), err)
	}
	return unix.IoctlSetInt(d.writer, unix.TUNSETPERSIST, 1)
}

// DeleteRoute takes back AddRoute.
func (d *Device) DeleteRoute(p netip.Prefix) error {
	if err := netlink.RouteDel(&netlink.Route{LinkIndex: d.Index(), Dst: ipNet(p)}); err != nil {
		return fmt.Errorf("remove the route of %v to %s: %w", p, d.Name(), err)
	}
	return nil
}
