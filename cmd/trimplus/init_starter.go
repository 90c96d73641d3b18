package main

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/template"

	"github.com/trimplus/trimplus/internal/publicname"
)

//go:embed packaging/init/*
var starters embed.FS

// sipPort is a transport and a port at which a server takes SIP.
type sipPort struct {
	Transport string
	Number    uint16
}

func (p sipPort) at(host string) string {
	return p.Transport + ":" + net.JoinHostPort(host, strconv.Itoa(int(p.Number)))
}

var (
	// hotelPort is open on networks that pass only the web.
	hotelPort = sipPort{"tcp", 443}
	// sipPorts is in the order in which an agent is to try them.
	sipPorts = []sipPort{{"udp", 5060}, hotelPort, {"tcp", 5060}}
)

// wishes is what init's flags ask for.
type wishes struct {
	domain                          string
	users, addresses, public, links []string
}

// starter is what a first configuration file, and the advice with it, are made from.
type starter struct {
	Domain       string
	Users, Links []string
	// Hosts is the addresses or names at which devices reach the server.
	Hosts []string
	// Own is the addresses to serve at, and Advertise how a NAT shows them.
	Own       []netip.Addr
	Advertise []string
	Ports     []sipPort
	Pool      []string
	// Notes is what the user should know of the choices that were made.
	Notes []string
}

var (
	plainName   = regexp.MustCompile(`^[A-Za-z0-9+][A-Za-z0-9._-]*$`)
	linkPattern = regexp.MustCompile(`^[A-Za-z0-9+*?][A-Za-z0-9._*?-]*$`)
)

// newStarter checks what the flags gave, and takes the rest from the host.
func newStarter(r role, w wishes, m machine) (*starter, error) {
	if err := w.check(r); err != nil {
		return nil, usageError{err}
	}
	s := &starter{Domain: w.domain, Users: w.users, Links: w.links, Ports: slices.Clone(sipPorts)}
	for _, text := range w.addresses {
		addr, err := netip.ParseAddr(text)
		switch {
		case err == nil && !addr.IsUnspecified():
			s.Own, s.Hosts = append(s.Own, addr.Unmap()), append(s.Hosts, addr.Unmap().String())
		case r != ueRole:
			return nil, usageError{fmt.Errorf("--address %q: want an IP address of this host, without a port; a name goes in --public", text)}
		case publicname.Valid(text):
			s.Hosts = append(s.Hosts, text)
		default:
			return nil, usageError{fmt.Errorf("--address %q: want the server's IP address or name, without a port", text)}
		}
	}
	if len(w.public) > 0 {
		if err := s.publish(r, w.public, m); err != nil {
			return nil, err
		}
	} else if len(s.Hosts) == 0 {
		s.takeOwn(r, m)
	}
	if r != ueRole {
		s.choosePool(m)
	} else if len(s.Links) == 0 {
		s.Links = m.isolatedLinks(s.Own)
	}
	if r == asRole {
		s.choosePorts(m)
	}
	return s, nil
}

func (w wishes) check(r role) error {
	for _, name := range append([]string{w.domain}, w.users...) {
		if !plainName.MatchString(name) {
			return fmt.Errorf("%q: want letters, digits, dots and dashes", name)
		}
	}
	for _, name := range w.links {
		if !linkPattern.MatchString(name) {
			return fmt.Errorf(`--link %q: want an interface, or a pattern such as "enx*"`, name)
		}
	}
	for _, list := range [][]string{w.users, w.addresses, w.public} {
		for i, item := range list {
			if slices.Contains(list[:i], item) {
				return fmt.Errorf("%q is given twice", item)
			}
		}
	}
	switch {
	case len(w.users) == 0 || r == ueRole && len(w.users) > 1:
		return errors.New("--user: want one for an agent, and at least one for a server")
	case r == ueRole && len(w.public) > 0:
		return errors.New("--public is for a server; give an agent its server with --address")
	}
	return nil
}

// takeOwn serves at the host's addresses, as they are.
func (s *starter) takeOwn(r role, m machine) {
	if s.Own = m.preferred; len(s.Own) == 0 { // a host that is offline
		s.Own = []netip.Addr{netip.MustParseAddr("127.0.0.1")}
	}
	for _, a := range s.Own {
		s.Hosts = append(s.Hosts, a.String())
	}
	if r == ueRole {
		s.note("The file names this host as the server. If the server is another, give it with --address.")
	} else if s.Own[0].IsPrivate() {
		s.note("%v is a private address. If devices are to reach it through a NAT, give the public address or name with --public.", s.Own[0])
	}
}

