// Package world is what signalling code needs from outside itself: datagrams
// and chance. A simulation supplies its own, and so replays any run from a seed.
package world

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// World is the outside.
type World interface {
	// ListenUDP opens a socket, tied to an interface if link is not empty.
	ListenUDP(addr netip.AddrPort, link string) (UDPConn, error)
	// Jitter returns a random duration below limit.
	Jitter(limit time.Duration) time.Duration
}

// UDPConn is the part of net.UDPConn that is used.
type UDPConn interface {
	ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error)
	WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error)
	LocalAddr() net.Addr
	Close() error
}

// Real is the operating system.
type Real struct{}

// receiveBuffer absorbs a burst of some thousand requests.
const receiveBuffer = 4 << 20

// ListenUDP implements World.
func (Real) ListenUDP(addr netip.AddrPort, link string) (UDPConn, error) {
	lc := net.ListenConfig{Control: OnLink(link)}
	conn, err := lc.ListenPacket(context.Background(), "udp", addr.String())
	if err != nil {
		return nil, err
	}
	udp := conn.(*net.UDPConn)
	// Without privilege the kernel caps it, which only costs retransmissions.
	_ = udp.SetReadBuffer(receiveBuffer)
	raw, err := udp.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, udp.Close())
	}
	ipv4 := udp.LocalAddr().(*net.UDPAddr).IP.To4() != nil
	_ = raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer)
		if ipv4 {
			err = allowFragments(int(fd))
		}
	})
	if err != nil {
		return nil, errors.Join(err, udp.Close())
	}
	return &socket{udp, raw, ipv4}, nil
}

// Jitter implements World.
func (Real) Jitter(limit time.Duration) time.Duration {
	if limit <= 0 {
		return 0
	}
	return rand.N(limit)
}

// OnLink returns a socket control that sends through one interface, whichever
// holds the best route. An empty name leaves the choice to the kernel.
func OnLink(link string) func(network, address string, c syscall.RawConn) error {
	if link == "" {
		return nil
	}
	return func(_, _ string, c syscall.RawConn) error {
		var bindErr error
		if err := c.Control(func(fd uintptr) { bindErr = syscall.BindToDevice(int(fd), link) }); err != nil {
			return err
		}
		return bindErr
	}
}

// Plain gives an address the one form in which it compares equal: IPv4 as such,
// though a dual-stack socket reports it mapped into IPv6.
func Plain(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port())
}

// LocalAddr returns the address that a socket is bound to.
func LocalAddr(c UDPConn) netip.AddrPort { return Plain(c.LocalAddr().(*net.UDPAddr).AddrPort()) }
