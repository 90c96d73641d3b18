package share

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// guard is the sockets that own a port. They drop whatever reaches them, so the
// host never answers for the port, and they are transparent, which is how the
// table tells them from the sockets of other programs.
type guard []int

func newGuard(at netip.AddrPort, protocols []uint8) (g guard, err error) {
	for _, protocol := range protocols {
		fd, err := guardSocket(at, protocol)
		if err != nil {
			g.close()
			if errors.Is(err, unix.EADDRINUSE) {
				return nil, ErrTaken
			}
			return nil, fmt.Errorf("bind %v: %w", at, err)
		}
		g = append(g, fd)
	}
	return g, nil
}

// awaitGuard is newGuard that waits, until a deadline, for the port to become free.
func awaitGuard(at netip.AddrPort, protocols []uint8, deadline time.Time) (guard, error) {
	for ; ; time.Sleep(10 * time.Millisecond) {
		if g, err := newGuard(at, protocols); !errors.Is(err, ErrTaken) || time.Now().After(deadline) {
			return g, err
		}
	}
}

func guardSocket(at netip.AddrPort, protocol uint8) (int, error) {
	family, level, transparent := unix.AF_INET6, unix.SOL_IPV6, unix.IPV6_TRANSPARENT
	var address unix.Sockaddr = &unix.SockaddrInet6{Addr: at.Addr().As16(), Port: int(at.Port())}
	if at.Addr().Is4() {
		family, level, transparent = unix.AF_INET, unix.SOL_IP, unix.IP_TRANSPARENT
		address = &unix.SockaddrInet4{Addr: at.Addr().As4(), Port: int(at.Port())}
	}
	kind := unix.SOCK_DGRAM
	if protocol == unix.IPPROTO_TCP {
		kind = unix.SOCK_STREAM
	}
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	err = errors.Join(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll),
		unix.SetsockoptInt(fd, level, transparent, 1),
		unix.Bind(fd, address),
	)
	if err == nil && kind == unix.SOCK_STREAM {
		err = unix.Listen(fd, 0)
	}
	if err != nil {
		return -1, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func (g guard) close() {
	for _, fd := range g {
		_ = unix.Close(fd) // nothing was written that could be lost
	}
}
