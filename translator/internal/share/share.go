// Package share lets a gateway use some ports of its host's own addresses, and
// leaves every other packet to the host. Three parts work together:
//
//   - A guard socket owns each port, so that the kernel gives it to nobody else.
//   - An nftables table marks the packets for those ports, once their fragments
//     are reassembled, and the ICMP errors about packets from them.
//   - A routing rule sends marked packets to the TUN device instead of the host.
//
// The table and the rule outlive a process that is killed. They then keep the
// host from resetting the calls' connections, but give way to any socket that
// has since taken one of the ports.
package share

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/translator/internal/host"
)

const (
	// maxAddresses keeps the table's rules within one netlink message.
	maxAddresses = 64
	// exitPatience is how long a process that is ending may take to close its guards.
	exitPatience = time.Second
)

// ErrTaken says that another socket of the host has a port.
var ErrTaken = errors.New("another program on this host has the port")

// Config sets up Ports.
type Config struct {
	// Addresses has the only link through which each may be reached, or "" for any.
	Addresses map[netip.Addr]string
	// TunnelPort is held on every address from the start, for UDP alone.
	TunnelPort uint16
	// Device and Index name the TUN device.
	Device    string
	Index     int
	Namespace *host.Namespace
	Transit   host.Transit
}

// Ports is the ports that a gateway has of its host. It is safe for concurrent use.
type Ports struct {
	mu     sync.Mutex
	config Config
	filter *filter // nil once closed
	held   map[netip.AddrPort]*port
}

type port struct {
	guard guard
	memo  string
	// inherited says that a former process held it, and this one has not asked for it yet.
	inherited bool
}

// Open takes the tunnel port, and inherits the ports that a former process held
// for the same TUN device. It must run in the namespace.
func Open(c Config) (_ *Ports, err error) {
	if len(c.Addresses) > maxAddresses {
		return nil, fmt.Errorf("the pool has %d of this host's own addresses, and the limit is %d", len(c.Addresses), maxAddresses)
	}
	p := &Ports{config: c, filter: newFilter(c.Index), held: map[netip.AddrPort]*port{}}
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	former, err := p.filter.read()
	if err != nil {
		return nil, err
	}
	var deadline time.Time
	if len(former) > 0 {
		deadline = time.Now().Add(exitPatience)
	}
	for a := range c.Addresses {
		at := netip.AddrPortFrom(a, c.TunnelPort)
		g, err := awaitGuard(at, p.protocols(at), deadline)
		if errors.Is(err, ErrTaken) {
			return nil, fmt.Errorf("tunnels need UDP %v, but %w, perhaps a STUN or TURN server; 'ss -lunp' names it", at, err)
		} else if err != nil {
			return nil, err
		}
		p.held[at] = &port{guard: g}
		delete(former, at)
	}
	var lost []element
	for at, memo := range former {
		if _, ours := c.Addresses[at.Addr()]; ours {
			if g, err := awaitGuard(at, p.protocols(at), deadline); err == nil {
				p.held[at] = &port{g, memo, true}
				continue
			}
		}
		lost = append(lost, p.elements(at, "")...)
	}
	if err := p.filter.remove(lost); err != nil {
		return nil, err
	}
	if err := route(c); err != nil {
		return nil, err
	}
	if err := p.install(); err != nil {
		return nil, err
	}
	return p, nil
}

func (p *Ports) protocols(at netip.AddrPort) []uint8 {
	if at.Port() == p.config.TunnelPort {
		return []uint8{unix.IPPROTO_UDP}
	}
	return []uint8{unix.IPPROTO_UDP, unix.IPPROTO_TCP}
}

func (p *Ports) elements(at netip.AddrPort, memo string) (all []element) {
	for _, protocol := range p.protocols(at) {
		all = append(all, element{at, protocol, memo})
	}
	return all
}

// install writes the table, with every port that is held.
func (p *Ports) install() error {
	var all []element
	for at, held := range p.held {
		all = append(all, p.elements(at, held.memo)...)
	}
	if err := p.filter.install(p.config); err != nil {
		return err
	}
	return p.filter.add(all)
}

// Hold takes a TCP and UDP port, or fails with ErrTaken. A successor will find the memo.
func (p *Ports) Hold(at netip.AddrPort, memo string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch held := p.held[at]; {
	case p.filter == nil:
		return errors.New("the host's ports have been given back")
	case held != nil && held.inherited:
		held.inherited = false
		return nil
	case held != nil:
		return ErrTaken
	}
	return p.config.Namespace.Do(func() error {
		g, err := newGuard(at, p.protocols(at))
		if err != nil {
			return err
		}
		p.held[at] = &port{guard: g, memo: memo}
		if err = p.filter.add(p.elements(at, memo)); err != nil {
			err = p.install() // a firewall's reload may have flushed the table
		}
		if err != nil {
			g.close()
			delete(p.held, at)
		}
		return err
	})
}

// Release gives a port back to the host.
func (p *Ports) Release(at netip.AddrPort) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.release(at)
}

func (p *Ports) release(at netip.AddrPort) {
	if held := p.held[at]; held != nil {
		// This fails if the table is gone. An element that stays gives way to any socket.
		_ = p.config.Namespace.Do(func() error { return p.filter.remove(p.elements(at, "")) })
		held.guard.close()
		delete(p.held, at)
	}
}

// Inherited reports whether a port is being kept for a session of a former process.
func (p *Ports) Inherited(at netip.AddrPort) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.held[at] != nil && p.held[at].inherited
}

// Memos returns those of the inherited ports that have one.
func (p *Ports) Memos() map[netip.AddrPort]string {
	p.mu.Lock()
	defer p.mu.Unlock()
	memos := map[netip.AddrPort]string{}
	for at, held := range p.held {
		if held.inherited && held.memo != "" {
			memos[at] = held.memo
		}
	}
	return memos
}

// ReleaseInherited gives back the inherited ports that nobody has asked for.
func (p *Ports) ReleaseInherited() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, at := range slices.Collect(maps.Keys(p.held)) {
		if p.held[at].inherited {
			p.release(at)
		}
	}
}

// Repair puts back what another program has removed, and reports whether there
// was any. It also puts a new Transit in force. It must run in the namespace.
func (p *Ports) Repair(transit host.Transit) (repaired bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.filter == nil {
		return false, nil
	}
	if repaired = !routed(p.config); repaired {
		err = route(p.config)
	}
	flushed := !p.filter.exists()
	if flushed || !transit.Equal(p.config.Transit) {
		p.config.Transit = transit
		err = errors.Join(err, p.install())
	}
	return repaired || flushed, err
}

// Close closes the guards, if there are Ports. The rest stays for a successor, or for Sweep.
func (p *Ports) Close() {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, held := range p.held {
		held.guard.close()
	}
	if p.filter != nil {
		p.filter.hangUp()
	}
	p.filter, p.held = nil, nil
}

// Sweep removes the tables and rules whose TUN device is gone, or no longer has
// their address, from the namespace of the calling thread.
func Sweep() error {
	stale, err := staleRules()
	if err != nil || len(stale) == 0 { // so a host that shares nothing needs no nftables
		return err
	}
	if err := sweepFilters(); err != nil {
		return err
	}
	return deleteRules(stale)
}
