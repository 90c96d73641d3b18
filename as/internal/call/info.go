package call

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/translator"
)

// Info describes a call. Pairs list the caller first.
type Info struct {
	ID string `json:"id"`
	// CallID is that of the first request, as in the log. CallIDs are those in use.
	CallID     string    `json:"call_id"`
	CallIDs    []string  `json:"call_ids"`
	Caller     string    `json:"caller"`
	Callee     string    `json:"callee"`
	CallerName string    `json:"caller_name,omitempty"`
	CalleeName string    `json:"callee_name,omitempty"`
	State      State     `json:"state"`
	Class      Class     `json:"class"`
	Started    time.Time `json:"started"`
	Answered   time.Time `json:"answered,omitzero"`
	Ending
	// Hosts is where each party takes media.
	Hosts  [2]netip.Addr `json:"hosts"`
	Mobile [2]bool       `json:"mobile"`
	// Anchored says that the call has a place on the translator, and Route
	// whether its media goes that way now.
	Anchored  bool           `json:"anchored"`
	Route     handover.Phase `json:"route"`
	Placement Placement      `json:"placement"`
	Held      bool           `json:"held"`
	// Away has the parties who have given notice and not come back yet.
	Away []Absence `json:"away"`
	// Offline has the parties of a data call whose agents do not answer.
	Offline   []Outage     `json:"offline,omitempty"`
	Handovers int          `json:"handovers"`
	Recent    []Handover   `json:"recent_handovers"`
	Streams   []StreamInfo `json:"streams"`
}

// Absence is a handover that has not come to its transfer.
type Absence struct {
	Party  string    `json:"party"`
	Notice time.Time `json:"notice"`
}

// Outage is a party's time offline. The call ends at Until, unless she is back.
type Outage struct {
	Party string    `json:"party"`
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
}

// Ending is how a call ended.
type Ending struct {
	Ended time.Time `json:"ended,omitzero"`
	// EndedBy is the party who hung up. Otherwise Cause is the SIP status that says why.
	EndedBy string `json:"ended_by,omitempty"`
	Cause   int    `json:"cause,omitempty"`
	Reason  string `json:"reason,omitempty"`
}

// StreamInfo describes an anchored stream. Each count is of the packets bound
// for that party.
type StreamInfo struct {
	Index    int               `json:"index"`
	Kind     string            `json:"kind"`
	Local    [2]netip.AddrPort `json:"local"`
	Remote   [2]netip.AddrPort `json:"remote"`
	Packets  [2]uint64         `json:"packets"`
	Bytes    [2]uint64         `json:"bytes"`
	Queued   [2]uint64         `json:"queued"`
	Buffered [2]uint64         `json:"buffered"`
	Dropped  [2]uint64         `json:"dropped"`
}

var kindNames = map[translator.Kind]string{
	translator.Datagram: "datagram", translator.RTP: "rtp", translator.TCP: "tcp", translator.UDP: "udp",
}

// IsCall tells a call from a relayed MESSAGE, subscription or the like.
func (c *Call) IsCall() bool { return c.method == sip.INVITE }

// Log returns the call's log, whose lines have its id and Call-ID.
func (c *Call) Log() *slog.Logger { return c.log }

// Over reports whether the call has ended.
func (c *Call) Over() bool { return c.last.Load() != nil }

// Gone reports whether the call has ended, or is another node's now.
func (c *Call) Gone() bool { return c.Over() || c.table.Get(c.id) != c }

// Outline describes the call as it is now, but for its streams' counts.
func (c *Call) Outline(ctx context.Context) (Info, error) {
	if last := c.last.Load(); last != nil {
		return *last, nil
	}
	return loop.Ask(ctx, &c.loop, func(reply func(Info, error)) {
		if last := c.last.Load(); last != nil {
			reply(*last, nil)
		} else {
			reply(c.info(), nil)
		}
	})
}

// Info adds the counts. It asks for them off the loop, so that looking at a
// call does not make it wait for its translator.
func (c *Call) Info(ctx context.Context) (Info, error) {
	info, err := c.Outline(ctx)
	if err == nil && info.State != Ended && len(info.Streams) > 0 {
		ctx, cancel := context.WithTimeout(ctx, ixTimeout)
		defer cancel()
		counters, _ := c.env.Translator.Counters(ctx, c.id) // the call is worth showing without them
		info.count(counters)
	}
	return info, err
}

