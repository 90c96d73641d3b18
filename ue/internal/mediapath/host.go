package mediapath

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/netip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/ue/internal/reach"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// From returns the access of a way to a server, on a link that may have a NAT64. A tls: relay
// must show the certificate that the link's tls: server would.
func From(file *settings.File, way reach.Way, prefix nat64.Prefix) Access {
	link, local, secure := way.Link, way.Source, file.TLS()
	identity, _ := header.ParseURI(file.Identity) // the file has been validated
	secure.ServerName = cmp.Or(way.Name, identity.Host)
	for _, s := range file.ServersOf(link) {
		if s.Transport == sipstack.TLS && s.Name != "" && way.Server.Transport != sipstack.TLS {
			secure.ServerName = s.Name
			break
		}
	}
	return Access{
		Local:  local,
		Reach:  func(remote netip.Addr) netip.Addr { return prefix.Toward(local, remote) },
		Listen: func() (world.UDPConn, error) { return world.ListenForProbes(world.Real{}, local, link) },
		Dial: func(ctx context.Context, relay sipstack.Endpoint) (net.Conn, error) {
			d := &net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0)), Control: world.NarrowOnLink(link)}
			if relay.Transport == sipstack.TLS {
				return (&tls.Dialer{NetDialer: d, Config: secure}).DialContext(ctx, "tcp", relay.Addr.String())
			}
			return d.DialContext(ctx, "tcp", relay.Addr.String())
		},
	}
}
