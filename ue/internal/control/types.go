// Package control is the agent's control socket: what can be asked, and both
// ends of the asking.
package control

import (
	"context"
	"net/netip"
	"time"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/translator"
)

// Agent is what the socket gives access to.
type Agent interface {
	Status(ctx context.Context) (Status, error)
	Connect(ctx context.Context, req Connect) (Call, error)
	// Hangup ends the call with this id or peer, or all if it is empty.
	Hangup(ctx context.Context, which string) ([]Call, error)
	Handover(ctx context.Context, req Handover) (Moved, error)
}

// Status describes an agent.
type Status struct {
	Identity   string `json:"identity"`
	Registered bool   `json:"registered"`
	// Problem says why the agent is not ready for calls.
	Problem string       `json:"problem,omitempty"`
	Link    string       `json:"link"`
	Address netip.Addr   `json:"address"`
	Stable  []netip.Addr `json:"stable"`
	Links   []Link       `json:"links"`
	// PhoneServer is where softphones find the agent, and Phone the one to ring.
	PhoneServer netip.AddrPort `json:"phone_server,omitzero"`
	Phone       string         `json:"phone,omitempty"`
	// Handovers is the latest ones, oldest first.
	Handovers  []Record          `json:"handovers"`
	Calls      []Call            `json:"calls"`
	Goroutines int               `json:"goroutines"`
	Translator translator.Status `json:"translator"`
	// Warnings is what the agent has found wrong with its host, each with its mend.
	Warnings []exam.Finding `json:"warnings,omitempty"`
}

// Link describes one of the configured links.
type Link struct {
	Name    string     `json:"name"`
	State   LinkState  `json:"state"`
	Address netip.Addr `json:"address,omitzero"`
	// Chosen says that the user asked for it, so that it stays until it fails.
	Chosen  bool   `json:"chosen,omitempty"`
	Problem string `json:"problem,omitempty"`
	// Path is absent until media has been proven to pass over the link.
	Path *Path `json:"path,omitempty"`
}

// Path describes the way of a link's media to the home translator, as last checked.
type Path struct {
	// Carrier is "udp", or "tcp" or "tls" where UDP is blocked.
	Carrier string `json:"carrier"`
	// Size is the largest IP packet that passes, up to 1500.
	Size int `json:"size"`
	// Tunnel says that media passes only in a tunnel, and Obstacle why.
	Tunnel   bool   `json:"tunnel"`
	Obstacle string `json:"obstacle,omitempty"`
	// Outer is the address from which the translator sees the device's packets come.
	Outer netip.Addr `json:"outer"`
}

// LinkState is what a link is good for.
type LinkState string

// The states of a link.
const (
	Active   LinkState = "active"
	Standby  LinkState = "standby"
	Unusable LinkState = "unusable"
)

// Route is the way of a call's packets.
type Route string

// The routes. An unanchored call has no server that could move it.
const (
	Anchored   Route = "anchored"
	Direct     Route = "direct"
	Unanchored Route = "unanchored"
)

// Call describes a call.
type Call struct {
	ID   string `json:"id"`
	Peer string `json:"peer"`
	// Address is the peer's stable address.
	Address netip.Addr `json:"address"`
	// Ringing is true until the call is answered.
	Ringing bool `json:"ringing,omitempty"`
	// Phone says that the call is a softphone's.
	Phone   bool     `json:"phone,omitempty"`
	Route   Route    `json:"route,omitempty"`
	Streams []Stream `json:"streams"`
}

// Stream describes one port of a call.
type Stream struct {
	Index    int    `json:"index"`
	Protocol string `json:"protocol"`
	Port     uint16 `json:"port"`
	// Listens says that the application on this device is the server.
	Listens bool   `json:"listens"`
	Link    string `json:"link"`
	// Remote is where its packets really go.
	Remote netip.AddrPort `json:"remote"`
}

// Connect asks for a call to ports on which the peer's applications listen.
type Connect struct {
	URI string   `json:"uri"`
	TCP []uint16 `json:"tcp,omitempty"`
	UDP []uint16 `json:"udp,omitempty"`
	// IPv6 gives the peer a stable IPv6 address, not an IPv4 one.
	IPv6 bool `json:"ipv6,omitempty"`
	// WhileRunning ends the call after the process that asks through the control
	// socket, unless others still want it.
	WhileRunning bool `json:"while_running,omitempty"`

	life context.Context
}

// Life returns what ends with the process that a call is for, or nil.
func Life(req Connect) context.Context { return req.life }

// Handover asks for a move.
type Handover struct {
	// To is the new link. Empty means the next in the configuration.
	To string `json:"to,omitempty"`
	// Hard switches the old link off before the new one on.
	Hard bool `json:"hard,omitempty"`
	// NoBuffer lets a hard handover lose packets, for comparison.
	NoBuffer bool `json:"no_buffer,omitempty"`
	// Streams moves only the streams with these indexes.
	Streams []int `json:"streams,omitempty"`
	// TimeoutMS bounds the wait for the new link. Zero means 30 s.
	TimeoutMS int64 `json:"timeout_ms,omitempty"`
}

// Moved reports a handover, with the parts of its delay (paper, equation 1).
type Moved struct {
	From       string     `json:"from"`
	To         string     `json:"to"`
	Address    netip.Addr `json:"address"`
	NoticeMS   float64    `json:"notice_ms"`
	AttachMS   float64    `json:"attach_ms"`
	RegisterMS float64    `json:"register_ms"`
	TransferMS float64    `json:"transfer_ms"`
	Calls      int        `json:"calls"`
}

// Record is a past handover.
type Record struct {
	Time   time.Time `json:"time"`
	Reason Reason    `json:"reason"`
	Moved
	Error string `json:"error,omitempty"`
}

// Reason is why a handover was made.
type Reason string

// The reasons.
const (
	Asked      Reason = "asked"
	Preferred  Reason = "preferred"
	LinkLost   Reason = "link_lost"
	Silent     Reason = "silent"
	NoMedia    Reason = "no_media"
	NewAddress Reason = "new_address"
	Resumed    Reason = "resumed"
)
