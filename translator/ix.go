// Package translator rewrites the addresses and ports of a call's packets
// (NAPT), across IP versions too (NAPT-PT), and holds them during a handover.
//
// One engine runs in two shapes: a Gateway in the home network, and a Device
// under the applications of a mobile host. Both are programmed through Ix.
package translator

import (
	"context"
	"errors"
	"net/netip"
)

// Ix programs a translator (the reference point of TS 29.162 clause 6). It is
// declarative: the caller states all that a call needs, so a retry and a
// resynchronisation are the same operation. It is safe for concurrent use.
type Ix interface {
	// Apply makes the session so, atomically, and returns it with every Local
	// filled in. On an error nothing changes. Bindings left out are freed.
	// Given what it once returned, a Gateway that has lost the session makes it
	// again at the same addresses and ports.
	Apply(ctx context.Context, s Session) (Session, error)
	// Release frees a session and what it holds, unless a later generation is in
	// force. An unknown id is no error. For some minutes Apply then refuses that
	// generation and those before it, so that a late one cannot undo the release.
	Release(ctx context.Context, id string, generation uint64) error
	// Drained waits until no packet of the session is queued.
	Drained(ctx context.Context, id string) error
	// Counters reports on each binding of a session.
	Counters(ctx context.Context, id string) ([]Counters, error)
	// Status reports on the translator as a whole.
	Status(ctx context.Context) (Status, error)
}

// Errors of Apply. Release shares ErrStale.
var (
	ErrExhausted = errors.New("no free port")
	ErrFamily    = errors.New("no address of that IP version")
	ErrInUse     = errors.New("address and port already bound")
	ErrNotInPool = errors.New("not an address of the pool")
	ErrStale     = errors.New("a later generation is in force")
)

// Session is the wanted state of one call.
type Session struct {
	ID string
	// Generation orders the versions of a session. A lower one is refused, which
	// fences off a former owner.
	Generation uint64
	Bindings   []Binding
	Tunnels    []Tunnel
}

// Binding joins two parties' ends of one stream.
type Binding struct {
	// ID names the binding from one generation to the next.
	ID   int
	Kind Kind
	// Listener is the index of the end that listens, for TCP and UDP. The
	// other end opens any number of connections, from any port.
	Listener int
	Ends     [2]End
}

// Kind says which packets belong to a stream.
type Kind uint8

const (
	// Datagram is UDP between one fixed port at each end.
	Datagram Kind = iota + 1
	// RTP is Datagram on an even port, with RTCP on the port above.
	RTP
	// TCP is any number of connections to a listener.
	TCP
	// UDP is any number of UDP clients of a listener.
	UDP
)

// End is the side of a binding that faces one party. On a Device, end 0 faces
// the applications and end 1 the network.
type End struct {
	// Local is where the party sends to. An unspecified address (0.0.0.0 or ::)
	// asks for a pool address of that version, and port 0 for a free port. What
	// was chosen stays for the life of the binding, and one session has one pool
	// address of each version. On a Device a chosen port is the same on every link.
	Local netip.AddrPort
	// Link is the interface that a Device sends through at end 1.
	Link string
	// Remote is where the party receives, and the only source accepted from it.
	// A client's port is ignored. While it is the zero value nothing is sent.
	// A replaced Remote, with its Local, is still accepted for the grace period.
	// While it is of another IP version than Local, packets wait as under Hold.
	Remote netip.AddrPort
	// RTCP is where the party receives RTCP, if not on the port above Remote.
	RTCP netip.AddrPort
	// Proven is a further source, shown by a keyed probe, that a Device accepts
	// at end 1 from any port. It too has a grace period when replaced.
	Proven netip.Addr
	// Hold queues the packets bound for the party. When it is cleared they go,
	// in order and paced, to the Remote of that moment.
	Hold bool
	// Expect says that an SDP answer from the party is on its way, which media
	// may overtake. Packets that reach Local from an unknown source then wait in
	// a bounded queue, and are judged again by each later generation, in order.
	// On a Device, so do those that reach its ports at any other address.
	Expect bool
	// Linger says that the party may not know yet of a change. The grace period
	// of what was replaced starts only when it is cleared.
	Linger bool
	// Learn lets the party's own packets correct Remote and RTCP.
	Learn Learning
	// Mute drops the packets bound for the party, except RTCP. Without Hold it
	// also drops those that wait for her, and her tunnel's history.
	Mute bool
	// Confine shows a party who listens only ports of a Gateway's range, as when a
	// router forwards no others. On its host's own address a Gateway always does so.
	// A tunnel with Wrap or History carries the client's own port all the same.
	Confine bool
	// Realm is the party's, on a Gateway: 0 for that of Pool, and n for Realms[n-1].
	Realm uint8
	// Owner is the subscriber whose share of the buffer a Hold uses, and Weight
	// her claim when the buffer is full. Weight 0 counts as 1.
	Owner  string
	Weight int
}

// Counters describes one binding. Index i is about packets bound for end i.
type Counters struct {
	ID      int       `json:"id"`
	Packets [2]uint64 `json:"packets"`
	Bytes   [2]uint64 `json:"bytes"`
	Queued  [2]uint64 `json:"queued"`
	Dropped [2]uint64 `json:"dropped"`
	// Buffered counts all that have ever been queued.
	Buffered [2]uint64 `json:"buffered"`
}

// Status describes a translator.
type Status struct {
	// Datapath is "ebpf" or "tun". Fallback says why "auto" did not get eBPF.
	Datapath string `json:"datapath"`
	Fallback string `json:"fallback,omitempty"`
	Sessions int    `json:"sessions"`
	// Unclaimed counts further sessions: those adopted from a former process that
	// have not been applied or released since.
	Unclaimed   int    `json:"unclaimed,omitempty"`
	Bindings    int    `json:"bindings"`
	Ports       int    `json:"ports"`
	Connections int    `json:"connections"`
	QueuedBytes int64  `json:"queued_bytes"`
	Packets     uint64 `json:"packets"`
	Bytes       uint64 `json:"bytes"`
	// Capacity is how many ports the pool of a Gateway has.
	Capacity int `json:"capacity,omitempty"`
	// Drops counts dropped packets by reason, and Events other things of note.
	Drops  map[string]uint64 `json:"drops"`
	Events map[string]uint64 `json:"events"`
}
