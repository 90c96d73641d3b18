package call

import (
	"context"
	"iter"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/as/internal/pool"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/translator"
)

// Env is what all calls share.
type Env struct {
	Stack      *sipstack.Stack
	Translator Translator
	Pool       pool.Pool
	World      world.World
	Log        *slog.Logger
	Auth       Authenticator
	Registrar  Registrar
	Store      Store
	// Advertised is nil unless the server or a translator is behind a NAT.
	Advertised *advertise.Map
	// SharesHost, if set, reports whether a translator's pool has an address of its own host.
	SharesHost func() bool
	// Ended, if set, hears of each finished call. It must not block.
	Ended func(*Info)
	Settings
}

// Translator is a home translator.
type Translator interface {
	translator.Ix
	// Probe proves the path from a pool address to a device.
	Probe(ctx context.Context, from netip.Addr, to netip.AddrPort, key string) error
	// Capture yields a session's packets until ctx ends.
	Capture(ctx context.Context, id string) (iter.Seq[translator.Captured], error)
}

// Authenticator knows the subscribers' credentials.
type Authenticator interface {
	// Verify reports whether a request is the subscriber's, and answers it if not.
	Verify(in *sipstack.Incoming, s *Subscriber) bool
	// Ours reports whether a field holds credentials meant for this server.
	Ours(h sip.Header) bool
}

// Settings are the operator's choices.
type Settings struct {
	Interworking
	// OnHost tells the addresses of the translator's machine.
	OnHost func(netip.Addr) bool
	// Ports is the first and last port of each pool address.
	Ports [2]uint16

	Learn Learn
	// Contact, if set, is the host that stands for every node of the cluster.
	Contact string

	MaxCalls           int
	MaxSubscriberCalls int
	MaxStreams         int

	// Hold is how long a notice stays in force, and Grace how long a replaced
	// path still carries packets.
	Hold, Grace time.Duration
	// Patience is how long a call that a move would harm waits for its translator.
	Patience time.Duration
	// Ring limits an unanswered call, and Silence one whose media has died.
	Ring, Silence time.Duration
	// Offline limits how long a data call waits for a subscriber who does not answer.
	// With 0 it does not wait.
	Offline time.Duration
	// Delay is for the policy OptimizeAfterDelay. Spread is the paper's T.
	Delay, Spread time.Duration
}

// Subscriber is a user of this server. It is never changed.
type Subscriber struct {
	Name     string `json:"name"`
	Mobility bool   `json:"mobility,omitempty"`
	Weight   int    `json:"weight,omitempty"`
	Optimize Policy `json:"optimize,omitempty"`
	// FollowProbes lets a probe move her media before her transfer, and History
	// has what a dead link swallowed sent again.
	FollowProbes bool `json:"follow_probes,omitempty"`
	History      bool `json:"history,omitempty"`
	// Aliases are the identities that the core asserted for her as a sender. It
	// may have named her by any of them in a call.
	Aliases []string `json:"aliases,omitempty"`
}

// is takes nil for a stranger, who is nobody.
func (s *Subscriber) is(other *Subscriber) bool {
	return s != nil && other != nil && (other.Name == s.Name || slices.Contains(s.Aliases, other.Name))
}

// Policy says when a translator may leave the path of a call.
type Policy string

// The policies, from the strictest on.
const (
	OptimizeNever      Policy = "never"
	OptimizeOnCommand  Policy = "command"
	OptimizeAfterDelay Policy = "delay"
	OptimizeAfterAck   Policy = "ack"
)

var policies = []Policy{OptimizeNever, OptimizeOnCommand, OptimizeAfterDelay, OptimizeAfterAck}

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Policy) UnmarshalText(text []byte) error { return config.OneOf(p, text, policies...) }
