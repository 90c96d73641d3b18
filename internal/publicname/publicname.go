// Package publicname finds the addresses by which other hosts know this one's name.
package publicname

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

const (
	// timeout bounds a whole look-up, and queryTimeout one question to one server.
	timeout      = 10 * time.Second
	queryTimeout = 2 * time.Second
	// maxServers is how many the C library would ask.
	maxServers = 3
	dnsPort    = 53
)

// resolverFiles has systemd-resolved's list of real servers first, since its stub
// answers from /etc/hosts too.
var resolverFiles = []string{"/run/systemd/resolve/resolv.conf", "/etc/resolv.conf"}

// hostName has a last label that starts with a letter, unlike a mistyped address.
var hostName = regexp.MustCompile(`^(?i:([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)*[a-z]([a-z0-9-]{0,61}[a-z0-9])?\.?)$`)

// Valid reports whether a text is a host's name (RFC 1123 2.1).
func Valid(name string) bool {
	const longest = 254 // with the final dot
	return len(name) <= longest && hostName.MatchString(name)
}

// Lookup returns a name's addresses in order, but for those that no other host could
// use. network is "ip" or "ip4". It asks server, if that is valid, or else the system.
//
// Debian maps a host's own name to 127.0.1.1 in /etc/hosts, which hides what DNS
// says. The system's DNS servers are then asked directly.
func Lookup(ctx context.Context, network, name string, server netip.AddrPort) ([]netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if server.IsValid() {
		return ask(ctx, network, name, []netip.AddrPort{server})
	}
	all, err := net.DefaultResolver.LookupNetIP(ctx, network, name)
	if err != nil {
		return nil, err
	}
	if found := usable(all); len(found) > 0 {
		return found, nil
	}
	found, err := ask(ctx, network, name, systemServers())
	if err != nil {
		return nil, fmt.Errorf("%s is %v here, probably by /etc/hosts, which no other host can reach; and in DNS: %w", name, all[0].Unmap(), err)
	}
	return found, nil
}

func usable(all []netip.Addr) (found []netip.Addr) {
	for _, a := range all {
		if a.IsGlobalUnicast() {
			found = append(found, a.Unmap())
		}
	}
	slices.SortFunc(found, netip.Addr.Compare)
	return slices.Compact(found)
}

func systemServers() (servers []netip.AddrPort) {
	for _, path := range resolverFiles {
		text, _ := os.ReadFile(path) // one that is missing names no server
		for line := range strings.Lines(string(text)) {
			if words := strings.Fields(line); len(words) > 1 && words[0] == "nameserver" {
				if addr, err := netip.ParseAddr(words[1]); err == nil {
					servers = append(servers, netip.AddrPortFrom(addr, dnsPort))
				}
			}
		}
	}
	return servers[:min(len(servers), maxServers)]
}

// ask returns the answer of the first server that has one.
func ask(ctx context.Context, network, name string, servers []netip.AddrPort) ([]netip.Addr, error) {
	types := []dnsmessage.Type{dnsmessage.TypeA}
	if network == "ip" {
		types = append(types, dnsmessage.TypeAAAA)
	}
	err := errors.New("no DNS server is set")
	for _, server := range servers {
		var all []netip.Addr
		err = fmt.Errorf("%v knows no usable address of %s", server, name)
		for _, t := range types {
			addrs, failure := query(ctx, server, name, t)
			if all = append(all, addrs...); failure != nil {
				err = fmt.Errorf("ask %v for %s: %w", server, name, failure)
				break
			}
		}
		if found := usable(all); len(found) > 0 {
			return found, nil
		}
	}
	return nil, err
}

func query(ctx context.Context, server netip.AddrPort, name string, t dnsmessage.Type) ([]netip.Addr, error) {
	rooted, err := dnsmessage.NewName(strings.TrimSuffix(name, ".") + ".")
	if err != nil {
		return nil, err
	}
	var id [2]byte
	rand.Read(id[:])
	question := dnsmessage.Message{
		Header:    dnsmessage.Header{ID: binary.BigEndian.Uint16(id[:]), RecursionDesired: true},
		Questions: []dnsmessage.Question{{Name: rooted, Type: t, Class: dnsmessage.ClassINET}},
	}
	wire, err := question.Pack()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "udp", server.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })() // Read reports a closed socket
	if _, err := conn.Write(wire); err != nil {
		return nil, err
	}
	const largest = 512 // RFC 1035 4.2.1
	for buf := make([]byte, largest); ; {
		n, err := conn.Read(buf)
		if err != nil {
			return nil, err
		}
		var reply dnsmessage.Message
		if reply.Unpack(buf[:n]) == nil && reply.Response && reply.ID == question.ID && slices.Equal(reply.Questions, question.Questions) {
			return addresses(reply.Answers), nil
		}
	}
}

func addresses(answers []dnsmessage.Resource) (all []netip.Addr) {
	for _, answer := range answers {
		switch body := answer.Body.(type) {
		case *dnsmessage.AResource:
			all = append(all, netip.AddrFrom4(body.A))
		case *dnsmessage.AAAAResource:
			all = append(all, netip.AddrFrom16(body.AAAA))
		}
	}
	return all
}
