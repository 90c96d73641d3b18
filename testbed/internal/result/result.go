// Package result describes what one run of a scenario measured. Its JSON is
// the output of "trimplus testbed run --json"; the bulky series that feed plots
// and captures are left out of it.
//
// An instant counts from Run.Started, when the calls are up and the traffic
// starts, so registration and call set-up lie before zero.
package result

import (
	"math"
	"net/netip"
	"time"
)

// Version is the version of the JSON form.
const Version = 1

// Millis is an instant or a duration in milliseconds.
type Millis float64

// Ms converts a duration, to the microsecond.
func Ms(d time.Duration) Millis { return Millis(math.Round(float64(d)/1e3) / 1e3) }

// Duration is the inverse of Ms.
func (m Millis) Duration() time.Duration { return time.Duration(math.Round(float64(m) * 1e6)) }

// Run is one run of a scenario.
type Run struct {
	Version  int    `json:"version"`
	Scenario string `json:"scenario"`
	// Passed says that the timeline ran to its end and that every check held.
	Passed bool `json:"passed"`
	// Error says why the timeline did not run to its end.
	Error       string            `json:"error,omitempty"`
	Description string            `json:"description,omitempty"`
	Seed        uint64            `json:"seed"`
	Parameters  map[string]string `json:"parameters"`
	Started     time.Time         `json:"started"`
	Duration    Millis            `json:"duration_ms"`

	Streams   []Stream   `json:"streams"`
	Handovers []Handover `json:"handovers"`
	Faults    []Fault    `json:"faults,omitempty"`
	Paths     []Path     `json:"paths"`
	Commands  []Command  `json:"commands,omitempty"`
	Checks    []Check    `json:"checks"`
	Hosts     []Host     `json:"hosts"`
	Links     []Link     `json:"links"`
	Events    []Event    `json:"events"`

	// Signalling holds every SIP message, in the order of sending.
	Signalling []Message `json:"-"`
	// Packets is filled, in order of time, when a capture was asked for.
	Packets []Packet `json:"-"`
	// Uncaptured counts the packets that are missing from those two.
	Uncaptured uint64 `json:"uncaptured,omitempty"`
}

// Stream is one direction of test traffic, as the applications' sockets saw it.
// Exactly one of Datagrams and Transfer is set, according to Protocol.
type Stream struct {
	Protocol string `json:"protocol"`
	From     string `json:"from"`
	To       string `json:"to"`
	Port     uint16 `json:"port"`
	*Datagrams
	*Transfer
	LongestGap Millis `json:"longest_gap_ms"`
	// Sources lists the addresses that the receiver saw the traffic come from.
	Sources  []netip.Addr `json:"sources"`
	Arrivals []Arrival    `json:"-"`
}

// Datagrams accounts for numbered UDP datagrams.
type Datagrams struct {
	Sent       uint64 `json:"sent"`
	Received   uint64 `json:"received"`
	Lost       uint64 `json:"lost"`
	Duplicated uint64 `json:"duplicated"`
	// Reordered counts the datagrams that arrived after a later one.
	Reordered uint64 `json:"reordered"`
	Corrupted uint64 `json:"corrupted"`
}

// Transfer accounts for a TCP byte stream.
type Transfer struct {
	Bytes uint64 `json:"bytes"`
	// Intact says that the receiver's length and SHA-256 are the sender's.
	Intact     bool `json:"intact"`
	Reconnects int  `json:"reconnects"`
	// Finished is when the last byte arrived.
	Finished Millis `json:"finished_ms"`
}

// Arrival is one datagram, or one read from a TCP socket.
type Arrival struct {
	At Millis
	// Seq is a datagram's number, or the offset of the first byte read.
	Seq  uint64
	Size int
	// Delay is the time since a datagram was sent. It is zero for TCP.
	Delay Millis
}

// Handover is one move of a host. Attach, Register and Transfer are the terms
// of the TRIM+ paper's equation 1.
type Handover struct {
	Host     string     `json:"host"`
	From     string     `json:"from"`
	To       string     `json:"to"`
	Address  netip.Addr `json:"address"`
	Hard     bool       `json:"hard"`
	Buffered bool       `json:"buffered"`
	// At is when the move was ordered, Down when the old link went down (zero
	// if it stayed up), and Usable when the new one had its address and route.
	At     Millis `json:"at_ms"`
	Down   Millis `json:"down_ms"`
	Usable Millis `json:"usable_ms"`
	// RTT is the measured round trip from the new link to the home network.
	RTT      Millis `json:"rtt_ms"`
	Notice   Millis `json:"notice_ms"`
	Attach   Millis `json:"attach_ms"`
	Register Millis `json:"register_ms"`
	Transfer Millis `json:"transfer_ms"`
	// Resume runs from Usable to the first media received on the new link. It
	// is zero, and absent from the JSON, if none came.
	Resume Millis `json:"resume_ms,omitempty"`
}

