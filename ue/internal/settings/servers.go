package settings

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// maxName is the length of the longest DNS name (RFC 1035 2.3.4).
const maxName = 253

// hostName wants a letter at the start of the last label (RFC 3261 25.1), so that
// a mistyped address does not pass for a name.
var hostName = regexp.MustCompile(`^([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z][a-z0-9-]{0,62}\.?$`)

// Server is written "udp:192.0.2.1:5060" or "tls:sip.example.org:443". It has
// either a Name or an Addr.
type Server struct {
	Transport sipstack.Transport
	Name      string
	Addr      netip.Addr
	Port      uint16
}

// UnmarshalText implements encoding.TextUnmarshaler. The port may be left out.
func (s *Server) UnmarshalText(text []byte) error {
	transport, rest, _ := strings.Cut(strings.ToLower(string(text)), ":")
	name, _, _ := strings.Cut(rest, ":")
	var e sipstack.Endpoint
	if _, err := netip.ParseAddr(name); err == nil || strings.HasPrefix(name, "[") {
		err := e.UnmarshalText(text)
		*s = Server{Transport: e.Transport, Addr: e.Addr.Addr(), Port: e.Addr.Port()}
		return err
	}
	// With an address in the name's place, the transport and the port read as always.
	err := e.UnmarshalText([]byte(transport + ":192.0.2.1" + rest[len(name):]))
	if err != nil || e.Addr.Port() == 0 || len(name) > maxName || !hostName.MatchString(name) {
		return fmt.Errorf(`%q is not like "udp:192.0.2.1:5060", "tcp:[2001:db8::1]:5060" or "tls:sip.example.org:443"`, text)
	}
	*s = Server{Transport: e.Transport, Name: name, Port: e.Addr.Port()}
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (s Server) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

func (s Server) String() string {
	if s.Name == "" {
		return string(s.Transport) + ":" + netip.AddrPortFrom(s.Addr, s.Port).String()
	}
	return string(s.Transport) + ":" + s.Name + ":" + strconv.Itoa(int(s.Port))
}

// ServersOf returns the servers to use over a link, best first. In link_servers the
// link's own name counts before a pattern, and a longer pattern before a shorter.
func (f *File) ServersOf(link string) []Server {
	if own, ok := f.LinkServers[link]; ok {
		return own
	}
	servers, longest := f.Servers, 0
	for _, pattern := range slices.Sorted(maps.Keys(f.LinkServers)) {
		if Matches(pattern, link) && len(pattern) > longest {
			servers, longest = f.LinkServers[pattern], len(pattern)
		}
	}
	return servers
}

// AllServers returns the servers of every link.
func (f *File) AllServers() []Server {
	return slices.Concat(append(slices.Collect(maps.Values(f.LinkServers)), f.Servers)...)
}

func (f *File) validateServers() error {
	const example = `such as ["udp:192.0.2.1:5060"]`
	keys := slices.Sorted(maps.Keys(f.LinkServers))
	for _, key := range keys {
		if err := checkPattern(key); err != nil {
			return config.Invalid("link_servers."+key, "%v", err)
		}
		if f.Links != nil && !slices.ContainsFunc(f.Links, func(link string) bool { return mayOverlap(key, link) }) {
			return config.Invalid("link_servers."+key, "not one of the links; %s", config.Suggest(key, f.Links))
		}
	}
	for _, link := range f.Links {
		someHaveOwn := IsPattern(link) && slices.ContainsFunc(keys, func(key string) bool { return mayOverlap(key, link) })
		if len(f.ServersOf(link)) == 0 && !someHaveOwn {
			return config.Invalid("servers", "want at least one for %s, %s", link, example)
		}
	}
	if len(f.AllServers()) == 0 {
		return config.Invalid("servers", "want at least one, %s", example)
	}
	return nil
}
