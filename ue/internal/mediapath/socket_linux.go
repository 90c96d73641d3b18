package mediapath

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/ue/internal/reach"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// From returns the access of a way to a server, on a link that may have a NAT64. A tls: relay
// must show the certificate that the server would.
func From(file *settings.File, way reach.Way, prefix nat64.Prefix) Access {
	link, local, secure := way.Link, way.Source, file.TLS()
	identity, _ := header.ParseURI(file.Identity) // the file has been validated
	secure.ServerName = cmp.Or(way.Name, identity.Host)
	return Access{
		Local:  local,
		Reach:  func(remote netip.Addr) netip.Addr { return prefix.Toward(local, remote) },
		Listen: func() (world.UDPConn, error) { return listenUnfragmented(link, local) },
		Dial: func(ctx context.Context, relay sipstack.Endpoint) (net.Conn, error) {
			d := &net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0)), Control: world.NarrowOnLink(link)}
			if relay.Transport == sipstack.TLS {
				return (&tls.Dialer{NetDialer: d, Config: secure}).DialContext(ctx, "tcp", relay.Addr.String())
			}
			return d.DialContext(ctx, "tcp", relay.Addr.String())
		},
	}
}

// listenUnfragmented opens a socket whose datagrams nobody may fragment, and which
// ignores what the kernel believes of a path's size (RFC 8899 clause 3).
func listenUnfragmented(link string, local netip.Addr) (world.UDPConn, error) {
	lc := net.ListenConfig{Control: func(network, address string, c syscall.RawConn) (err error) {
		unusable := c.Control(func(fd uintptr) {
			if local.Is4() {
				err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE)
			} else {
				err = errors.Join(unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE),
					unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1))
			}
		})
		return errors.Join(unusable, err, world.OnLink(link)(network, address, c))
	}}
	conn, err := lc.ListenPacket(context.Background(), "udp", netip.AddrPortFrom(local, 0).String())
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}
