// Package mediapath finds out what an access network lets through between a device
// and its home translator: UDP or only a connection, packets of what size, and
// whether a NAT or a stateful firewall stands in the way. An answer to SIP proves
// none of that. docs/networks.md describes the outcome for each kind of network.
package mediapath

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// maxChoices bounds the translators that are checked, and the relays that are tried.
const maxChoices = 4

// Home is what a server says about the ways to its translators.
type Home struct {
	// Translators answer checks.
	Translators []netip.AddrPort
	// Relays are the server's listeners that take a carrier, the best first.
	Relays []sipstack.Endpoint
}

// HomeIn reads the server's answer to a request that has probe.PathTag.
func HomeIn(response header.Message) (h Home) {
	for _, text := range header.List(response, probe.PathField) {
		var e sipstack.Endpoint
		switch {
		case e.UnmarshalText([]byte(text)) != nil || !e.Addr.Addr().IsGlobalUnicast():
		case e.Transport == sipstack.UDP:
			h.Translators = append(h.Translators, e.Addr)
		default:
			h.Relays = append(h.Relays, e)
		}
	}
	return h
}

// Known reports whether there is anything to check. A server of an earlier release
// names nothing, nor does the edge of an IMS core.
func (h Home) Known() bool { return len(h.Translators) > 0 }

// Equal reports whether two servers have said the same.
func (h Home) Equal(other Home) bool {
	return slices.Equal(h.Translators, other.Translators) && slices.Equal(h.Relays, other.Relays)
}

// Path is what the checks have shown. The zero value says that none has ended.
type Path struct {
	// Checked is when they last came to a result.
	Checked time.Time
	// Err says why media cannot pass. The other fields are then zero.
	Err error

	Carrier sipstack.Transport
	// Conn is the connection of a Carrier other than UDP, and Relay its far end.
	Conn  *carrier.Conn
	Relay sipstack.Endpoint
	// Translator is the one that has answered, as this network addresses it.
	Translator netip.AddrPort
	// Size is the largest IP packet that has gone there and back, up to FullSize.
	Size int
	// Searching says that a larger Size may yet be found.
	Searching bool
	RTT       time.Duration
	// Outer is the address that the translator sees. NAT says that it is not ours.
	Outer netip.Addr
	NAT   bool
	// Filtered says that only replies are let in, as by a stateful firewall.
	Filtered bool
	// Restricted says that ports other than the tunnel's may be blocked. No check shows that,
	// so it is for the caller to set.
	Restricted bool
}

// Works reports whether media is known to pass.
func (p Path) Works() bool { return p.Size > 0 }

// Open reports whether the network passes all packets both ways, as they are.
func (p Path) Open() bool { return p.Carrier == sipstack.UDP && !p.NAT && !p.Filtered && !p.Restricted }

// Tunnel reports whether media passes only in frames.
func (p Path) Tunnel() bool { return p.Works() && (!p.Open() || p.Size < FullSize) }

// Obstacle names what makes a tunnel necessary, if anything does.
func (p Path) Obstacle() string {
	switch {
	case !p.Tunnel():
		return ""
	case p.Conn != nil:
		return "UDP is blocked"
	case p.NAT:
		return "a NAT"
	case p.Filtered:
		return "a stateful firewall"
	case p.Restricted:
		return "a filter on ports"
	}
	return "a narrow hop"
}

// Failure is why media cannot pass.
type Failure struct {
	// Translators did not answer over UDP. It is empty if the link has no route to any.
	Translators []netip.AddrPort
	// Relay is why no carrier could take UDP's place.
	Relay error
}

var (
	errNoRelay = errors.New("the server has no tcp: or tls: listener that this link can reach")
	// errBeyondRelay points away from the access network, which has let the connection through.
	errBeyondRelay = errors.New("the server takes a connection, but its translator does not answer it either")
)

func (f *Failure) Error() string {
	if len(f.Translators) == 0 {
		return fmt.Sprintf("the translator has no address of this link's IP version, and %v", f.Relay)
	}
	return fmt.Sprintf("the translator at %v does not answer over UDP, and %v", f.Translators[0], f.Relay)
}

// MendAtServer is for a translator that UDP does not reach, through no fault of the access network's.
const MendAtServer = "run 'trimplus check' at the server, and see that the pool is routed to it, and that its firewall and " +
	"forward policy pass UDP port 3478 and translator.ports (with ufw: 'ufw route allow in on trim+' and 'ufw route allow out on trim+')"

// Mend says what to do about the Err of a Path.
func Mend(err error) string {
	var f *Failure
	switch {
	case !errors.As(err, &f):
		return "see that the link still has its address"
	case errors.Is(f.Relay, errBeyondRelay):
		return MendAtServer
	case errors.Is(f.Relay, errNoRelay):
		return `if this network blocks UDP, give the server a listener such as "tcp:ADDRESS:443"; otherwise ` + MendAtServer
	}
	return "log in if this network has a portal, or have it pass UDP port 3478 or TCP port 443; otherwise " + MendAtServer
}
