package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/trimsdp"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

const (
	// maxCalls leaves every peer an alias in the smallest stable prefix.
	maxCalls   = 128
	maxStreams = 64
	// byeLimit is how long a call that was hung up waits for a link to say so on.
	byeLimit = time.Minute
)

// state is how far a call has come.
//
//	dialing, alerting ──2xx──► established ──► ending ──BYEs answered──► removed
//	        └─────────────────hung up────────────┘
type state int

const (
	dialing  state = iota
	alerting       // the softphone rings
	established
	ending
	removed
)

// call is a set of streams to one peer. It outlives its dialogs.
type call struct {
	a          *Agent
	id         string
	peer       string
	target     string // the URI that was dialled
	own, alias netip.Addr
	incoming   bool
	state      state
	streams    []*stream
	legs       []*leg
	attempt    *attempt // our INVITE that has no final response yet
	phone      *phone   // nil unless the call is a softphone's
	loan       loan
	route      control.Route

	// failure is why the last transfer failed. failures counts those in a row,
	// and pause runs between them.
	failure  error
	failures int
	pause    *loop.Timer
	limit    *loop.Timer

	media
	key probe.Key
	// replies is set while we probe the address probing.
	replies chan []byte
	probing netip.AddrPort
}

// stream is one m= line.
type stream struct {
	mediaType, proto string
	formats          []string
	live             bool

	kind    translator.Kind
	listens bool
	port    uint16 // the applications', at both ends; for a softphone, the one at the alias
	// phone is where a softphone receives. Like rtcp, phoneRTCP is zero if that is
	// the port above.
	phone, phoneRTCP netip.AddrPort

	on           *leg    // nil while dialing
	want         *access // where it should be
	remote, rtcp netip.AddrPort
	// tunnel is the peer's, and ahead where a handover is taking the stream.
	tunnel trimsdp.Tunnel
	ahead  *access
	claim  claim
	trial  trial
	// unsure says that the server may have taken a transfer that we gave up.
	unsure bool
	// reroute says that it needs a transfer though it stays on its access: its dialog runs
	// through a server that we have left, or the network between has changed.
	reroute bool
}

// leg is one dialog with the server.
type leg struct {
	*dialog.Dialog
	via    *access
	answer *dialog.Answer
	// busy says that an offer of the server's is being dealt with.
	busy   bool
	closed bool
	// spare runs from when a transfer took its last stream to when we stop
	// waiting for its BYE.
	spare *loop.Timer
	// draining says that the core ended it, and spare has to run out.
	draining bool
	bye      *exchange
}

func (a *Agent) newCall(peer string, family settings.Family) *call {
	return &call{
		a: a, id: sipstack.NewID()[:8], peer: peer, key: probe.NewKey(),
		own: a.file.Stable.Own(family), alias: a.alias(peer, a.file.Stable.Prefix(family)),
		media: media{session: uint64(time.Now().UnixMicro())},
	}
}

// alias returns a peer's stable address. It comes from her name, so it is the
// same in every call and after a restart, unless two names collide.
func (a *Agent) alias(peer string, prefix netip.Prefix) netip.Addr {
	if i := slices.IndexFunc(a.calls, func(c *call) bool { return c.peer == peer && prefix.Contains(c.alias) }); i >= 0 {
		return a.calls[i].alias
	}
	return settings.Alias(peer, prefix, func(alias netip.Addr) bool {
		return slices.ContainsFunc(a.calls, func(c *call) bool { return c.alias == alias })
	})
}

// settle sends what the call's state calls for, and makes the translator match.
func (c *call) settle() {
	if t := c.attempt; t != nil && t.via.gone {
		t.exchange.abandon()
		if c.state == established {
			c.giveUpTransfer()
		}
	}
	switch c.state {
	case dialing:
		c.redirect()
	case alerting:
		c.alert()
	}
	if c.phone != nil {
		c.serveRelays()
	}
	if c.state == established {
		c.redescribe()
		c.transfer()
		c.prune()
	}
	if c.state == ending {
		c.sayBye()
	} else if err := c.bind(); err != nil {
		c.hangUp(fmt.Errorf("translator: %w", err))
		c.sayBye()
	}
}

// prune lets go of the streams and legs that are over.
func (c *call) prune() {
	// During a move the core may end the old dialog; only the transfer can tell
	// whether the call has ended with it.
	if c.state != established || c.attempt != nil {
		return
	}
	for _, s := range c.streams {
		if s.live && s.on.closed && !s.astray() && !s.want.gone && !c.a.moving {
			s.live = false
		}
	}
	c.legs = slices.DeleteFunc(c.legs, func(l *leg) bool {
		over := !c.carries(l) && (l.closed && !l.draining || l.via.gone || l.spare != nil && !l.spare.Running())
		if over {
			l.stop()
		}
		return over
	})
	if !slices.ContainsFunc(c.streams, func(s *stream) bool { return s.live }) {
		c.hangUp(errors.New("the peer hung up"))
	}
}

