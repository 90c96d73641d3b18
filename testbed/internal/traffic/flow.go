// Package traffic plays the applications at both ends of a stream, on ordinary
// sockets, and accounts for every datagram and byte. Both ends share a clock,
// so one-way delays are exact.
package traffic

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/result"
)

// maxArrivals bounds the series of one direction. The counts go on past it.
const maxArrivals = 4 << 20

// Side is one end of a flow.
type Side int

// The client sends first, to the server's port.
const (
	Client Side = iota
	Server
)

// Spec describes a flow.
type Spec struct {
	TCP bool
	// SSH carries a TCP flow's bytes in a session of OpenSSH.
	SSH   bool
	Hosts [2]*network.Host
	// Sends says which sides send.
	Sends [2]bool
	Port  uint16
	// Rate is in bits of payload a second. Zero, for TCP, is as fast as it goes.
	Rate float64
	// Size is the payload of a datagram.
	Size int
	// Bytes ends a TCP transfer. Zero goes on until Finish.
	Bytes uint64
	// Congestion names the TCP congestion control, if not the system's.
	Congestion string
}

// Flow is traffic between a client and a server.
type Flow struct {
	spec      Spec
	transport transport
	// meters[s] accounts for what side s sends. It is nil if s sends nothing.
	meters [2]*meter
	origin time.Time
	// stop ends the sending, and closed all else.
	stop, closed chan struct{}
	workers      sync.WaitGroup
}

// transport is what differs between UDP and TCP.
type transport interface {
	start(server netip.AddrPort) error
	moved(side Side, to netip.Addr)
	// patience is how long a silence may last before the rest counts as lost.
	patience() time.Duration
	// account fills in the protocol's part of a stream, under its meter's lock.
	account(from Side, s *result.Stream, final bool)
	close()
}

// Listen opens the server's socket.
func Listen(spec Spec) (*Flow, error) {
	f := &Flow{spec: spec, stop: make(chan struct{}), closed: make(chan struct{})}
	for side, sends := range spec.Sends {
		if sends {
			f.meters[side] = &meter{changed: make(chan struct{}, 1)}
		}
	}
	var err error
	if spec.TCP {
		f.transport, err = listenTCP(f)
	} else {
		f.transport, err = listenUDP(f)
	}
	return f, err
}

// Start has the client send to server. Instants count from origin.
func (f *Flow) Start(origin time.Time, server netip.AddrPort) error {
	f.origin = origin
	return f.transport.start(server)
}

// Moved tells the applications that one side has a new address, as signalling
// must where mobility is not transparent. TCP then connects again.
func (f *Flow) Moved(side Side, to netip.Addr) { f.transport.moved(side, to) }

// Mark returns a test of whether each direction has delivered something that was
// sent after now.
func (f *Flow) Mark() (passed func() error) {
	var marks [2]uint64
	for side, m := range f.meters {
		if m != nil {
			m.mu.Lock()
			marks[side] = m.sent
			m.mu.Unlock()
		}
	}
	return func() error {
		for side, m := range f.meters {
			if m != nil && !m.beyond(marks[side]) {
				return fmt.Errorf("nothing new has come from %s to %s on port %d", f.spec.Hosts[side].Name, f.spec.Hosts[1-side].Name, f.spec.Port)
			}
		}
		return nil
	}
}

// Complete waits for the end of a transfer of fixed size, or for it to stall.
func (f *Flow) Complete(ctx context.Context) {
	if f.spec.Bytes > 0 {
		f.settle(ctx)
	}
}

// Finish stops sending, and waits for what is under way.
func (f *Flow) Finish(ctx context.Context) {
	close(f.stop)
	f.settle(ctx)
}

func (f *Flow) settle(ctx context.Context) {
	var all sync.WaitGroup
	for _, m := range f.meters {
		if m != nil {
			all.Go(func() { m.settle(ctx, f.transport.patience()) })
		}
	}
	all.Wait()
}

// Close closes the sockets.
func (f *Flow) Close() {
	close(f.closed)
	f.transport.close()
	f.workers.Wait()
}

// Streams reports on each direction. Only a final report has the arrivals, and
// counts all that has not arrived as lost.
func (f *Flow) Streams(final bool) []result.Stream {
	var all []result.Stream
	for side, m := range f.meters {
		if m == nil {
			continue
		}
		m.mu.Lock()
		s := result.Stream{
			From: f.spec.Hosts[side].Name, To: f.spec.Hosts[1-side].Name, Port: f.spec.Port,
			LongestGap: m.gap, Sources: append([]netip.Addr{}, m.sources...),
		}
		if final {
			s.Arrivals = slices.Clip(m.arrivals)
			if m.received < m.sent {
				// A stream that never came back has its gap at the end.
				s.LongestGap = max(m.gap, m.lastSent-m.last)
			}
		}
		f.transport.account(Side(side), &s, final)
		m.mu.Unlock()
		all = append(all, s)
	}
	return all
}

func (f *Flow) now() result.Millis { return result.Ms(time.Since(f.origin)) }

// sleepUntil is false if the sending has to end.
func (f *Flow) sleepUntil(t time.Time) bool {
	time.Sleep(min(time.Until(t), 50*time.Millisecond))
	select {
	case <-f.stop:
		return false
	case <-f.closed:
		return false
	default:
		return time.Until(t) <= 0 || f.sleepUntil(t)
	}
}

// meter accounts for one direction, in datagrams or in bytes.
type meter struct {
	changed chan struct{}

	mu             sync.Mutex
	sent, received uint64
	// reached follows the highest datagram or byte that has arrived.
	reached uint64
	// ended says that nothing more will be sent.
	ended               bool
	last, lastSent, gap result.Millis
	sources             []netip.Addr
	arrivals            []result.Arrival
}

// update runs change under the lock, and wakes settle.
func (m *meter) update(change func()) {
	m.mu.Lock()
	change()
	m.mu.Unlock()
	select {
	case m.changed <- struct{}{}:
	default:
	}
}

// arrive notes news worth count units. The caller holds the lock.
func (m *meter) arrive(a result.Arrival, from netip.Addr, count uint64) {
	if m.received > 0 {
		m.gap = max(m.gap, result.Ms((a.At - m.last).Duration()))
	}
	m.received += count
	m.reached = max(m.reached, a.Seq+count)
	m.last = a.At
	if from = from.Unmap(); !slices.Contains(m.sources, from) {
		m.sources = append(m.sources, from)
	}
	if len(m.arrivals) < maxArrivals {
		m.arrivals = append(m.arrivals, a)
	}
}

// beyond reports whether something after a mark has arrived, or all that ever will.
func (m *meter) beyond(mark uint64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.reached > mark || m.ended && m.reached == m.sent
}

func (m *meter) settle(ctx context.Context, patience time.Duration) {
	for {
		m.mu.Lock()
		done := m.ended && m.received >= m.sent
		m.mu.Unlock()
		if done {
			return
		}
		select {
		case <-m.changed:
		case <-time.After(patience):
			return
		case <-ctx.Done():
			return
		}
	}
}
