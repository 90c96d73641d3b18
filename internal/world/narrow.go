package world

import (
	"errors"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// Signalling has to cross a narrow hop whose ICMP errors are filtered, before anyone has
// measured the path. So it relies on path MTU discovery as little as it can.
const (
	// narrowest is the least that IPv6 allows (RFC 8200 clause 5).
	narrowest = 1280
	// narrowMSS leaves room in that for the IPv6 and TCP headers.
	narrowMSS = narrowest - 40 - 20
)

// NarrowOnLink is OnLink for a TCP socket whose segments, both ways, fit any path.
func NarrowOnLink(link string) func(network, address string, c syscall.RawConn) error {
	return func(network, address string, c syscall.RawConn) (err error) {
		unusable := c.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG, narrowMSS) })
		if link != "" {
			err = errors.Join(err, OnLink(link)(network, address, c))
		}
		return errors.Join(unusable, err)
	}
}

// allowFragments lets routers fragment an IPv4 socket's datagrams. IPv6 has no such way.
func allowFragments(fd int) error {
	return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
}

// ListenForProbes opens a socket whose datagrams go whole or not at all, whatever the kernel
// believes of a path's size (RFC 8899 clause 3).
func ListenForProbes(w World, local netip.Addr, link string) (UDPConn, error) {
	conn, err := w.ListenUDP(netip.AddrPortFrom(local, 0), link)
	if s, ok := conn.(*socket); ok {
		if err := s.forbidFragments(); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return conn, err
}

func (s *socket) forbidFragments() (err error) {
	unusable := s.raw.Control(func(fd uintptr) {
		set := func(level, option, value int) {
			err = errors.Join(err, unix.SetsockoptInt(int(fd), level, option, value))
		}
		if s.v4 {
			set(unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE)
			return
		}
		set(unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE)
		set(unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)
	})
	return errors.Join(unusable, err)
}