// Fault is a step that killed, restarted, paused, cut off or drained a host, or
// that renumbered its NAT.
type Fault struct {
	Host string `json:"host"`
	Kind string `json:"kind"`
	At   Millis `json:"at_ms"`
	// Calls is how many the host had then.
	Calls int `json:"calls"`
	// Resume runs from At until each UDP stream has delivered a datagram that was
	// sent after the fault.
	Resume Millis `json:"resume_ms"`
	// Served runs from At until each call is stored and has one owner. A translator's fault outside chaos has none.
	Served Millis `json:"served_ms,omitempty"`
}

// Path is the route of the media during a "measure" step.
type Path struct {
	Name string `json:"name"`
	// RTT is the sum of the median delays of the numbered datagrams each way.
	RTT   Millis `json:"rtt_ms"`
	Start Millis `json:"start_ms"`
	End   Millis `json:"end_ms"`
	// Translated counts the packets that each AS's translator carried meanwhile.
	Translated map[string]uint64 `json:"translated"`
}

// Command is a program that the timeline ran.
type Command struct {
	Host  string `json:"host"`
	Run   string `json:"run"`
	Start Millis `json:"start_ms"`
	End   Millis `json:"end_ms"`
	// Exit is -1 for a program that a signal ended.
	Exit   int    `json:"exit"`
	Stdout string `json:"stdout"`
	Stderr string `json:"stderr"`
}

// Check is one condition of passing, and what was seen.
type Check struct {
	Name   string `json:"name"`
	Passed bool   `json:"passed"`
	Detail string `json:"detail"`
}

// Host is a host's state at the end of the run.
type Host struct {
	Name string `json:"name"`
	Role string `json:"role"`
	// Datapath and Drops are those of the host's translator, if it has one.
	Datapath string            `json:"datapath,omitempty"`
	Drops    map[string]uint64 `json:"drops,omitempty"`
	Log      string            `json:"-"`
	// Pool holds the addresses of an AS's translator.
	Pool []netip.Prefix `json:"-"`
}

// Link counts what a host's link carried, both directions together.
type Link struct {
	Host      string       `json:"host"`
	Name      string       `json:"name"`
	Addresses []netip.Addr `json:"addresses"`
	Packets   uint64       `json:"packets"`
	// Drops counts by reason: "down", "loss" and "queue" are the scenario's
	// doing, while "overrun" means that the machine could not keep up.
	Drops map[string]uint64 `json:"drops,omitempty"`
}

// EventKind says what happened on the timeline.
type EventKind string

// The kinds of event.
const (
	MoveStarted EventKind = "move"
	LinkDown    EventKind = "link-down"
	LinkUp      EventKind = "link-up"
	MoveDone    EventKind = "moved"
	Rerouted    EventKind = "route"
	Ran         EventKind = "command"
	Faulted     EventKind = "fault"
)

// Event is a moment of the timeline.
type Event struct {
	At   Millis    `json:"at_ms"`
	Kind EventKind `json:"kind"`
	Host string    `json:"host"`
	Text string    `json:"text"`
}

// Message is a SIP message on the wire, between the hosts From and To.
type Message struct {
	Sent, Arrived       Millis
	Lost                bool
	From, To            string
	Source, Destination netip.AddrPort
	Text                string
}

// Packet is an IP packet at a host's end of one of its links.
type Packet struct {
	At time.Time
	// Link is an index into Run.Links.
	Link     int
	Outgoing bool
	Data     []byte
}

// Progress is a view of a run under way.
type Progress struct {
	At Millis
	// Fraction estimates how much of the timeline is done.
	Fraction float64
	// Streams has no Arrivals, and its Lost counts only the datagrams that
	// later ones have overtaken.
	Streams []Stream
	Events  []Event
}

// Failures lists why a run did not pass.
func (r *Run) Failures() []string {
	var all []string
	if r.Error != "" {
		all = append(all, r.Error)
	}
	for _, c := range r.Checks {
		if !c.Passed {
			all = append(all, c.Name+": "+c.Detail)
		}
	}
	return all
}
