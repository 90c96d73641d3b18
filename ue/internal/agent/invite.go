package agent

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

const (
	// A call whose old link is gone gets maxTransfers, transferPause apart. After
	// a 503 it gets more, for the time that it takes to go round the servers.
	maxUnavailable = 60
	maxTransfers   = 5
	transferPause  = 500 * time.Millisecond
	// spareLimit is how long a replaced dialog waits for the server's BYE.
	spareLimit = 5 * time.Second
	// drainTime is as long as the server gives a direct route to be undone.
	drainTime = time.Second
)

var errNoServerYet = errors.New("no server has answered yet; 'trimplus ue doctor' says why")

// attempt is an INVITE of ours: the first of a call, or a transfer.
type attempt struct {
	*dialog.Dialog
	via      *access
	exchange *exchange
	streams  []*stream
	// names is the dialog that it takes over, if any.
	names    *dialog.Reference
	earlyTag string
	sent     time.Time
	heard    bool
	ack      func()
	limit    *loop.Timer
}

func (a *Agent) read(req control.Connect) (uri string, streams []*stream, err error) {
	switch uri = req.URI; {
	case !strings.ContainsAny(uri, ":@"):
		uri = header.URI{User: uri, Host: a.identity.Host}.Identity()
	case !strings.HasPrefix(uri, "sip:") && !strings.HasPrefix(uri, "sips:") && !strings.HasPrefix(uri, "tel:"):
		uri = "sip:" + uri
	}
	if _, err := header.ParseURI(uri); err != nil {
		return "", nil, err
	}
	add := func(kind translator.Kind, proto string, ports []uint16) {
		for i, port := range ports {
			if !slices.Contains(ports[:i], port) {
				streams = append(streams, &stream{mediaType: "application", proto: proto, formats: []string{"trim"}, live: true, kind: kind, port: port})
			}
		}
	}
	add(translator.TCP, "TCP", req.TCP)
	add(translator.UDP, "UDP", req.UDP)
	if len(streams) == 0 || len(streams) > maxStreams || slices.Contains(req.TCP, 0) || slices.Contains(req.UDP, 0) {
		return "", nil, fmt.Errorf("a call needs 1 to %d ports, none of them 0", maxStreams)
	}
	return uri, streams, nil
}

func (a *Agent) dial(uri string, streams []*stream, ipv6 bool) (c *call, fresh bool, err error) {
	family := settings.IPv4
	if ipv6 {
		family = settings.IPv6
	}
	if len(a.calls) >= maxCalls {
		return nil, false, fmt.Errorf("at the limit of %d calls", maxCalls)
	}
	c = a.newCall(header.Identity(uri), family)
	for _, other := range a.calls {
		switch shared := other.shared(c.alias, streams); {
		case shared == len(streams):
			return other, false, nil
		case shared > 0:
			return nil, false, fmt.Errorf("call %s has some of these ports already; hang it up, or ask only for the others", other.id)
		}
	}
	if a.current == nil {
		return nil, false, errors.Join(errors.New("the agent has no link"), cmp.Or(a.problem, errNoServerYet))
	}
	c.target, c.streams = uri, streams
	for _, s := range streams {
		s.want = a.current
	}
	if err := c.bind(); err != nil {
		return nil, false, fmt.Errorf("translator: %w", err)
	}
	a.calls = append(a.calls, c)
	c.invite(a.current, streams, nil)
	return c, true, nil
}

// shared counts the streams to an alias that the call carries already.
func (c *call) shared(alias netip.Addr, streams []*stream) (n int) {
	for _, s := range streams {
		if c.state < ending && c.phone == nil && c.alias == alias && slices.ContainsFunc(c.streams, func(x *stream) bool {
			return x.live && !x.listens && x.port == s.port && x.protocol() == s.protocol()
		}) {
			n++
		}
	}
	return n
}

// invite offers streams from an access: to the peer, or to the server as a
// transfer of the dialog that names refers to.
func (c *call) invite(via *access, streams []*stream, names *dialog.Reference) {
	target := c.target
	if names != nil {
		target = c.a.service()
	}
	t := &attempt{Dialog: c.a.newDialog(via, target), via: via, streams: streams, names: names, sent: time.Now()}
	offer, err := c.description(via, nil, func(s *stream) bool { return slices.Contains(streams, s) })
	if c.attempt = nil; err != nil {
		c.hangUp(err)
		return
	}
	// The translator must expect the media before the server can send any.
	if c.attempt = t; c.bind() != nil {
		c.attempt = nil
		return // settle meets the error again, and ends the call
	}
	t.exchange = c.a.send(via, func() *sip.Request {
		req := t.Request(sip.INVITE)
		header.Add(req, "Contact", c.a.contact(via).String())
		header.Add(req, "Allow", c.allow())
		if names != nil {
			name, value := names.Field()
			header.Add(req, name, value)
		} else if c.phone != nil && c.phone.dialled != nil {
			copyFields(req, c.phone.dialled.Request)
		}
		sdp.Attach(req, offer)
		return req
	}, func(res *sip.Response) { c.invited(t, res) })
	if c.state == established { // after a 100 nothing else limits it
		t.limit = c.a.loop.After(sip.Timer_B+time.Second, func() {
			if c.attempt == t {
				c.giveUpTransfer()
			}
		})
	}
}

// giveUpTransfer stops waiting for a transfer that the server may or may not have made.
func (c *call) giveUpTransfer() {
	t := c.attempt
	t.exchange.abandon()
	t.limit.Stop()
	c.attempt = nil
	for _, s := range t.streams {
		s.unsure = true
	}
}

