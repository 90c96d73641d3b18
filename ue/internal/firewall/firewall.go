// Package firewall finds the agent's ports that the host's firewall blocks, and
// the rule that would open each. It tries the ports with real packets, so it
// works with any firewall. It changes no rule.
package firewall

import (
	"crypto/rand"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// maxCallers is how many callers' addresses are tried on a blocked port.
const maxCallers = 16

// Device is what a translator.Device offers for trying ports.
type Device interface {
	Interface() (name string, fault error)
	Blocked(kind translator.Kind, alias netip.Addr, ports []uint16) ([]uint16, error)
}

// Ports is what must be reachable.
type Ports struct {
	Stable settings.Stable
	Accept settings.Accept
	// Phone is the port for softphones, or 0.
	Phone uint16
}

// None reports whether there is nothing to try.
func (p Ports) None() bool {
	return p.Phone == 0 && (len(p.Accept.Callers) == 0 || len(p.Accept.TCP)+len(p.Accept.UDP) == 0)
}

// opening is what a rule must let in.
type opening struct {
	link     string
	protocol string
	ports    []uint16
	ipv6     bool
}

// Examine tries each port, and returns a problem for those that are blocked.
func Examine(device Device, p Ports) []exam.Finding {
	var e exam.Exam
	tun, _ := device.Interface()
	for _, try := range []struct {
		kind     translator.Kind
		protocol string
		ports    []uint16
	}{{translator.TCP, "tcp", p.Accept.TCP}, {translator.UDP, "udp", p.Accept.UDP}} {
		blocked, err := blockedForCallers(device, p, try.kind, try.ports)
		if o := (opening{tun, try.protocol, blocked, p.Accept.Family == settings.IPv6}); len(blocked) > 0 {
			e.Note("firewall", exam.Problem, advise(o), "this host's firewall blocks %s on %s, so callers cannot reach what [accept] offers", o, tun)
		}
		// A softphone runs on this host, so its requests come by the loopback interface.
		if p.Phone != 0 && err == nil {
			blocked, err = device.Blocked(try.kind, p.Stable.Own(settings.IPv4), []uint16{p.Phone})
			if o := (opening{"lo", try.protocol, blocked, false}); len(blocked) > 0 {
				e.Note("firewall", exam.Problem, advise(o), "this host's firewall blocks %s on lo, so a softphone cannot reach the agent", o)
			}
		}
		if err != nil {
			e.Note("firewall", exam.Warning, "see that the TUN device is up, and that the agent has CAP_NET_RAW", "the ports could not be tried: %v", err)
			break
		}
	}
	return e.Findings
}

// blockedForCallers first tries from an address that is nobody's, so as not to use
// up what a rate limit allows a caller. If that fails, the firewall may still
// admit each caller by her address.
func blockedForCallers(device Device, p Ports, kind translator.Kind, ports []uint16) (blocked []uint16, err error) {
	if len(p.Accept.Callers) == 0 {
		return nil, nil
	}
	alias := func(peer string) netip.Addr {
		return settings.Alias(peer, p.Stable.Prefix(p.Accept.Family), func(netip.Addr) bool { return false })
	}
	doubtful, err := device.Blocked(kind, alias(rand.Text()), slices.Compact(slices.Sorted(slices.Values(ports))))
	if err != nil || slices.Contains(p.Accept.Callers, settings.Anyone) {
		return doubtful, err
	}
	for _, caller := range p.Accept.Callers[:min(len(p.Accept.Callers), maxCallers)] {
		hers, err := device.Blocked(kind, alias(header.Identity(caller)), doubtful)
		if err != nil {
			return nil, err
		}
		blocked = append(blocked, hers...)
		doubtful = slices.DeleteFunc(doubtful, func(port uint16) bool { return slices.Contains(hers, port) })
	}
	slices.Sort(blocked)
	return blocked, nil
}

func (o opening) String() string {
	if len(o.ports) == 1 {
		return fmt.Sprintf("%s port %d", o.protocol, o.ports[0])
	}
	return fmt.Sprintf("%s ports %s", o.protocol, join(o.ports, ", "))
}

func join(ports []uint16, separator string) string {
	texts := make([]string, len(ports))
	for i, port := range ports {
		texts[i] = strconv.Itoa(int(port))
	}
	return strings.Join(texts, separator)
}
