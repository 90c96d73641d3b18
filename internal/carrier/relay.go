package carrier

import (
	"bufio"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
)

const (
	// maxTranslators is how many pool addresses one connection keeps a socket for.
	// A further one displaces the one that has been idle longest.
	maxTranslators = 16
	// socketBuffer takes the burst of a flush while its reader waits for a core.
	socketBuffer = 1 << 20
)

// Relay is a server's end of all carriers. It asks for no password: it sends only to
// the tunnel ports of the server's own translators, as anyone can by UDP.
type Relay struct {
	open              atomic.Int64
	refused, overflow atomic.Uint64
}

// Stats counts the open carriers, and the datagrams that were dropped.
type Stats struct {
	Connections int `json:"connections"`
	// Refused were for no translator of ours, or the kernel would not send them.
	Refused uint64 `json:"refused"`
	// Overflow found their connection's queue full.
	Overflow uint64 `json:"overflow"`
}

// Stats reports on the relay.
func (r *Relay) Stats() Stats {
	return Stats{int(r.open.Load()), r.refused.Load(), r.overflow.Load()}
}

// Locate returns where to send for a translator's address as devices know it.
type Locate func(known netip.Addr) (tunnel netip.AddrPort, ours bool)

// Serve relays for one connection, which is read through in, until it ends.
func (r *Relay) Serve(conn net.Conn, in *bufio.Reader, locate Locate) {
	r.open.Add(1)
	defer r.open.Add(-1)
	s := &relayed{Relay: r, locate: locate, out: make(outbox, queueLength), sockets: map[netip.Addr]*socket{}}
	done := make(chan struct{})
	s.workers.Go(func() {
		s.out.writeAll(conn, done)
		conn.Close()
	})
	if readGreeting(conn, in) {
		readAll(conn, in, s.forward)
	}
	close(done)
	conn.Close()
	for _, socket := range s.sockets {
		socket.Close()
	}
	s.workers.Wait()
}

// relayed is one connection. Only its reader uses sockets and sent.
type relayed struct {
	*Relay
	locate  Locate
	out     outbox
	workers sync.WaitGroup
	sockets map[netip.Addr]*socket
	sent    uint64
}

// socket leads to one translator, which takes it for the device's NAT.
type socket struct {
	*net.UDPConn
	used uint64 // relayed.sent at its last datagram
}

func (s *relayed) forward(d Datagram) {
	to := s.sockets[d.Translator]
	if to == nil {
		if to = s.dial(d.Translator); to == nil {
			s.refused.Add(1)
			return
		}
	}
	s.sent++
	to.used = s.sent
	if _, err := to.Write(d.Payload); err != nil {
		s.refused.Add(1)
	}
}

func (s *relayed) dial(known netip.Addr) *socket {
	tunnel, ours := s.locate(known)
	if !ours {
		return nil
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(tunnel))
	if err != nil {
		return nil
	}
	_ = conn.SetReadBuffer(socketBuffer) // the kernel may cap it
	if len(s.sockets) == maxTranslators {
		s.closeIdlest()
	}
	s.sockets[known] = &socket{UDPConn: conn}
	s.workers.Go(func() {
		for buf := make([]byte, maxDatagram); ; {
			// Any other error is an ICMP message about one datagram.
			if n, err := conn.Read(buf); errors.Is(err, net.ErrClosed) {
				return
			} else if err == nil && !s.out.put(Datagram{known, buf[:n]}) {
				s.overflow.Add(1)
			}
		}
	})
	return s.sockets[known]
}

func (s *relayed) closeIdlest() {
	var idlest netip.Addr
	for addr, socket := range s.sockets {
		if !idlest.IsValid() || socket.used < s.sockets[idlest].used {
			idlest = addr
		}
	}
	s.sockets[idlest].Close()
	delete(s.sockets, idlest)
}
