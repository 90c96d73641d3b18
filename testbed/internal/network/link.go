package network

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// deviceQueue is how many packets a TUN device holds for the carrier. Debian's
// kernels 6.1 and 6.12 refuse a longer txqueuelen.
const deviceQueue = 32767

// End is a host's interface on a link.
type End struct {
	Host *Host
	Name string
	// Device is filled in by Connect.
	Device netlink.Link
}

// Link joins two hosts.
type Link struct {
	Ends    [2]End
	carrier *Carrier

	// The carrier's lock guards these.
	cut   bool
	epoch int
	// mended orders the links by when they last came into use.
	mended uint64
	drops  map[Drop]uint64
	// flooded says that the queue of a TUN device may have been full.
	flooded bool
}

// Connect makes a link whose ends are down. A perfect link is a veth pair. Any
// other is a pair of TUN devices: they need no ARP or neighbour discovery,
// which would add a round trip to the first packet.
func (c *Carrier) Connect(a, b End, shape Shape) (*Link, error) {
	l := &Link{Ends: [2]End{a, b}, carrier: c, drops: map[Drop]uint64{}}
	var err error
	if shape == (Shape{}) {
		attrs := netlink.NewLinkAttrs()
		attrs.Name = a.Name
		veth := netlink.NewVeth(attrs)
		veth.PeerName, veth.PeerNamespace = b.Name, netlink.NsFd(b.Host.ns.Fd())
		err = a.Host.Netlink.LinkAdd(veth)
	} else {
		err = c.connectTUN(l, shape)
	}
	for i := range l.Ends {
		if e := &l.Ends[i]; err == nil {
			e.Device, err = e.Host.Netlink.LinkByName(e.Name)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("link %s of %s: %w", a.Name, a.Host.Name, err)
	}
	return l, nil
}

func (c *Carrier) connectTUN(l *Link, shape Shape) error {
	a, err := l.Ends[0].openTUN()
	if err != nil {
		return err
	}
	b, err := l.Ends[1].openTUN()
	if err != nil {
		unix.Close(a)
		return err
	}
	return c.carry(l, shape, [2]int{a, b})
}

// openTUN returns a bare descriptor, as Go's poller must not wake for it too.
func (e End) openTUN() (fd int, err error) {
	req, err := unix.NewIfreq(e.Name)
	if err != nil {
		return 0, err
	}
	req.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	err = e.Host.Do(func() error {
		fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return 0, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, req); err == nil {
		err = e.Host.Netlink.LinkSetTxQLen(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: e.Name}}, deviceQueue)
	}
	if err != nil {
		unix.Close(fd)
	}
	return fd, err
}

// setCut cuts or mends a shaped link. A cut loses the packets under way.
func (l *Link) setCut(cut bool) {
	l.carrier.mu.Lock()
	defer l.carrier.mu.Unlock()
	if l.cut = cut; cut {
		l.epoch++
	} else {
		l.carrier.serial++
		l.mended = l.carrier.serial
	}
}

// Counters returns how many packets the link has delivered and dropped.
func (l *Link) Counters() (uint64, map[Drop]uint64, error) {
	l.carrier.mu.Lock()
	drops := maps.Clone(l.drops)
	// Short of a full queue, a device drops only as it, or its other end, goes down.
	reason := DropDown
	if l.flooded {
		reason = DropOverrun
	}
	l.carrier.mu.Unlock()
	var delivered uint64
	for _, e := range l.Ends {
		device, err := e.Host.Netlink.LinkByIndex(e.Device.Attrs().Index)
		if err != nil {
			return 0, nil, fmt.Errorf("link %s of %s: %w", e.Name, e.Host.Name, err)
		}
		stats := device.Attrs().Statistics
		delivered += stats.RxPackets
		if stats.TxDropped > 0 {
			drops[reason] += stats.TxDropped
		}
	}
	return delivered, drops, nil
}

// Up sets the interface up and gives it addresses.
func (e End) Up(addresses ...netip.Prefix) error {
	err := e.Host.Netlink.LinkSetUp(e.Device)
	for _, p := range addresses {
		err = errors.Join(err, e.Host.Netlink.AddrReplace(e.Device, &netlink.Addr{IPNet: ipNet(p), Flags: unix.IFA_F_NODAD}))
	}
	return err
}

// Route sends a prefix through a neighbour on this interface.
func (e End) Route(to netip.Prefix, via netip.Addr, metric int) error {
	return e.Host.Netlink.RouteReplace(&netlink.Route{
		LinkIndex: e.Device.Attrs().Index, Dst: ipNet(to), Gw: via.AsSlice(), Priority: metric,
	})
}

// know spares an Ethernet interface from asking who has an address.
func (e End) know(addr netip.Addr, owner End) error {
	mac := owner.Device.Attrs().HardwareAddr
	if len(mac) == 0 {
		return nil
	}
	return e.Host.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: e.Device.Attrs().Index, State: netlink.NUD_PERMANENT, IP: addr.AsSlice(), HardwareAddr: mac,
	})
}

// awaitReady waits for what the kernel does in the background, and until when
// it drops packets: to notice that both ends of a veth pair are up, and to take
// an IPv6 address as its own.
func (e End) awaitReady(addresses ...netip.Addr) error {
	foreign := func(addr netip.Addr) bool {
		routes, err := e.Host.Netlink.RouteGet(addr.AsSlice())
		return err != nil || len(routes) == 0 || routes[0].Type != unix.RTN_LOCAL
	}
	for deadline := time.Now().Add(20 * time.Second); time.Now().Before(deadline); time.Sleep(200 * time.Microsecond) {
		device, err := e.Host.Netlink.LinkByIndex(e.Device.Attrs().Index)
		if err != nil {
			return err
		}
		if (device.Type() != "veth" || device.Attrs().OperState == netlink.OperUp) && !slices.ContainsFunc(addresses, foreign) {
			return nil
		}
	}
	return errors.New("the link did not come up")
}

// Await waits until someone has set the interface up, or down.
func (e End) Await(ctx context.Context, up bool) error {
	updates, stop := make(chan netlink.LinkUpdate), make(chan struct{})
	err := e.Host.Do(func() error {
		return netlink.LinkSubscribeWithOptions(updates, stop, netlink.LinkSubscribeOptions{ListExisting: true})
	})
	if err != nil {
		return fmt.Errorf("watch %s: %w", e.Name, err)
	}
	defer func() {
		close(stop)
		go func() {
			for range updates { //nolint:revive // The subscription ends only if it is drained.
			}
		}()
	}()
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case u, ok := <-updates:
			if !ok {
				return fmt.Errorf("watch %s: netlink closed", e.Name)
			}
			if u.Attrs().Index == e.Device.Attrs().Index && (u.Attrs().Flags&net.FlagUp != 0) == up {
				return nil
			}
		}
	}
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
