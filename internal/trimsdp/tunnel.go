package trimsdp

import (
	"net/netip"
	"strings"

	"github.com/trimplus/trimplus/internal/sdp"
)

const (
	tunnelAttr = "trim-tunnel"
	outerWord  = "outer="
)

// Tunnel is where and how a node takes a stream's packets inside UDP. The zero
// value says that it does not.
type Tunnel struct {
	Key string
	// Addrs has an address for IPv4 and one for IPv6, or the zero value.
	Addrs [2]netip.AddrPort
	// NAT tells a device that it is behind one, History asks for a history, and
	// Roam says that a probe may move the stream.
	NAT, History, Roam bool
	// Fresh says that this node is not to be sent what the last one was.
	Fresh bool
	// Outer, from a device, says that her network carries only frames, and that hers
	// come from this address.
	Outer netip.Addr
}

// At returns the address of the IP version of like.
func (t Tunnel) At(like netip.Addr) netip.AddrPort { return t.Addrs[version(like)] }

// Add enters an address.
func (t *Tunnel) Add(addr netip.AddrPort) { t.Addrs[version(addr.Addr())] = addr }

func version(a netip.Addr) int {
	if a.Is4() {
		return 0
	}
	return 1
}

type flag struct {
	word string
	set  *bool
}

func (t *Tunnel) flags() []flag {
	return []flag{{"nat", &t.NAT}, {"history", &t.History}, {"roam", &t.Roam}, {"fresh", &t.Fresh}}
}

// SetTunnel describes the tunnel of a stream.
func SetTunnel(m *sdp.Media, t Tunnel) {
	words := []string{t.Key}
	for _, addr := range t.Addrs {
		if addr.IsValid() {
			words = append(words, addr.String())
		}
	}
	for _, f := range t.flags() {
		if *f.set {
			words = append(words, f.word)
		}
	}
	if t.Outer.IsValid() {
		words = append(words, outerWord+t.Outer.String())
	}
	m.SetAttr(tunnelAttr, strings.Join(words, " "))
}

// TunnelOf returns the tunnel of a stream. One that is not at the stream's own
// address counts as none, and words that are not known are passed over.
func TunnelOf(m *sdp.Media) (t Tunnel) {
	if m == nil {
		return t
	}
	value, _ := m.Attr(tunnelAttr)
	for word := range strings.FieldsSeq(value) {
		if t.Key == "" {
			t.Key = word
		} else if addr, err := netip.ParseAddrPort(word); err == nil && addr.Port() != 0 && addr.Addr().Zone() == "" && !addr.Addr().Is4In6() {
			t.Add(addr)
		} else if text, ok := strings.CutPrefix(word, outerWord); ok {
			outer, _ := netip.ParseAddr(text) // a bad one is none
			t.Outer = outer.Unmap().WithZone("")
		}
		for _, f := range t.flags() {
			*f.set = *f.set || word == f.word
		}
	}
	if host := m.Addr.Addr(); !t.At(host).IsValid() || t.At(host).Addr() != host && !host.IsUnspecified() {
		return Tunnel{}
	}
	return t
}
