package sipstack

import (
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/limit"
)

const (
	// largestDatagram is where RFC 3261 18.1.1 changes to TCP.
	largestDatagram = 1300
	// A peer that refused TCP gets large requests by UDP for noTCPTime.
	noTCPTime  = 10 * time.Minute
	noTCPPeers = 4096

	// KeepAliveInterval is below the 30 s after which Linux's NAT, and many
	// others, forget a flow.
	KeepAliveInterval = 25 * time.Second
)

// Outgoing is a request that we sent, with its client transaction (RFC 3261
// 17.1). sipgo repeats the request and times it out. What follows a response is
// done here: sipgo would rewrite From and To in its ACK, and keep both messages
// for another 32 s.
type Outgoing struct {
	stack  *Stack
	invite bool
	origin Origin // of an INVITE

	mu      sync.Mutex
	respond func(*sip.Response) // nil once disowned
	tracer  Tracer              // may be nil
	req     *sip.Request        // nil once settled
	flow    Flow
	branch  string
	id      txID
	tx      *sip.ClientTx // nil once the request needs no repeating
	acks    []ack
	heard   bool         // a CANCEL must wait for a response (RFC 3261 9.1)
	cancel  []sip.Header // not nil once a CANCEL is wanted
}

// Request sends a request, which has all fields but Via. respond gets each
// provisional response, one final response, and every further 2xx of an INVITE
// that Acknowledge has not seen to. A time-out reads as 408 and a transport error
// as 503 (RFC 3261 8.1.3.1). respond must only queue an event.
func (s *Stack) Request(req *sip.Request, f Flow, respond func(*sip.Response)) *Outgoing {
	return s.RequestTraced(req, f, nil, respond)
}

// RequestTraced is Request with a Tracer for the whole transaction.
func (s *Stack) RequestTraced(req *sip.Request, f Flow, t Tracer, respond func(*sip.Response)) *Outgoing {
	o := &Outgoing{stack: s, invite: req.IsInvite(), req: req, respond: respond, tracer: t}
	if o.invite {
		o.origin = originOf(req)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	tcp, large := s.upgrade(req, f)
	if !large {
		o.start(f, s.newBranch(), o.failTransport)
		return o
	}
	o.start(tcp, s.newBranch(), func(error) {
		s.rememberNoTCP(f)
		o.start(f, s.newBranch(), o.failTransport)
	})
	return o
}

// Send sends a request that has no transaction, such as the ACK of a 2xx.
func (s *Stack) Send(req *sip.Request, f Flow) {
	_ = s.write(f, s.encodeRequest(req, f, s.newBranch()), nil) // the peer repeats her 2xx
}

// KeepAlive keeps a NAT open for a peer. It sends OPTIONS and not a blank line,
// since many NATs count only packets from inside (RFC 4787 4.3).
func (s *Stack) KeepAlive(uri string, f Flow) {
	req := NewRequest(sip.OPTIONS, uri)
	header.Add(req, "Max-Forwards", "0") // for the first hop to answer
	header.Add(req, "From", "<"+s.URI(f, "keep-alive")+">;tag="+NewID())
	header.Add(req, "To", "<"+uri+">")
	header.Add(req, "Call-ID", NewID())
	header.Add(req, "CSeq", "1 OPTIONS")
	s.Send(req, f)
}

// Unanswered reports whether a response was made up by Request, for want of one.
func Unanswered(res *sip.Response) bool { return res.Source() == "" }

func (s *Stack) encodeRequest(req *sip.Request, f Flow, branch string) []byte {
	req.SetBody(req.Body()) // sets Content-Length
	via := "SIP/2.0/" + strings.ToUpper(string(f.Transport)) + " " + s.SentBy(f).String() + ";branch=" + branch + ";rport"
	return encode(string(req.Method)+" "+req.Recipient.String()+" SIP/2.0", sip.NewHeader("Via", via), req.Headers(), req.Body())
}

// upgrade picks TCP for a request that UDP would have to fragment.
func (s *Stack) upgrade(req *sip.Request, f Flow) (Flow, bool) {
	const startLineAndVia = 170
	size := startLineAndVia + len(req.Body())
	for _, h := range req.Headers() {
		size += len(h.Name()) + len(h.Value()) + len(": \r\n")
	}
	if f.Transport != UDP || f.Only || size <= largestDatagram || s.relayed(f) {
		return f, false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	f.Transport = TCP
	return f, time.Since(s.noTCP[f.Remote]) > noTCPTime
}

func (s *Stack) rememberNoTCP(f Flow) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.noTCP) >= noTCPPeers {
		clear(s.noTCP)
	}
	s.noTCP[f.Remote] = time.Now()
}

// start makes one attempt. There is a second only when TCP, chosen for size,
// fails. It needs o.mu held, as do the other methods in lower case but receive.
func (o *Outgoing) start(f Flow, branch string, failed func(error)) {
	s, message := o.stack, o.stack.prepare(o.req, f, branch, o.tracer)
	o.flow, o.branch, o.id = f, branch, clientID(branch, o.req.Method)
	o.req.SetTransport(strings.ToUpper(string(f.Transport)))
	ended := func(err error) {
		o.mu.Lock()
		defer o.mu.Unlock()
		switch {
		case o.req == nil || o.heard && o.invite || o.branch != branch:
		case errors.Is(err, sip.ErrTransactionTimeout):
			o.fail(sip.StatusRequestTimeout, "no response")
		default:
			o.close()
			failed(err)
		}
	}
	o.tx = sip.NewClientTx(branch, o.req, writer(func() error { return s.send(message, ended) }), quiet)
	o.tx.OnTerminate(func(_ string, err error) {
		if !errors.Is(err, sip.ErrTransactionTerminated) { // by us
			ended(err)
		}
	})
	s.mu.Lock()
	s.clients[o.id] = o
	s.mu.Unlock()
	if err := o.tx.Init(); err != nil {
		o.close()
		failed(err)
	}
}

