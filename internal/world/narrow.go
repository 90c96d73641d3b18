package world

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// Signalling has to cross a narrow hop whose ICMP errors are filtered, before anyone has
// measured the path. So it never relies on path MTU discovery.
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

// allowFragments lets a UDP socket's large datagrams through any path. IPv4 routers may
// fragment them, and for IPv6, whose routers may not, the socket does so itself.
func allowFragments(fd int, ipv4 bool) error {
	if ipv4 {
		return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MTU, narrowest)
}