// drain keeps a replaced dialog's link for what is still on its way. The
// server's BYE would say when it is empty, but the core's came first.
func (c *call) drain(l *leg) {
	l.spare.Stop()
	l.spare, l.draining = c.a.loop.After(drainTime, nil), true
}

func (l *leg) stop() {
	l.answer.Stop()
	l.spare.Stop()
	l.bye.abandon()
}

func (c *call) carries(l *leg) bool {
	return slices.ContainsFunc(c.streams, func(s *stream) bool { return s.live && s.on == l })
}

func (c *call) uses(acc *access) bool {
	return c.attempt != nil && c.attempt.via == acc ||
		slices.ContainsFunc(c.legs, func(l *leg) bool { return l.via == acc }) ||
		slices.ContainsFunc(c.streams, func(s *stream) bool { return s.live && s.want == acc })
}

// stranded reports whether a stream has nowhere to go.
func (c *call) stranded() bool {
	return c.state < ending && slices.ContainsFunc(c.streams, func(s *stream) bool { return s.live && s.want.gone })
}

// inTransit reports whether the call has yet to arrive where it was directed.
func (c *call) inTransit() bool {
	switch {
	case c.state == alerting || c.state >= ending || c.stranded():
		return false
	case c.state == dialing:
		return c.attempt.via != c.streams[0].want || !c.attempt.heard
	}
	return c.attempt != nil || slices.ContainsFunc(c.streams, (*stream).astray)
}

// hasSpareLeg reports whether a dialog that a transfer replaced is still open.
func (c *call) hasSpareLeg() bool {
	return c.state == established && slices.ContainsFunc(c.legs, func(l *leg) bool { return l.spare.Running() })
}

// hangUp frees the media at once. The dialogs follow when there is a link.
func (c *call) hangUp(why error) {
	if c.state >= ending {
		return
	}
	if c.state == dialing && c.attempt != nil {
		c.attempt.exchange.out.Cancel()
	}
	if c.phone != nil {
		c.release(why)
	}
	c.state, c.failure = ending, cmp.Or(c.failure, why)
	c.unbind()
	c.pause.Stop()
	c.limit.Stop()
	c.limit = c.a.loop.After(byeLimit, func() { c.remove(why) })
	c.a.Log.Info("call ended", "peer", c.peer, "reason", why)
}

func (c *call) sayBye() {
	// The outcome of an INVITE decides which dialog there is to end.
	if c.attempt != nil && !c.attempt.via.gone {
		return
	}
	for _, l := range c.legs {
		if l.via.gone && c.a.current != nil {
			l.bye.abandon()
			l.answer.Stop()
			l.via, l.bye = c.a.current, nil
		}
		if l.spare != nil {
			l.closed = true // the server ends it
		}
		if l.closed || l.bye != nil || l.via.gone || l.answer.Waiting() {
			continue
		}
		l.bye = c.a.send(l.via, func() *sip.Request { return l.Request(sip.BYE) }, func(res *sip.Response) {
			l.closed = l.closed || !res.IsProvisional() && !l.via.gone
		})
	}
	if !slices.ContainsFunc(c.legs, func(l *leg) bool { return !l.closed }) {
		c.remove(nil)
	}
}

func (c *call) remove(why error) {
	c.hangUp(why)
	c.state = removed
	c.limit.Stop()
	if c.attempt != nil {
		c.attempt.exchange.abandon()
	}
	for _, l := range c.legs {
		l.stop()
	}
	c.a.calls = slices.DeleteFunc(c.a.calls, func(x *call) bool { return x == c })
}

// Hangup implements control.Agent.
func (a *Agent) Hangup(ctx context.Context, which string) ([]control.Call, error) {
	ended := []control.Call{}
	var calls []*call
	a.do(func() {
		for _, c := range a.calls {
			if c.state < ending && (which == "" || which == c.id || header.Identity(which) == c.peer) {
				calls, ended = append(calls, c), append(ended, c.describe())
				c.hangUp(errors.New("hung up"))
			}
		}
	})
	if which != "" && len(calls) == 0 {
		return nil, fmt.Errorf("no call %q", which)
	}
	return ended, a.until(ctx, func() {}, func() bool {
		return a.current == nil || !slices.ContainsFunc(calls, func(c *call) bool { return c.state != removed })
	})
}

func (s *stream) protocol() string {
	if s.kind == translator.TCP {
		return "tcp"
	}
	return "udp"
}

// astray reports whether the stream needs a transfer, and has a link for it.
func (s *stream) astray() bool {
	return s.live && (s.want != s.on.via || s.unsure || s.reroute) && !s.want.gone
}

// access returns where the stream is now.
func (s *stream) access() *access {
	if s.on == nil {
		return s.want
	}
	return s.on.via
}