func (info *Info) count(counters []translator.Counters) {
	for _, n := range counters {
		if i := slices.IndexFunc(info.Streams, func(s StreamInfo) bool { return s.Index == n.ID }); i >= 0 {
			s := &info.Streams[i]
			s.Packets, s.Bytes, s.Queued, s.Buffered, s.Dropped = n.Packets, n.Bytes, n.Queued, n.Buffered, n.Dropped
		}
	}
}

// basics is what can be said without trusting the call's legs.
func (c *Call) basics() Info {
	from, to := c.parties[Caller].address, c.parties[Callee].address
	return Info{
		ID: c.id, CallID: c.listing.callID, CallIDs: []string{},
		Caller: from.URI, Callee: to.URI, CallerName: header.Unquote(from.Display), CalleeName: header.Unquote(to.Display),
		Started: c.started, Answered: c.answered, Mobile: [2]bool{c.parties[Caller].mobile(), c.parties[Callee].mobile()},
		Route: handover.Direct, Placement: Placement{Translator: "none"},
		Away: []Absence{}, Handovers: c.moves, Recent: append([]Handover{}, c.handovers...), Streams: []StreamInfo{},
	}
}

func (c *Call) info() Info {
	info := c.basics()
	info.State, info.Class, info.Anchored, info.Placement = c.state, c.class(), c.anchor != nil && !c.bypassed(), c.placement()
	for _, l := range c.inUse() {
		info.CallIDs, info.Hosts[l.party.side] = append(info.CallIDs, l.CallID), l.host()
		if l.away.Running() {
			info.Away = append(info.Away, Absence{sideNames[l.party.side], l.left})
		}
		if l.offline() && c.state == Established {
			info.Offline = append(info.Offline, Outage{sideNames[l.party.side], l.outage.since, l.outage.since.Add(c.env.Offline)})
		}
	}
	if !info.Anchored {
		return info
	}
	if info.Route, info.Held = c.route.Phase, holds(c.anchor.wanted) != 0; info.Route == handover.Proving {
		info.Route = handover.Leaving
	}
	for _, b := range c.anchor.granted.Bindings {
		if b.ID != probeBinding {
			info.Streams = append(info.Streams, StreamInfo{
				Index: b.ID, Kind: kindNames[b.Kind],
				Local:  [2]netip.AddrPort{b.Ends[Caller].Local, b.Ends[Callee].Local},
				Remote: [2]netip.AddrPort{b.Ends[Caller].Remote, b.Ends[Callee].Remote},
			})
		}
	}
	return info
}

// host is where the peer takes media or, if she has not said, signalling.
func (l *leg) host() netip.Addr {
	for _, host := range [...]netip.Addr{firstHost(l.said), firstHost(l.offered)} {
		if host.IsValid() && !host.IsUnspecified() {
			return host
		}
	}
	return l.Flow.Remote.Addr()
}

// sumUp describes an ended call for good, while the translator still has its
// counts. from is the leg that hung up, if one did.
func (c *Call) sumUp(from *leg, why *sipstack.Refusal) {
	if !c.IsCall() {
		return
	}
	info := c.info()
	info.Ending, info.Held, info.Away = Ending{Ended: time.Now(), Reason: "hung up"}, false, []Absence{}
	if why != nil {
		info.Cause, info.Reason = why.Code, why.Reason
	} else if from != nil {
		info.EndedBy = sideNames[from.party.side]
	}
	if c.env.Ended == nil {
		info.Streams = []StreamInfo{} // their counts would cost a request to the translator
	} else if len(info.Streams) > 0 {
		info.count(c.counters())
	}
	c.announce(&info)
}

func (c *Call) sumUpAborted() {
	if c.IsCall() && !c.Over() {
		info := c.basics()
		info.State, info.Class = Ended, ClassEnded
		info.Ending = Ending{Ended: time.Now(), Cause: sip.StatusInternalServerError, Reason: "internal error"}
		c.announce(&info)
	}
}

func (c *Call) announce(info *Info) {
	c.last.Store(info)
	c.table.roster.remember(c)
	if c.env.Ended != nil {
		c.env.Ended(info)
	}
}
