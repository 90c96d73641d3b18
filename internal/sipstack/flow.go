package sipstack

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/world"
)

// Transport carries SIP messages.
type Transport string

// The transports.
const (
	UDP Transport = "udp"
	TCP Transport = "tcp"
	TLS Transport = "tls"
)

func (t Transport) known() bool { return t == UDP || t == TCP || t == TLS }

func (t Transport) defaultPort() uint16 {
	if t == TLS {
		return 5061
	}
	return 5060
}

// Endpoint is where SIP is spoken, written "udp:10.77.1.1:5060".
type Endpoint struct {
	Transport Transport
	Addr      netip.AddrPort
}

// UnmarshalText implements encoding.TextUnmarshaler. The port may be left out.
func (e *Endpoint) UnmarshalText(text []byte) error {
	transport, rest, _ := strings.Cut(string(text), ":")
	e.Transport = Transport(strings.ToLower(transport))
	addr, err := netip.ParseAddrPort(rest)
	if err != nil {
		addr, err = netip.ParseAddrPort(fmt.Sprintf("%s:%d", rest, e.Transport.defaultPort()))
	}
	if err != nil || !e.Transport.known() {
		return fmt.Errorf(`%q is not like "udp:192.0.2.1:5060" or "tcp:[2001:db8::1]:5060"`, text)
	}
	if addr.Addr().IsUnspecified() {
		return fmt.Errorf("%q is a wildcard; SIP needs the address that peers will use", text)
	}
	e.Addr = world.Plain(addr)
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (e Endpoint) MarshalText() ([]byte, error) { return []byte(e.String()), nil }

func (e Endpoint) String() string { return string(e.Transport) + ":" + e.Addr.String() }

// EndpointOf returns where a URI leads, if it takes no DNS to tell.
func EndpointOf(u header.URI) (Endpoint, bool) {
	addr, ok := u.Addr()
	t := transportOf(u)
	if u.Port == 0 {
		u.Port = t.defaultPort()
	}
	return Endpoint{t, netip.AddrPortFrom(addr, u.Port)}, ok && t.known()
}

func transportOf(u header.URI) Transport {
	named := u.Params.Get("transport")
	switch {
	case u.Scheme == "sips":
		return TLS
	case named == "":
		return UDP
	}
	return Transport(strings.ToLower(named))
}

// Flow is the way to one peer (RFC 5626).
type Flow struct {
	Transport Transport `json:"transport"`
	// Local is the listener.
	Local  netip.AddrPort `json:"local"`
	Remote netip.AddrPort `json:"remote"`
	// Realm numbers the network that both addresses belong to, where a node has several.
	Realm uint8 `json:"realm,omitempty"`
	// Only says that no other flow will do, as when the peer is behind a NAT.
	Only bool `json:"only,omitempty"`
	// Name is what a TLS peer's certificate must show, if not its address.
	Name string `json:"name,omitempty"`
}

// URI returns the address of a user at our end of the flow.
func (f Flow) URI(user string) string { return f.URIAt(user, f.Local.String()) }

// URIAt is URI with another name for our end.
func (f Flow) URIAt(user, host string) string {
	if f.Transport == UDP {
		return "sip:" + user + "@" + host
	}
	return "sip:" + user + "@" + host + ";transport=" + string(f.Transport)
}

// key leaves what tells one connection from another.
func (f Flow) key() Flow {
	return Flow{Transport: f.Transport, Local: f.Local, Remote: f.Remote, Realm: f.Realm}
}