// publish serves in those IP versions that the public addresses and names have.
func (s *starter) publish(r role, public []string, m machine) error {
	given := s.Own
	s.Own, s.Hosts = nil, nil
	for _, host := range public {
		addrs, named, err := m.resolve(host)
		if err != nil {
			return err
		}
		served := len(s.Own)
		for _, addr := range addrs {
			own := m.behind(addr, given)
			switch {
			case ofVersion(s.Own, addr).IsValid():
				return usageError{fmt.Errorf("--public %s: want at most one for each IP version", host)}
			case !own.IsValid():
				s.note("%s has the address %v, but this host has none of that IP version.", host, addr)
				continue
			case own != addr && named && addr.Is4() && r == asRole: // so that the server follows it when it changes
				s.Advertise = append(s.Advertise, host)
			case own != addr:
				s.Advertise = append(s.Advertise, addr.String())
			case named && addr.IsPrivate():
				s.note("%s is this host's private address %v here. If the outside knows another, give that with --public.", host, addr)
			}
			s.Own = append(s.Own, own)
		}
		if len(s.Own) == served {
			return usageError{fmt.Errorf("--public %s: this host has no address of the IP version of %v", host, addrs[0])}
		}
		s.Hosts = append(s.Hosts, host)
	}
	for _, a := range given {
		if !slices.Contains(s.Own, a) {
			s.Own = append(s.Own, a)
		}
	}
	return nil
}

// resolve returns an address or a name's, at most one of each IP version, and the host's own if it can.
func (m machine) resolve(host string) (addrs []netip.Addr, named bool, _ error) {
	if addr, err := netip.ParseAddr(host); err == nil && addr.IsGlobalUnicast() && addr.Zone() == "" {
		return []netip.Addr{addr.Unmap()}, false, nil
	} else if !publicname.Valid(host) {
		return nil, false, usageError{fmt.Errorf("--public %q: want the address or name at which other hosts reach this one, without a port", host)}
	}
	all, err := m.lookup(host)
	if err != nil {
		return nil, true, fmt.Errorf("--public: %w; mend the name, or give the address", err)
	}
	own := slices.DeleteFunc(slices.Clone(all), func(a netip.Addr) bool { return !slices.Contains(m.all, a) })
	for _, a := range append(own, all...) {
		if !ofVersion(addrs, a).IsValid() {
			addrs = append(addrs, a)
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return addrs, true, nil
}

// behind returns the host's address that a public one leads to, or the zero value.
func (m machine) behind(public netip.Addr, given []netip.Addr) netip.Addr {
	switch chosen := ofVersion(given, public); {
	case slices.Contains(given, public) || !chosen.IsValid() && slices.Contains(m.all, public):
		return public
	case chosen.IsValid():
		return chosen
	}
	return ofVersion(m.preferred, public)
}

// choosePool takes one address of each IP version that is served. Loopback cannot be a pool.
func (s *starter) choosePool(m machine) {
	var pool []netip.Addr
	usable := slices.DeleteFunc(slices.Concat(s.Own, m.preferred), func(a netip.Addr) bool { return !a.IsGlobalUnicast() })
	for _, a := range s.Own {
		if own := ofVersion(usable, a); own.IsValid() && !slices.Contains(pool, own) {
			pool, s.Pool = append(pool, own), append(s.Pool, own.String())
		}
	}
	if len(pool) == 0 {
		s.Pool = []string{"192.0.2.1"}
		s.note("This host has no address that others could send media to. Put one in the file's pool when it has.")
	}
}

func (s *starter) choosePorts(m machine) {
	s.Ports = slices.DeleteFunc(s.Ports, func(p sipPort) bool {
		taken := slices.ContainsFunc(s.Own, func(a netip.Addr) bool { return m.taken(p.Transport, netip.AddrPortFrom(a, p.Number)) })
		if taken && p == hotelPort {
			s.note("TCP port 443 is in use, so the file leaves it out. Devices will not get through networks that pass only the web.")
		} else if taken {
			s.note("%s port %d is in use. Stop what has it before you start the server; 'ss -lnp' names it.", strings.ToUpper(p.Transport), p.Number)
		}
		return taken && p == hotelPort
	})
}

func (s *starter) note(format string, args ...any) {
	s.Notes = append(s.Notes, fmt.Sprintf(format, args...))
}

// Listeners returns the server's endpoints. The one at port 5060 comes first, since
// a server's outgoing connections name the first of their transport.
func (s *starter) Listeners() (all []string) {
	ports := slices.Clone(s.Ports)
	slices.SortStableFunc(ports, func(a, b sipPort) int { return int(b.Number) - int(a.Number) })
	for _, a := range s.Own {
		for _, p := range ports {
			all = append(all, p.at(a.String()))
		}
	}
	return all
}

// Servers returns the endpoints for an agent to try.
func (s *starter) Servers() (all []string) {
	for _, p := range s.Ports {
		for _, host := range s.Hosts {
			all = append(all, p.at(host))
		}
	}
	return all
}

// render fills in a template of packaging/init.
func render(name string, data any) ([]byte, error) {
	list := func(items []string) string { return strings.ReplaceAll(fmt.Sprintf("%q", items), `" "`, `", "`) }
	t, err := template.New("").Funcs(template.FuncMap{"list": list, "upper": strings.ToUpper}).ParseFS(starters, "packaging/init/*")
	if err != nil {
		return nil, err
	}
	var text bytes.Buffer
	err = t.ExecuteTemplate(&text, name, data)
	return text.Bytes(), err
}
