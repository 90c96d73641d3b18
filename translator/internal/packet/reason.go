package packet

import "sync/atomic"

// Reason says why a packet was dropped. The numbers index the eBPF program's
// counters, and the names appear in status and metrics.
type Reason uint8

// The reasons of this package come first, then those of its callers.
const (
	None Reason = iota
	Malformed
	UnsupportedProtocol
	HopLimit
	TooBig
	SourceRoute
	ZeroChecksum
	ZeroChecksumFragment
	UntranslatableICMP
	FragmentOverlap
	FragmentLimit
	FragmentTimeout

	NoBinding
	WrongSource
	NoRemote
	ConnectionLimit
	BufferFull
	BufferBudget
	BufferExpired
	Released
	SendFailed
	Ambiguous
	Overflow
	Muted
	BadProbe
	HistoryLimit
	WorkerFailed
	CheckLimit

	NumReasons
)

var reasonNames = [NumReasons]string{
	None:                 "none",
	Malformed:            "malformed",
	UnsupportedProtocol:  "unsupported_protocol",
	HopLimit:             "hop_limit",
	TooBig:               "too_big",
	SourceRoute:          "source_route",
	ZeroChecksum:         "zero_checksum",
	ZeroChecksumFragment: "zero_checksum_fragment",
	UntranslatableICMP:   "untranslatable_icmp",
	FragmentOverlap:      "fragment_overlap",
	FragmentLimit:        "fragment_limit",
	FragmentTimeout:      "fragment_timeout",
	NoBinding:            "no_binding",
	WrongSource:          "wrong_source",
	NoRemote:             "no_remote",
	ConnectionLimit:      "connection_limit",
	BufferFull:           "buffer_full",
	BufferBudget:         "buffer_budget",
	BufferExpired:        "buffer_expired",
	Released:             "released",
	SendFailed:           "send_failed",
	Ambiguous:            "ambiguous",
	Overflow:             "overflow",
	Muted:                "muted",
	BadProbe:             "bad_probe",
	HistoryLimit:         "history_limit",
	WorkerFailed:         "worker_failed",
	CheckLimit:           "check_limit",
}

func (r Reason) String() string { return reasonNames[r] }

// Event is something of note that is not a drop.
type Event uint8

// The events, numbered and named like the reasons.
const (
	ChecksumComputed Event = iota
	MSSClamped
	Fragmented
	ICMPTranslated
	ICMPSent
	ICMPSuppressed
	PortRemapped
	ConnectionEvicted
	SessionRefused
	KernelTableFull
	ProbeFollowed
	Replayed
	ReplayAwaited
	DuplicateRemoved
	WorkerPanicked
	WorkerStuck
	PathChecked

	NumEvents
)

var eventNames = [NumEvents]string{
	ChecksumComputed:  "udp_checksum_computed",
	MSSClamped:        "mss_clamped",
	Fragmented:        "fragmented",
	ICMPTranslated:    "icmp_translated",
	ICMPSent:          "icmp_sent",
	ICMPSuppressed:    "icmp_suppressed",
	PortRemapped:      "port_remapped",
	ConnectionEvicted: "connection_evicted",
	SessionRefused:    "session_refused",
	KernelTableFull:   "kernel_table_full",
	ProbeFollowed:     "probe_followed",
	Replayed:          "replayed",
	ReplayAwaited:     "replay_awaited",
	DuplicateRemoved:  "duplicate_removed",
	WorkerPanicked:    "worker_panicked",
	WorkerStuck:       "worker_stuck",
	PathChecked:       "path_checked",
}

func (e Event) String() string { return eventNames[e] }

// Counters tallies drops and events.
type Counters struct {
	Drops  [NumReasons]atomic.Uint64
	Events [NumEvents]atomic.Uint64
}
