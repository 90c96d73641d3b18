package stabletun

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/trimplus/trimplus/translator/internal/tun"
)

const (
	// A program that undoes every repair gets repairBurst of them at once, and
	// then one in each repairInterval.
	repairBurst    = 10
	repairInterval = time.Second
	// lookInterval bounds the work that changes of other interfaces can cause.
	lookInterval = 20 * time.Millisecond
)

// damage is something that the device has lost.
type damage struct {
	what   string
	repair func() error
}

// Watch repairs the device from now until Unwatch. It calls replaced, in the
// namespace, after it has made a new device.
func (i *Interface) Watch(replaced func()) {
	i.watching.Go(func() {
		repairs := rate.NewLimiter(rate.Every(repairInterval), repairBurst)
		for {
			changed := i.changes.Changed()
			var retry <-chan time.Time
			fault := i.config.Namespace.Do(func() error { return i.look(repairs, replaced) })
			if i.report(fault); fault != nil {
				retry = time.After(repairInterval)
			}
			select {
			case <-i.watch.Done():
				return
			case <-changed:
			case <-retry:
			}
			time.Sleep(lookInterval)
		}
	})
}

// Fault says what is wrong with the device and could not be repaired, if anything.
func (i *Interface) Fault() error {
	if fault := i.fault.Load(); fault != nil {
		return *fault
	}
	return nil
}

// Repairs counts the times that the device was repaired.
func (i *Interface) Repairs() uint64 { return i.repairs.Load() }

func (i *Interface) report(fault error) {
	if was := i.Fault(); fault != nil && (was == nil || was.Error() != fault.Error()) {
		i.config.Log.Error("the TUN device is damaged", "error", fault)
	}
	i.fault.Store(&fault)
}

// look repairs what is damaged, and returns what stays so.
func (i *Interface) look(repairs *rate.Limiter, replaced func()) error {
	var mended []string
	var failed error
	// Each step builds on the one before, whose repair may also bring back its routes.
	for _, inspect := range []func() ([]damage, error){func() ([]damage, error) { return i.inspectLink(replaced) }, i.inspectAddresses, i.inspectRoutes} {
		found, err := inspect()
		if errors.Is(err, netlink.ErrDumpInterrupted) {
			return i.Fault() // the change that interrupted it brings another look
		} else if err != nil {
			return fmt.Errorf("%s cannot be inspected: %w", i.Name(), err)
		}
		for _, d := range found {
			if mended == nil && failed == nil && !repairs.Allow() {
				if fault := i.Fault(); fault != nil {
					return fault
				}
				return fmt.Errorf("%s keeps losing %s: another program undoes each repair", i.Name(), d.what)
			}
			if err := d.repair(); err == nil {
				mended = append(mended, d.what)
			} else if failed == nil {
				failed = fmt.Errorf("%s has lost %s, which cannot be restored: %w", i.Name(), d.what, err)
			}
		}
		if !i.open { // only this goroutine changes it
			break
		}
	}
	if mended != nil {
		i.repairs.Add(1)
		i.config.Log.Warn("repaired the TUN device", "device", i.Name(), "restored", strings.Join(mended, ", "))
	}
	return failed
}

func (i *Interface) inspectLink(replaced func()) (found []damage, err error) {
	link, err := netlink.LinkByIndex(i.Index())
	// Firewall rules name the device, so one that was renamed is as good as gone.
	if errors.As(err, new(netlink.LinkNotFoundError)) || !i.open || err == nil && link.Attrs().Name != i.Name() {
		return []damage{{"its interface", func() error { return i.replace(replaced) }}}, nil
	} else if err != nil {
		return nil, err
	}
	if link.Attrs().MTU != i.config.MTU {
		found = append(found, damage{"its MTU", func() error { return netlink.LinkSetMTU(link, i.config.MTU) }})
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		found = append(found, damage{"its up state", func() error { return netlink.LinkSetUp(link) }})
	}
	return found, nil
}

// replace makes a new device. The old one goes first, which frees its name.
func (i *Interface) replace(replaced func()) error {
	_ = i.closeDevice() // nothing was written that could be lost
	device, err := tun.Open(i.config.MTU, 1)
	if err != nil {
		return err
	}
	i.mu.Lock()
	close(i.replaced)
	i.device, i.open, i.replaced = device, true, make(chan struct{})
	i.mu.Unlock()
	replaced()
	return nil
}

func (i *Interface) inspectAddresses() (found []damage, err error) {
	device, _ := i.current()
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: device.Index(), Name: device.Name()}}
	present, err := netlink.AddrList(link, netlink.FAMILY_ALL)
	if err != nil {
		return nil, err
	}
	for _, want := range i.config.Addresses {
		if slices.ContainsFunc(present, func(a netlink.Addr) bool { return prefixOf(a.IPNet) == want }) && isLocal(want.Addr()) {
			continue
		}
		found = append(found, damage{"the address " + want.String(), func() error {
			for _, a := range present {
				if prefixOf(a.IPNet).Addr() == want.Addr() { // with another length, or without its local route
					_ = netlink.AddrDel(link, &a) // if it stays, AddAddress says so
				}
			}
			return addAddress(device, want)
		}})
	}
	return found, nil
}

func isLocal(a netip.Addr) bool {
	routes, _ := netlink.RouteGet(a.AsSlice()) // an error means that there is no route at all
	return len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL
}

// addAddress turns IPv6 on again if that is what it takes. NetworkManager turns
// it off on a device that it disconnects.
func addAddress(device *tun.Device, address netip.Prefix) error {
	err := device.AddAddress(address)
	if !address.Addr().Is6() || !errors.Is(err, unix.EACCES) {
		return err
	}
	if os.WriteFile("/proc/sys/net/ipv6/conf/"+device.Name()+"/disable_ipv6", []byte("0"), 0) != nil {
		return fmt.Errorf("IPv6 is turned off (sysctl net.ipv6.conf.%s.disable_ipv6)", device.Name())
	}
	return device.AddAddress(address)
}

func (i *Interface) inspectRoutes() (found []damage, err error) {
	wanted := i.wantedRoutes()
	present, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{LinkIndex: i.Index()}, netlink.RT_FILTER_OIF)
	if err != nil {
		return nil, err
	}
	for _, to := range wanted {
		if !slices.ContainsFunc(present, func(r netlink.Route) bool { return prefixOf(r.Dst) == to }) && (!to.IsSingleIP() || i.Pinned(to.Addr())) {
			found = append(found, damage{"the route to " + to.String(), func() error { return i.restoreRoute(to) }})
		}
	}
	return found, nil
}
