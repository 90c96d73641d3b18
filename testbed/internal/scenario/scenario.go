// Package scenario reads the files that describe an experiment: hosts and
// their links, calls and their traffic, and a timeline. The built-in scenarios
// are such files too. docs/scenarios.md is the reference for every key.
package scenario

import (
	"net/netip"
	"time"

	"github.com/trimplus/trimplus/testbed/internal/network"
)

// Version is the newest version of the file format.
const Version = 1

// Scenario is a file with its parameters put in and its defaults filled in.
type Scenario struct {
	Name        string `toml:"name"`
	Description string `toml:"description"`
	// Timeout bounds the whole run.
	Timeout time.Duration `toml:"timeout"`
	Hosts   []Host        `toml:"host"`
	Calls   []Call        `toml:"call"`
	Steps   []Step        `toml:"step"`
	Allow   Allow         `toml:"allow"`
	// Only names the one part of the timeline to play. Steps of no part are always played.
	Only string `toml:"only" json:",omitempty"`
	// Parameters holds the values that were put in.
	Parameters map[string]string
}

// Host is a machine.
type Host struct {
	Name string `toml:"name"`
	Role Role   `toml:"role"`
	// Home is the AS of an agent, a legacy subscriber, a translator or a Redis.
	Home string `toml:"home"`
	// NodeOf names the AS whose cluster this one is a further node of.
	NodeOf string `toml:"node_of" json:",omitempty"`
	// StandbyFor names the translator whose pool this one shares.
	StandbyFor string `toml:"standby_for" json:",omitempty"`
	Links      []Link `toml:"link"`
	// Config is laid over the file that the testbed writes for an AS, translator or agent.
	Config map[string]any `toml:"config"`
	// Subscriber is laid over its entry in the file of its AS.
	Subscriber map[string]any `toml:"subscriber"`
	IMS        IMS            `toml:"ims"`
	// Init has "trimplus init" write the file of an AS or an agent.
	Init bool `toml:"init" json:",omitempty"`
	// MobilityOnly takes all but the password and mobility out of the subscriber's entry.
	MobilityOnly bool `toml:"mobility_only" json:",omitempty"`
	// DNSName is the name of an AS in the DNS, by which its agents then know it.
	DNSName string `toml:"dns_name" json:",omitempty"`
}

// Link joins a host to the router. A host starts on its first link.
type Link struct {
	Name    string        `toml:"name"`
	Family  Family        `toml:"family"`
	RTT     time.Duration `toml:"rtt"`
	Jitter  time.Duration `toml:"jitter"`
	Reorder bool          `toml:"reorder"`
	Loss    Share         `toml:"loss"`
	Rate    Rate          `toml:"rate"`
	Queue   time.Duration `toml:"queue"`
	NAT     NAT           `toml:"nat"`
	// Standby attaches the link from the start, beside the first.
	Standby bool `toml:"standby"`
	// Unreachable names the hosts that this link has no direct route to.
	Unreachable []string `toml:"unreachable"`
	// Address replaces the host's address and subnet of that IP version.
	Address  netip.Prefix `toml:"address" json:",omitzero"`
	NextHops int          `toml:"next_hops" json:",omitempty"`

	// With NAT, these describe the network behind the link, as a network.Site.
	OuterAddresses int             `toml:"outer_addresses" json:",omitempty"`
	Firewall       bool            `toml:"firewall" json:",omitempty"`
	UDPTimeout     time.Duration   `toml:"udp_timeout" json:",omitempty"`
	NAT64          Discovery       `toml:"nat64" json:",omitempty"`
	NAT64Prefix    netip.Prefix    `toml:"nat64_prefix" json:",omitzero"`
	MTU            int             `toml:"mtu" json:",omitempty"`
	ICMP           *bool           `toml:"icmp" json:",omitempty"`
	Fragment       *bool           `toml:"fragment" json:",omitempty"`
	Passes         []network.Ports `toml:"passes" json:",omitempty"`
	Reject         *bool           `toml:"reject" json:",omitempty"`
	Portal         *bool           `toml:"portal" json:",omitempty"`
}

// Call joins two hosts. The caller's applications are the clients.
type Call struct {
	Between [2]string `toml:"between"`
	Caller  string    `toml:"caller"`
	// TCP and UDP are ports for commands, beside those of Traffic.
	TCP []uint16 `toml:"tcp"`
	UDP []uint16 `toml:"udp"`
	// IPv6 shows the applications behind an agent IPv6 addresses.
	IPv6    bool      `toml:"ipv6"`
	Traffic []Traffic `toml:"traffic"`
	// Placement is what each AS on the way must report, as "HOST RULE TRANSLATOR".
	Placement []string `toml:"placement" json:",omitempty"`
	// Softphone makes it a voice call between two instances of baresip.
	Softphone bool `toml:"softphone" json:",omitempty"`
}