func (c *call) invited(t *attempt, res *sip.Response) {
	if !res.IsProvisional() {
		t.limit.Stop()
	}
	switch {
	case res.IsSuccess() && t.ack != nil:
		t.ack()
	case c.attempt != t || t.via.gone:
	case res.IsProvisional():
		if t.heard, t.earlyTag = true, dialog.RemoteTag(res); c.phone != nil {
			c.progress(res)
		}
	case res.IsSuccess():
		c.attempt = nil
		c.accepted(t, res)
	default:
		c.attempt = nil
		c.rejected(t, res)
	}
}

func (c *call) accepted(t *attempt, res *sip.Response) {
	l := &leg{Dialog: t.Confirm(res), via: t.via}
	ack := l.Ack(l.LocalSeq)
	t.ack = func() { c.a.stack.Send(ack, l.via.flow) }
	defer t.ack()

	answer, _ := sdp.In(res) // without one, every stream is refused
	for i, s := range c.streams {
		if slices.Contains(t.streams, s) {
			s.on, s.unsure, s.reroute = l, false, false
			c.follow(s, answer.Stream(i))
		}
	}
	for _, old := range c.legs {
		if !c.carries(old) && old.spare == nil {
			old.answer.Stop()
			if old.spare = c.a.loop.After(spareLimit, nil); old.closed {
				c.drain(old)
			}
		}
	}
	c.legs, c.proven, c.failures = append(c.legs, l), netip.Addr{}, 0
	if c.noteRoute(answer); c.state == dialing {
		c.route = firstRoute(res, answer)
		if c.state = established; !c.carries(l) {
			c.hangUp(errors.New("the peer took none of the ports"))
			return
		}
		c.a.Log.Info("call established", "peer", c.peer, "address", c.alias)
	}
	if c.state == established {
		_ = c.bind() // media first, then the ACK; settle deals with an error
		if c.phone != nil {
			c.connected(answer)
		}
	}
}

func (c *call) rejected(t *attempt, res *sip.Response) {
	why := sipstack.RefusalOf(res)
	ended := why.Code == sip.StatusCallTransactionDoesNotExists
	switch {
	case c.state == ending:
	case c.state == dialing && t.names != nil && (ended || why.Code == sip.StatusServiceUnavailable): // the first INVITE is lost
		c.invite(t.via, t.streams, nil)
	case c.state == dialing:
		if c.phone != nil {
			c.phone.dialled.Send(passOn(res, c.phone.dialled, nil))
		}
		c.hangUp(why)
	case ended:
		c.hangUp(errors.New("the call ended during the handover"))
		c.failure = nil
	case c.phone == nil && sipstack.Unanswered(res) && (!t.reversible() || t.streams[0].reroute):
		c.awaitServer(t)
	default:
		c.transferFailed(t, why)
	}
}

// awaitServer has a transfer that got no response made again, however often. The
// server keeps a data call while we are offline, and says so if it has ended.
func (c *call) awaitServer(t *attempt) {
	for _, s := range t.streams {
		s.unsure = true
	}
	c.pause = c.a.loop.After(registerRetry, nil)
}

// reversible reports whether the streams of a transfer can stay where they are.
func (t *attempt) reversible() bool {
	return !slices.ContainsFunc(t.streams, func(s *stream) bool { return s.on.via.gone || s.on.closed || s.unsure })
}

// transferFailed tries again if that may help or if there is no way back, and
// otherwise leaves the streams where they are.
func (c *call) transferFailed(t *attempt, why *sipstack.Refusal) {
	c.failures++
	back := t.reversible()
	tries, helps := maxTransfers, why.Code == sip.StatusRequestPending
	if why.Code == sip.StatusServiceUnavailable {
		tries, helps = maxUnavailable, len(c.a.alternatives(t.via)) > 0 && t.streams[0].on.via != t.via
	}
	if c.failures < tries && (!back || helps) {
		c.pause = c.a.loop.After(transferPause, nil)
		return
	}
	c.failure = fmt.Errorf("transfer the call with %s: %w", c.peer, why)
	if !back {
		c.hangUp(c.failure)
		return
	}
	for _, s := range t.streams {
		if s.reroute = false; s.want == t.via {
			s.want = s.on.via
		}
	}
}

// transfer moves streams with a new INVITE (paper, 3.4): with Replaces if all of
// one dialog's go, and otherwise with Target-Dialog.
func (c *call) transfer() {
	i := slices.IndexFunc(c.streams, (*stream).astray)
	if i < 0 || c.streams[i].want.holding || c.pause.Running() || c.attempt != nil {
		return
	}
	first := c.streams[i]
	if (first.on.answer.Waiting() || c.phone.negotiating(first.on)) && !first.on.via.gone {
		return // the server may not know the dialog yet, or the session is changing
	}
	names := &dialog.Reference{ID: first.on.Reversed(), Replace: true}
	var streams []*stream
	for _, s := range c.streams {
		if moves := s.live && s.want == first.want; moves {
			streams = append(streams, s)
		}
		if s.live && (s.want == first.want) != (s.on == first.on) {
			names.Replace = false
		}
	}
	c.invite(first.want, streams, names)
}

// redirect sends the first INVITE again from a new link, in place of the last.
func (c *call) redirect() {
	t, to := c.attempt, c.streams[0].want
	if t == nil || t.via == to || to.gone {
		return
	}
	c.replaceFirst(to)
}

func (c *call) replaceFirst(to *access) {
	t := c.attempt
	t.exchange.abandon()
	c.invite(to, c.streams, &dialog.Reference{Replace: true, ID: dialog.ID{
		CallID: t.CallID, LocalTag: t.earlyTag, RemoteTag: t.LocalTag,
	}})
}
