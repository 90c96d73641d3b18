// Package stabletun keeps the TUN device with a host's stable addresses. Network
// managers and scripts take addresses and routes from every interface that they
// see, so the device is watched, and whatever it loses is put back.
package stabletun

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/trimplus/trimplus/internal/netmon"
	"github.com/trimplus/trimplus/translator/internal/host"
	"github.com/trimplus/trimplus/translator/internal/packet"
	"github.com/trimplus/trimplus/translator/internal/tun"
)

// Config describes an Interface.
type Config struct {
	Namespace *host.Namespace
	// Addresses have the length of the prefix that is routed to the device.
	Addresses []netip.Prefix
	MTU       int
	Log       *slog.Logger
}

// Interface is a TUN device and its successors, should it be deleted. It is safe
// for concurrent use.
type Interface struct {
	config Config
	// Offloads is what Send accepts.
	Offloads packet.Offloads

	// mu is held for reading while device is used, and for writing to replace it.
	mu       sync.RWMutex
	device   *tun.Device
	open     bool          // false from the end of a device until it has a successor
	replaced chan struct{} // closed when device has a successor

	routing sync.Mutex
	pinned  map[netip.Addr]int

	fault   atomic.Pointer[error]
	repairs atomic.Uint64

	changes       *netmon.Netlink
	life, watch   context.Context
	stop, unwatch context.CancelFunc
	watching      sync.WaitGroup
}

// Open makes the device. The calling thread must be in the namespace.
func Open(c Config) (_ *Interface, err error) {
	i := &Interface{config: c, replaced: make(chan struct{}), pinned: map[netip.Addr]int{}}
	i.life, i.stop = context.WithCancel(context.Background())
	i.watch, i.unwatch = context.WithCancel(i.life)
	defer func() {
		if err != nil {
			err = errors.Join(err, i.Close())
		}
	}()
	if i.changes, err = netmon.Open(); err != nil {
		return nil, err
	}
	if i.device, err = tun.Open(c.MTU, 1); err != nil {
		return nil, err
	}
	i.open, i.Offloads = true, i.device.Offloads
	for _, address := range c.Addresses {
		if err := i.device.AddAddress(address); err != nil {
			return nil, err
		}
	}
	return i, nil
}

func (i *Interface) current() (_ *tun.Device, replaced <-chan struct{}) {
	i.mu.RLock()
	defer i.mu.RUnlock()
	return i.device, i.replaced
}

// Name returns the name of the present device.
func (i *Interface) Name() string {
	device, _ := i.current()
	return device.Name()
}

// Index returns the index of the present device.
func (i *Interface) Index() int {
	device, _ := i.current()
	return device.Index()
}

// Own returns the stable address whose prefix holds an alias.
func (i *Interface) Own(alias netip.Addr) (_ netip.Addr, ok bool) {
	for _, p := range i.config.Addresses {
		if p.Contains(alias) {
			return p.Addr(), true
		}
	}
	return netip.Addr{}, false
}

// Send hands packets to the kernel, and returns how many it refused.
func (i *Interface) Send(packets []packet.Packet) (failed int) {
	i.mu.RLock()
	defer i.mu.RUnlock()
	if !i.open {
		return len(packets)
	}
	return i.device.Send(packets)
}

// Receiver is like that of a tun.Queue. When the device has gone, it waits for
// the next one, so it fails only after Stop.
func (i *Interface) Receiver() func() ([]packet.Packet, error) {
	device, replaced := i.current()
	receive := device.Queues[0].Receiver()
	return func() ([]packet.Packet, error) {
		for {
			batch, err := receive()
			if err == nil {
				return batch, nil
			}
			select {
			case <-i.life.Done():
				return nil, err
			case <-replaced:
			}
			device, replaced = i.current()
			receive = device.Queues[0].Receiver()
		}
	}
}

// Overflows is like that of a tun.Device.
func (i *Interface) Overflows() uint64 {
	device, _ := i.current()
	return device.Overflows(i.config.Namespace)
}

// Unwatch ends the repairs, and waits for one that is under way.
func (i *Interface) Unwatch() {
	if i != nil {
		i.unwatch()
		i.watching.Wait()
	}
}

// Stop ends the repairs, and makes every receiver return an error.
func (i *Interface) Stop() {
	if i != nil {
		i.Unwatch()
		i.stop()
		device, _ := i.current()
		device.Stop()
	}
}

// Close removes the device, if there is one.
func (i *Interface) Close() (err error) {
	if i == nil {
		return nil
	}
	if i.Stop(); i.changes != nil {
		err, i.changes = i.changes.Close(), nil
	}
	return errors.Join(err, i.closeDevice())
}

func (i *Interface) closeDevice() error {
	i.mu.Lock()
	defer i.mu.Unlock()
	if !i.open {
		return nil
	}
	i.open = false
	return i.device.Close()
}