// Traffic is numbered UDP, or a checksummed byte stream over TCP or in an ssh session.
type Traffic struct {
	Protocol Protocol `toml:"protocol"`
	Port     uint16   `toml:"port"`
	// From is the one host that sends. By default both do.
	From       string `toml:"from"`
	Rate       Rate   `toml:"rate"`
	Size       int    `toml:"size"`
	Bytes      Bytes  `toml:"bytes"`
	Congestion string `toml:"congestion"`
}

// Step is one entry of the timeline.
type Step struct {
	Do Action `toml:"do"`
	// Skip leaves the step out, at a parameter's bidding.
	Skip bool `toml:"skip"`
	// Part names the part of the timeline that the step belongs to.
	Part string `toml:"part" json:",omitempty"`
	// After is the pause before each repetition, and Spread adds up to that
	// much to it at random.
	After  time.Duration `toml:"after"`
	Spread time.Duration `toml:"spread"`
	Repeat *int          `toml:"repeat"`
	// Together starts the step with the one before it, not after it.
	Together bool   `toml:"together"`
	Host     string `toml:"host"`

	// For Handover. To is by default the host's next link.
	To      string        `toml:"to"`
	Hard    bool          `toml:"hard"`
	Outage  time.Duration `toml:"outage"`
	Buffer  *bool         `toml:"buffer"`
	Streams []int         `toml:"streams"`
	// Unannounced leaves the agent to find out, and Silent hides even the carrier's loss.
	Unannounced bool `toml:"unannounced"`
	Silent      bool `toml:"silent"`

	// For the steps that concern one link. It is by default the one in use.
	Link string `toml:"link" json:",omitempty"`

	// For Change. What is not given stays as it is.
	MTU      int             `toml:"mtu" json:",omitempty"`
	ICMP     *bool           `toml:"icmp" json:",omitempty"`
	Fragment *bool           `toml:"fragment" json:",omitempty"`
	Passes   []network.Ports `toml:"passes" json:",omitempty"`
	Reject   *bool           `toml:"reject" json:",omitempty"`
	Portal   *bool           `toml:"portal" json:",omitempty"`

	// For Expect, and Within for Renumber too.
	Within  time.Duration `toml:"within" json:",omitempty"`
	Carrier Carrier       `toml:"carrier" json:",omitempty"`
	MaxSize int           `toml:"max_size" json:",omitempty"`
	Never   []string      `toml:"never" json:",omitempty"`

	// For Dial. Idle is how long the callee must first have been left alone.
	Idle time.Duration `toml:"idle" json:",omitempty"`

	// For Await.
	Route Route `toml:"route" json:",omitempty"`

	// For Measure. Through, if given, lists just the ASs that must carry media.
	Name       string        `toml:"name"`
	For        time.Duration `toml:"for"`
	Through    *Names        `toml:"through"`
	FasterThan string        `toml:"faster_than"`

	// For Run. A server, which has Listens, is stopped at the end of the run.
	Command string `toml:"command"`
	Listens uint16 `toml:"listens"`
}

// Allow lists the damage that does not fail a run.
type Allow struct {
	Loss      bool `toml:"loss"`
	Reorder   bool `toml:"reorder"`
	Reconnect bool `toml:"reconnect"`
}

// Host returns the host of that name, or nil.
func (s *Scenario) Host(name string) *Host {
	for i := range s.Hosts {
		if s.Hosts[i].Name == name {
			return &s.Hosts[i]
		}
	}
	return nil
}

// Callee is the party that is not the caller.
func (c Call) Callee() string {
	if c.Caller == c.Between[0] {
		return c.Between[1]
	}
	return c.Between[0]
}

// Ports lists a protocol's streams in the order of the offer: those of the
// traffic, then those for commands.
func (c Call) Ports(p Protocol) []uint16 {
	var ports []uint16
	for _, t := range c.Traffic {
		if t.Protocol.Transport() == p {
			ports = append(ports, t.Port)
		}
	}
	if p == TCP {
		return append(ports, c.TCP...)
	}
	return append(ports, c.UDP...)
}

// Times is how often the step is done.
func (s Step) Times() int {
	switch {
	case s.Skip:
		return 0
	case s.Repeat != nil:
		return *s.Repeat
	}
	return 1
}

// Buffered says whether a handover asks for buffering.
func (s Step) Buffered() bool { return s.Hard && (s.Buffer == nil || *s.Buffer) }

// Length is about how long one repetition takes.
func (s Step) Length() time.Duration {
	length := s.After + s.Spread/2 + s.For + s.Idle
	if s.Do == Chaos {
		length += 5 * time.Second // to recover
	}
	if s.Hard || s.Unannounced || s.Do == Restart {
		length += s.Outage
	}
	return length
}