func (o *Outgoing) stopRepeating() {
	if o.tx != nil {
		o.tx.Terminate()
		o.tx = nil
	}
}

func (o *Outgoing) close() {
	o.stopRepeating()
	o.stack.dropClient(o.id)
}

func (s *Stack) dropClient(id txID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	limit.Delete(&s.clients, id)
}

func (o *Outgoing) failTransport(err error) { o.fail(sip.StatusServiceUnavailable, err.Error()) }

func (o *Outgoing) fail(code int, why string) {
	o.close()
	o.req = nil
	res := sip.NewResponse(code, Phrase(code))
	res.AppendHeader(header.Warning(why))
	o.respond(res)
}

func (s *Stack) receiveResponse(res *sip.Response, f Flow) error {
	via, err := header.TopVia(res)
	if err != nil || res.CSeq() == nil || res.StatusCode < 100 || res.StatusCode > 699 {
		return errSyntax
	}
	branch := via.Params.Get("branch")
	if o := s.client(branch, res.CSeq().MethodName); o != nil {
		res.SetSource(f.Remote.String())
		if unwanted := o.receive(res); unwanted {
			s.opts.Unwanted(o, res)
		}
	} else {
		s.passResponse(res, branch, f)
	}
	return nil
}

// clientID names a client transaction (RFC 3261 17.1.3). Its key starts with what no
// server transaction's has, so no peer can name one in place of the other.
func clientID(branch string, method sip.RequestMethod) txID {
	var room [64]byte
	return idOf(append(append(append(room[:0], '\n'), branch...), method...))
}

// client finds a client transaction, and takes one that is in the archive out of it.
func (s *Stack) client(branch string, method sip.RequestMethod) *Outgoing {
	id := clientID(branch, method)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.clients[id] == nil && s.archive.records[id] != nil {
		o := &Outgoing{stack: s, id: id, branch: branch}
		o.unpack(s.archive.records[id])
		s.clients[id] = o
		s.archive.remove(id)
	}
	return s.clients[id]
}

func (o *Outgoing) receive(res *sip.Response) (unwanted bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.traceResponse(res)
	switch {
	case o.req == nil && (o.repeatAck(res) || !o.invite || !res.IsSuccess()):
		return false
	case o.respond == nil:
		return o.origin.Forks
	case o.req == nil: // a repeat, or another fork
	case res.IsProvisional():
		first := !o.heard
		if o.heard = true; o.invite {
			o.stopRepeating()
		}
		if first && o.cancel != nil {
			o.sendCancel()
		}
	case o.invite:
		if res.StatusCode >= 300 {
			o.acks = append(o.acks, o.sendAck(o.sibling(sip.ACK, header.Get(res, "To")), ack{flow: o.flow}, nil))
		}
		o.stopRepeating()
		o.req = nil
		o.stack.linger(o.id)
	default:
		o.close()
		o.req = nil
	}
	o.respond(res)
	return false
}

// sibling starts the ACK or CANCEL that shares the INVITE's branch.
func (o *Outgoing) sibling(method sip.RequestMethod, to string) *sip.Request {
	req := sip.NewRequest(method, o.req.Recipient)
	for _, name := range []string{"Route", "Max-Forwards", "From", "Call-ID"} {
		for _, value := range header.Fields(o.req, name) {
			header.Add(req, name, value)
		}
	}
	header.Add(req, "To", to)
	req.AppendHeader(&sip.CSeqHeader{SeqNo: o.req.CSeq().SeqNo, MethodName: method})
	return req
}

// Cancel asks the peer to give up an INVITE. A final response still follows.
func (o *Outgoing) Cancel(fields ...sip.Header) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.invite || o.req == nil || o.cancel != nil {
		return
	}
	if o.cancel = append([]sip.Header{}, fields...); o.heard {
		o.sendCancel()
	}
}

func (o *Outgoing) sendCancel() {
	req := o.sibling(sip.CANCEL, header.Get(o.req, "To"))
	for _, h := range o.cancel {
		req.AppendHeader(h)
	}
	cancel := &Outgoing{stack: o.stack, req: req, respond: func(*sip.Response) {}, tracer: o.tracer}
	cancel.mu.Lock()
	cancel.start(o.flow, o.branch, cancel.failTransport)
	cancel.mu.Unlock()
	// An INVITE that has rung has no timer of its own (RFC 3261 9.1).
	time.AfterFunc(sip.Timer_B, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		if o.req != nil {
			o.fail(sip.StatusRequestTimeout, "no response to CANCEL")
		}
	})
}

// Abandon stops retransmitting a request whose peer has left that address.
func (o *Outgoing) Abandon() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.req != nil {
		o.close()
		o.req = nil
	}
}

// Desist is Abandon for a peer who may still be there. An INVITE's final response
// is awaited for a while, since she repeats it until its ACK.
func (o *Outgoing) Desist() {
	if !o.invite {
		o.Abandon()
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.req != nil {
		o.stopRepeating()
		o.heard, o.cancel = true, []sip.Header{} // so that neither a second attempt nor a CANCEL follows
		time.AfterFunc(sip.Timer_B, o.Abandon)
	}
}
