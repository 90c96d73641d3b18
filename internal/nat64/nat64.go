// Package nat64 finds the prefix under which an IPv6 network reaches IPv4 hosts,
// and puts IPv4 addresses into it (RFC 6052).
package nat64

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"
)

// DiscoveryName has only IPv4 addresses, so any IPv6 address that a resolver gives
// for it was made by DNS64 (RFC 7050).
const DiscoveryName = "ipv4only.arpa."

// reserved is the byte that RFC 6052 2.2 keeps zero, and that the IPv4 address skips.
const reserved = 8

var (
	// WellKnown is the prefix of RFC 6052 2.1.
	WellKnown = Prefix{netip.MustParsePrefix("64:ff9b::/96")}

	// lengths is in the order of their codes in RFC 8781 4.
	lengths        = []int{96, 64, 56, 48, 40, 32}
	discoveryAddrs = []netip.Addr{netip.MustParseAddr("192.0.0.170"), netip.MustParseAddr("192.0.0.171")}
)

// Prefix is a NAT64 prefix. The zero value is that of a network with no NAT64.
type Prefix struct{ net netip.Prefix }

// From returns p as a NAT64 prefix, if it can be one.
func From(p netip.Prefix) (Prefix, bool) {
	p = p.Masked()
	if !p.Addr().Is6() || p.Addr().Is4In6() || !p.Addr().IsGlobalUnicast() || !slices.Contains(lengths, p.Bits()) {
		return Prefix{}, false
	}
	return Prefix{p}, true
}

// IsValid reports whether there is a prefix.
func (p Prefix) IsValid() bool { return p.net.IsValid() }

// Net returns the prefix as a range of addresses.
func (p Prefix) Net() netip.Prefix { return p.net }

func (p Prefix) String() string { return p.net.String() }

// positions returns where the four bytes of an IPv4 address go.
func (p Prefix) positions() (at [4]int) {
	next := p.net.Bits() / 8
	for i := range at {
		if next == reserved {
			next++
		}
		at[i] = next
		next++
	}
	return at
}

// Embed returns the IPv6 address that stands for an IPv4 one. It returns the zero
// address if there is no prefix, or addr is not IPv4.
func (p Prefix) Embed(addr netip.Addr) netip.Addr {
	if !p.IsValid() || !addr.Is4() {
		return netip.Addr{}
	}
	out, in := p.net.Addr().As16(), addr.As4()
	for i, at := range p.positions() {
		out[at] = in[i]
	}
	return netip.AddrFrom16(out)
}

// Extract undoes Embed. An address outside the prefix comes back as it is.
func (p Prefix) Extract(addr netip.Addr) netip.Addr {
	if !p.net.Contains(addr) {
		return addr
	}
	var out [4]byte
	in := addr.As16()
	for i, at := range p.positions() {
		out[i] = in[at]
	}
	return netip.AddrFrom4(out)
}

// Toward returns the address to which a socket at local sends in order to reach
// remote: remote itself, its place in the prefix, or the zero address if there is no way.
func (p Prefix) Toward(local, remote netip.Addr) netip.Addr {
	switch {
	case local.Is6() && remote.Is4():
		return p.Embed(remote)
	case local.BitLen() == remote.BitLen():
		return remote
	}
	return netip.Addr{}
}

// Discover finds the prefix in a resolver's addresses for DiscoveryName (RFC 7050 3).
func Discover(answer []netip.Addr) (Prefix, bool) {
	for _, addr := range answer {
		for _, bits := range lengths {
			// The prefix itself may hold the same four bytes. Only at the right length
			// is all that follows them zero.
			p, ok := From(netip.PrefixFrom(addr, bits))
			if ok && slices.ContainsFunc(discoveryAddrs, func(known netip.Addr) bool { return p.Embed(known) == addr }) {
				return p, true
			}
		}
	}
	return Prefix{}, false
}

// ParseOption reads a router advertisement's PREF64 option, from its type on
// (RFC 8781 4). A lifetime of zero withdraws the prefix.
func ParseOption(option []byte) (p Prefix, lifetime time.Duration, ok bool) {
	const size, unit = 16, 8 * time.Second
	if len(option) != size {
		return Prefix{}, 0, false
	}
	field := binary.BigEndian.Uint16(option[2:])
	code := int(field & 7)
	if code >= len(lengths) {
		return Prefix{}, 0, false
	}
	var addr [16]byte
	copy(addr[:], option[4:])
	p, ok = From(netip.PrefixFrom(netip.AddrFrom16(addr), lengths[code]))
	return p, time.Duration(field>>3) * unit, ok
}
