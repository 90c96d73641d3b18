// Package knock finds out whether the host's firewall lets a packet reach a
// port, without the program at that port noticing.
//
// A raw socket gets a copy of each packet after the firewall and before TCP or
// UDP. The packet for TCP is a SYN whose handshake is never completed, and that
// for UDP is one that UDP discards.
package knock

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/trimplus/trimplus/translator/internal/packet"
)

const (
	// patience allows for a firewall that asks a program about each packet. The
	// kernel's own has decided by the time that a packet has been sent.
	patience = 100 * time.Millisecond
	// answerPatience allows for a busy reader of the TUN device.
	answerPatience = 500 * time.Millisecond
	// batch is how many packets are sent before their copies are read, which keeps
	// the raw socket from overflowing.
	batch = 64
	// MaxPorts is the most ports of one Round.
	MaxPorts = 1024

	// The source ports are drawn from the dynamic range (RFC 6335) below a Device's
	// own. They differ from round to round, or a firewall would remember them.
	firstSource, sources = 49152, 12288
)

// Round is one packet to each of some ports.
type Round struct {
	proto    packet.Proto
	from, to netip.Addr
	ports    []uint16
	base     uint16 // the source port for ports[0]; the others follow
	observer *net.IPConn
	answers  chan struct{}

	mu      sync.Mutex
	reached []bool
}

// Prepare opens a Round in the namespace of the calling thread. Run closes it.
func Prepare(proto packet.Proto, from, to netip.Addr, ports []uint16) (*Round, error) {
	if len(ports) > MaxPorts {
		return nil, fmt.Errorf("%d ports, and the limit is %d", len(ports), MaxPorts)
	}
	observer, err := net.DialIP(fmt.Sprint("ip:", uint8(proto)), &net.IPAddr{IP: to.AsSlice()}, &net.IPAddr{IP: from.AsSlice()})
	if err != nil {
		return nil, err
	}
	return &Round{proto: proto, from: from, to: to, ports: ports, observer: observer, answers: make(chan struct{}, len(ports)),
		base: uint16(firstSource + rand.N(sources-MaxPorts)), reached: make([]bool, len(ports))}, nil
}

// Run sends the packets and returns the ports that they did not reach. It sends
// through inject, or through the loopback interface if both addresses are the same.
func (r *Round) Run(inject func([]packet.Packet) (failed int)) (blocked []uint16, err error) {
	defer r.observer.Close()
	for first := 0; first < len(r.ports); first += batch {
		last := min(first+batch, len(r.ports))
		for n := first; n < last; n++ {
			if p := r.packet(n); r.from == r.to {
				r.loop(p)
			} else if inject([]packet.Packet{p}) > 0 {
				return nil, errors.New("the TUN device takes no packets")
			}
		}
		if err := r.observe(first, last); err != nil {
			return nil, err
		}
	}
	for n, port := range r.ports {
		if !r.allReached(n, n+1) {
			blocked = append(blocked, port)
		}
	}
	if r.proto == packet.TCP && r.from != r.to {
		r.awaitAnswers(len(r.ports) - len(blocked))
	}
	return blocked, nil
}

// awaitAnswers keeps the round open until its SYNs have been answered, so that
// the answers are not taken for an application's packets.
func (r *Round) awaitAnswers(n int) {
	timeout := time.After(answerPatience)
	for range n {
		select {
		case <-r.answers:
		case <-timeout:
			return
		}
	}
}

func (r *Round) packet(n int) packet.Packet {
	src, dst := netip.AddrPortFrom(r.from, r.base+uint16(n)), netip.AddrPortFrom(r.to, r.ports[n])
	if r.proto == packet.TCP {
		return packet.Segment(src, dst, packet.SYN, rand.Uint32(), 0)
	}
	return packet.Undeliverable(src, dst)
}

// loop sends a packet as a program of this host would.
func (r *Round) loop(p packet.Packet) {
	header := 40
	if r.to.Is4() {
		header = 20
	}
	_, _ = r.observer.Write(p.Bytes()[header:]) // it fails if the firewall drops it, and the port is then not reached
}

func (r *Round) observe(first, last int) error {
	if err := r.observer.SetReadDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	for b := make([]byte, 128); !r.allReached(first, last); {
		n, _, err := r.observer.ReadFromIP(b)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return r.drain(b)
		}
		r.copied(b[:n]) // any other error is the firewall's ICMP message about one packet
	}
	return nil
}

// drain reads the copies that are still waiting. A deadline can pass while the
// process gets no time to run, and Go then does not look at the socket at all.
func (r *Round) drain(b []byte) error {
	conn, err := r.observer.SyscallConn()
	if err != nil {
		return err
	}
	return conn.Control(func(fd uintptr) {
		for range 2 * batch {
			n, err := syscall.Read(int(fd), b)
			if errors.Is(err, syscall.EAGAIN) {
				return
			} else if err == nil && r.to.Is4() {
				r.copied(b[min(n, int(b[0]&0xf)*4):n])
			} else if err == nil {
				r.copied(b[:n])
			}
		}
	})
}

// copied notes a segment that has passed the firewall. Its destination port may
// have been redirected, so the source port says which it is.
func (r *Round) copied(segment []byte) {
	if len(segment) >= 2 {
		r.mark(binary.BigEndian.Uint16(segment))
	}
}

// Answers reports whether a packet that the host has sent answers one of the
// round's. A SYN-ACK also proves a port that is forwarded to a container.
func (r *Round) Answers(v *packet.View) bool {
	n := int(v.Flow.Dst.Port() - r.base)
	if v.Flow.Proto != r.proto || v.Flow.Dst.Addr() != r.from || n >= len(r.ports) || v.Flow.Src.Port() != r.ports[n] {
		return false
	}
	if v.TCPFlags()&packet.SYN != 0 {
		r.mark(v.Flow.Dst.Port())
	}
	select {
	case r.answers <- struct{}{}:
	default:
	}
	return true
}

func (r *Round) mark(source uint16) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := int(source - r.base); n < len(r.reached) {
		r.reached[n] = true
	}
}

func (r *Round) allReached(first, last int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return !slices.Contains(r.reached[first:last], false)
}
