package mediapath

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/world"
)

const (
	// headStart is how long UDP may be silent before a carrier is tried.
	headStart = 500 * time.Millisecond
	// dialLimit allows a carrier one lost SYN.
	dialLimit = 2 * time.Second
	// lastChance is what UDP gets, with two round trips, once a carrier works. So a server
	// that has just come back is not taken for a network that blocks UDP.
	lastChance = 250 * time.Millisecond
	// verdictLimit is when a path that has not answered has failed.
	verdictLimit = headStart + dialLimit
)

// Access is a device's presence on one link.
type Access struct {
	Local netip.Addr
	// Reach returns the address that leads to one of the home network's from here. It is
	// another behind a NAT64, and the zero value if there is none.
	Reach func(netip.Addr) netip.Addr
	// Listen opens a socket that sends datagrams whole or not at all.
	Listen func() (world.UDPConn, error)
	// Dial connects to a relay at an address that Reach has given.
	Dial func(ctx context.Context, relay sipstack.Endpoint) (net.Conn, error)
}

// reachable returns those of some addresses that a link reaches, as it does. A NAT64
// is used only if none has the link's own IP version, as it is for a call's frames.
func (a Access) reachable(all []netip.AddrPort) (found []netip.AddrPort) {
	for _, native := range []bool{true, false} {
		for _, at := range all {
			if to := a.Reach(at.Addr()); to.IsValid() && (to == at.Addr()) == native && len(found) < maxChoices {
				found = append(found, netip.AddrPortFrom(to, at.Port()))
			}
		}
		if len(found) > 0 {
			break
		}
	}
	return found
}

// finder looks for the best path from an access. It is for one goroutine.
type finder struct {
	Access
	socket world.UDPConn
	udp    *line
	// carried is the line of the last carrier that was found.
	carried *line
}

func newFinder(a Access) (*finder, error) {
	socket, err := a.Listen()
	if err != nil {
		return nil, fmt.Errorf("open a socket for path checks: %w", err)
	}
	f := &finder{Access: a, socket: socket, udp: newLine(a.Local)}
	f.udp.send = func(to netip.AddrPort, data []byte) { _, _ = socket.WriteToUDPAddrPort(data, to) } // as when it is too large for the link
	go func() {
		for buf := make([]byte, FullSize); ; {
			if n, _, err := socket.ReadFromUDPAddrPort(buf); errors.Is(err, net.ErrClosed) {
				return
			} else if err == nil {
				f.udp.receive(buf[:n])
			}
		}
	}()
	return f, nil
}

// Find checks a path once, and leaves nothing open.
func Find(ctx context.Context, a Access, home Home) Path {
	f, err := newFinder(a)
	if err != nil {
		return Path{Checked: time.Now(), Err: err}
	}
	defer f.socket.Close()
	p := f.find(ctx, home, nil)
	p.Conn.Close()
	return p
}

// find tries UDP, then a carrier, and then UDP once more.
func (f *finder) find(ctx context.Context, home Home, early func(Path)) Path {
	start := time.Now()
	if p, err := f.overUDP(ctx, home, headStart, early); err == nil {
		return p
	}
	carried, noCarrier := f.overCarrier(ctx, home)
	patience := lastChance + 2*carried.RTT
	if noCarrier != nil {
		patience = max(lastChance, verdictLimit-time.Since(start))
	}
	if p, err := f.overUDP(ctx, home, patience, early); err == nil {
		carried.Conn.Close()
		return p
	}
	if noCarrier != nil {
		carried.Err = &Failure{Translators: f.reachable(home.Translators), Relay: noCarrier}
	}
	carried.Checked = time.Now()
	return carried
}

// reconnect is find for a path whose carrier has broken, as when a NAT changes its
// address. UDP was blocked a moment ago, so a new carrier does not wait for it.
func (f *finder) reconnect(ctx context.Context, home Home) Path {
	quick, cancel := context.WithTimeout(ctx, headStart)
	defer cancel()
	p, err := f.overCarrier(quick, home)
	if err != nil {
		return f.find(ctx, home, nil)
	}
	p.Checked = time.Now()
	return p
}

func (f *finder) overUDP(ctx context.Context, home Home, patience time.Duration, early func(Path)) (Path, error) {
	// Even with none in reach it takes its time, in which the link's NAT64 may be found.
	return f.udp.survey(ctx, Path{Carrier: sipstack.UDP}, f.reachable(home.Translators), patience, early)
}

// overCarrier tries all relays at once, and keeps the first through which a translator answers.
func (f *finder) overCarrier(ctx context.Context, home Home) (found Path, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialLimit)
	defer cancel()
	type outcome struct {
		Path
		*line
	}
	outcomes, tries := make(chan outcome, maxChoices), 0
	for _, relay := range home.Relays {
		if to := f.Reach(relay.Addr.Addr()); to.IsValid() && tries < maxChoices {
			relay.Addr, tries = netip.AddrPortFrom(to, relay.Addr.Port()), tries+1
			go func() {
				l := newLine(netip.Addr{})
				outcomes <- outcome{f.throughRelay(ctx, l, relay, home), l}
			}()
		}
	}
	err = errNoRelay
	for range tries {
		switch o := <-outcomes; {
		case found.Works():
			o.Conn.Close()
		case o.Works():
			found, f.carried, err = o.Path, o.line, nil
			cancel()
		case errors.Is(err, errNoRelay) || errors.Is(o.Err, errBeyondRelay):
			err = o.Err
		}
	}
	return found, err
}

func (f *finder) throughRelay(ctx context.Context, l *line, relay sipstack.Endpoint, home Home) Path {
	stream, err := f.Dial(ctx, relay)
	if err != nil {
		return Path{Err: fmt.Errorf("%v takes no connection (%w)", relay, cause(err))}
	}
	conn := carrier.Open(stream, func(d carrier.Datagram) { l.receive(d.Payload) })
	l.send = func(to netip.AddrPort, data []byte) {
		conn.Send(carrier.Datagram{Translator: to.Addr(), Payload: data})
	}
	// A relay reaches all, but a diagnosis should name one that UDP has failed to reach.
	translators := slices.DeleteFunc(slices.Clone(home.Translators), func(t netip.AddrPort) bool { return t.Addr().Is4() != f.Local.Is4() })
	if len(translators) == 0 {
		translators = home.Translators
	}
	translators = translators[:min(len(translators), maxChoices)]
	p, err := l.survey(ctx, Path{Carrier: relay.Transport, Conn: conn, Relay: relay}, translators, dialLimit, nil)
	if err == nil {
		return p
	}
	defer conn.Close()
	if conn.Greeted() {
		return Path{Err: errBeyondRelay}
	}
	return Path{Err: fmt.Errorf("what answers at %v is not the server", relay)}
}

// cause leaves out the addresses that the net package puts before an error.
func cause(err error) error {
	if op := (*net.OpError)(nil); errors.As(err, &op) {
		return op.Err
	}
	return err
}
