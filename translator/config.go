package translator

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/trimplus/trimplus/buffer"
)

// GatewayConfig sets up a Gateway. Only Pool is required.
type GatewayConfig struct {
	// Pool is the addresses that parties send to. Each is one of the host's own, a
	// spare one in the network of a link, or one that the network routes here.
	Pool []netip.Prefix
	// Link and Table are for Pool what they are in a Realm.
	Link  string
	Table int
	// Realms are further networks, each with a pool of its own.
	Realms []Realm
	// Ports is the lowest and highest port to choose: 16384 and 65535.
	Ports    [2]uint16
	Datapath Datapath
	// Persist leaves the eBPF path forwarding when the process ends or is killed,
	// for the next Gateway with Persist to adopt. It needs CAP_SYS_ADMIN, and does
	// not forward without it or without eBPF.
	Persist bool
	// Name tells apart the Gateways of one network namespace. What one has left
	// is taken over by the next that has its Name, or any part of its pool.
	Name string
	// Embedded says that the sessions' owner is in this process: none of her requests
	// comes late, and after a restart she applies her old sessions before any new one.
	// That spares the memory of released sessions, and most writes for Persist.
	Embedded bool
	Rules    Rules
	// ZeroTrafficClass clears the traffic class instead of copying it.
	ZeroTrafficClass bool
	// Grace is how long a replaced path is still accepted: 2 s.
	Grace  time.Duration
	Buffer buffer.Limits
	Log    *slog.Logger
}

// DeviceConfig sets up a Device. Only Stable is required.
type DeviceConfig struct {
	// Stable is the host's own stable addresses, each with the length of the
	// prefix that the aliases of its peers lie in, such as 10.254.0.1/16.
	Stable []netip.Prefix
	// Grace is how long a replaced path is still accepted: 2 s.
	Grace  time.Duration
	Buffer buffer.Limits
	Log    *slog.Logger
}

// Datapath chooses who translates the ordinary packet.
type Datapath uint8

const (
	// DatapathAuto is eBPF where the kernel allows it, and else TUN.
	DatapathAuto Datapath = iota
	// DatapathEBPF translates in the kernel.
	DatapathEBPF
	// DatapathTUN translates everything in this process.
	DatapathTUN
)

var datapathNames = []string{"auto", "ebpf", "tun"}

func (d Datapath) String() string { return nameOf(d, datapathNames) }

// UnmarshalText reads "auto", "ebpf" or "tun".
func (d *Datapath) UnmarshalText(text []byte) error { return parseName(d, text, datapathNames) }

// Rules chooses the text to follow where RFC 7915 and TS 29.162 differ.
type Rules uint8

const (
	// RFC7915 is the default.
	RFC7915 Rules = iota
	// TS29162 follows 3GPP TS 29.162 clause 9.2 to the letter.
	TS29162
)

var rulesNames = []string{"rfc7915", "ts29162"}

func (r Rules) String() string { return nameOf(r, rulesNames) }

// UnmarshalText reads "rfc7915" or "ts29162".
func (r *Rules) UnmarshalText(text []byte) error { return parseName(r, text, rulesNames) }

func nameOf[T ~uint8](value T, names []string) string {
	if int(value) >= len(names) {
		return fmt.Sprint(uint8(value))
	}
	return names[value]
}

func parseName[T ~uint8](value *T, text []byte, names []string) error {
	i := slices.Index(names, string(text))
	if i < 0 {
		return fmt.Errorf("%q is not one of %s", text, strings.Join(names, ", "))
	}
	*value = T(i)
	return nil
}

// checkPrefixes refuses prefixes that cannot be routed to a TUN device.
func checkPrefixes(what string, prefixes []netip.Prefix) error {
	if len(prefixes) == 0 {
		return fmt.Errorf("%s: no prefix given", what)
	}
	for i, p := range prefixes {
		if !p.IsValid() || !p.Masked().Addr().IsGlobalUnicast() || p.Addr().Is4In6() {
			return fmt.Errorf("%s: %v is not a unicast prefix", what, p)
		}
		if j := slices.IndexFunc(prefixes[:i], p.Overlaps); j >= 0 {
			return fmt.Errorf("%s: %v overlaps %v", what, p, prefixes[j])
		}
	}
	return nil
}

func contains(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

// version indexes what is kept once for IPv4 and once for IPv6.
func version(a netip.Addr) int {
	if a.Is4() {
		return 0
	}
	return 1
}
