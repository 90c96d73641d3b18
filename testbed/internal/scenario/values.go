package scenario

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/testbed/internal/network"
)

// Role says what runs on a host.
type Role string

// The roles.
const (
	// AS is an application server with its translator.
	AS Role = "as"
	// Translator is a remote translator, which its AS uses in place of its own.
	Translator Role = "translator"
	// Redis is the store that makes its AS a cluster.
	Redis Role = "redis"
	// Agent is a mobility subscriber's device.
	Agent Role = "agent"
	// Fixed is an agent with no AS of its own.
	Fixed Role = "fixed"
	// Legacy is a SIP phone that knows nothing of TRIM+.
	Legacy Role = "legacy"
	// Core is an IMS core, through which all reach the AS.
	Core Role = "core"
	// Plain runs nothing.
	Plain Role = "plain"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Role) UnmarshalText(text []byte) error {
	return config.OneOf(r, text, AS, Translator, Redis, Agent, Fixed, Legacy, Core, Plain)
}

// Action is what a step does.
type Action string

// The actions.
const (
	Wait     Action = "wait"
	Handover Action = "handover"
	Optimize Action = "optimize"
	Anchor   Action = "anchor"
	Await    Action = "await"
	Measure  Action = "measure"
	Run      Action = "run"
	Kill     Action = "kill"
	Restart  Action = "restart"
	Cut      Action = "cut"
	Drain    Action = "drain"
	Pause    Action = "pause"
	Chaos    Action = "chaos"
	Attach   Action = "attach"
	Detach   Action = "detach"
	Change   Action = "change"
	Renumber Action = "renumber"
	Sleep    Action = "sleep"
	Expect   Action = "expect"
	Dial     Action = "call"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Action) UnmarshalText(text []byte) error {
	return config.OneOf(a, text, Wait, Handover, Optimize, Anchor, Await, Measure, Run, Kill, Restart, Cut, Drain, Pause, Chaos,
		Attach, Detach, Change, Renumber, Sleep, Expect, Dial)
}

// Route is where an AS has the media of a call go.
type Route string

// The routes, as the admin API names them.
const (
	Anchored Route = "anchored"
	Direct   Route = "direct"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Route) UnmarshalText(text []byte) error { return config.OneOf(r, text, Anchored, Direct) }

// Protocol is a kind of traffic.
type Protocol string

// The protocols.
const (
	UDP Protocol = "udp"
	TCP Protocol = "tcp"
	SSH Protocol = "ssh"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Protocol) UnmarshalText(text []byte) error { return config.OneOf(p, text, UDP, TCP, SSH) }

// Transport returns UDP or TCP.
func (p Protocol) Transport() Protocol {
	if p == SSH {
		return TCP
	}
	return p
}

// Carrier is what an agent's media travels over, as its status names it.
type Carrier string

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *Carrier) UnmarshalText(text []byte) error { return config.OneOf(c, text, "udp", "tcp", "tls") }

// Discovery is how a network tells its NAT64 prefix.
type Discovery network.Discovery

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Discovery) UnmarshalText(text []byte) error {
	return config.OneOf((*network.Discovery)(d), text, network.ByDNS, network.ByAdvertisement)
}

// Family says which IP versions a link has.
type Family string

// The families.
const (
	IPv4 Family = "4"
	IPv6 Family = "6"
	Dual Family = "dual"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (f *Family) UnmarshalText(text []byte) error {
	return config.OneOf(f, []byte(strings.TrimPrefix(strings.ToLower(string(text)), "ipv")), IPv4, IPv6, Dual)
}

// Meets reports whether two families have a version in common.
func (f Family) Meets(other Family) bool { return f == other || f == Dual || other == Dual }

// NAT is what lies between a link and the router.
type NAT string

// The kinds of NAT. A link without one has the zero value.
const (
	HomeNAT     = NAT(network.HomeNAT)
	StrictNAT   = NAT(network.StrictNAT)
	OneToOneNAT = NAT(network.OneToOneNAT)
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *NAT) UnmarshalText(text []byte) error {
	err := config.OneOf(n, text, "none", HomeNAT, StrictNAT, OneToOneNAT)
	if *n == "none" {
		*n = ""
	}
	return err
}

// Names is a list that may be empty and yet given.
type Names []string

// Bytes is an amount of data.
type Bytes = config.Size

// Rate is in bits a second, written as "1Mbit" or "64 kbit/s". 0 is no limit.
type Rate float64

var ratePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([kmg]?)(?:bit|bit/s|bps)$`)

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Rate) UnmarshalText(text []byte) error {
	if string(text) == "0" {
		*r = 0
		return nil
	}
	if m := ratePattern.FindStringSubmatch(strings.ToLower(string(text))); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64)
		*r = Rate(n * map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[m[2]])
		if *r == 0 || *r >= 1e3 && *r <= 1e10 {
			return nil
		}
	}
	return fmt.Errorf(`%q is not a rate from "1kbit" to "10Gbit", or 0 for no limit`, text)
}

// Share is a probability, written as "0.5%" or 0.005.
type Share float64

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Share) UnmarshalText(text []byte) error {
	number, percent := strings.CutSuffix(string(text), "%")
	n, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if percent {
		n /= 100
	}
	if err == nil && n >= 0 && n <= 1 {
		*s = Share(n)
		return nil
	}
	return fmt.Errorf(`%q is not a share such as "0.5%%" or 0.005`, text)
}
