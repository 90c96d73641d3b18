package sipstack

import (
	"strconv"
	"sync/atomic"

	"github.com/emiago/sipgo/sip"
)

// Tracer hears of the messages of the transactions that it is given. It runs on
// any goroutine, and must neither block nor call the stack.
type Tracer interface{ Trace(Traced) }

// Traced is a message that was sent or received.
type Traced struct {
	Sent bool
	Flow Flow
	// Method and Seq are those of CSeq. Status is 0 in a request.
	Method  sip.RequestMethod
	Seq     uint32
	Status  int
	HasBody bool
	// Again marks the retransmission of a request.
	Again bool

	wire     []byte      // if sent
	received sip.Message // if not
}

// Bytes returns the message. One that was received is written anew from its
// fields, with their names in full. Only the Tracer may call it.
func (t Traced) Bytes() []byte {
	switch m := t.received.(type) {
	case *sip.Request:
		return encode(string(m.Method)+" "+m.Recipient.String()+" SIP/2.0", nil, m.Headers(), m.Body())
	case *sip.Response:
		return encode("SIP/2.0 "+strconv.Itoa(m.StatusCode)+" "+m.Reason, nil, m.Headers(), m.Body())
	}
	return t.wire
}

// Trace tells t of the request, and from now on of its responses and its CANCEL.
func (in *Incoming) Trace(t Tracer) {
	if t == nil {
		return
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.tracers = append(in.tracers, t)
	t.Trace(Traced{Flow: in.Flow, Method: in.Method, Seq: in.Seq, HasBody: len(in.Request.Body()) > 0, received: in.Request})
}

// shareTracers has an INVITE's tracers follow its CANCEL.
func (in *Incoming) shareTracers(cancel *Incoming) {
	in.mu.Lock()
	tracers := in.tracers
	in.mu.Unlock()
	for _, t := range tracers {
		cancel.Trace(t)
	}
}

// encode returns a response that is about to be sent. It needs in.mu held.
func (in *Incoming) encode(res *sip.Response) []byte {
	data := encodeResponse(res)
	for _, t := range in.tracers {
		t.Trace(Traced{Sent: true, Flow: in.Flow, Method: in.Method, Seq: in.Seq, Status: res.StatusCode, HasBody: len(res.Body()) > 0, wire: data})
	}
	return data
}

// sendable is a request that is ready to be sent, any number of times.
type sendable struct {
	Traced
	tracer Tracer // may be nil
	sent   atomic.Bool
}

func (s *Stack) prepare(req *sip.Request, f Flow, branch string, t Tracer) *sendable {
	m := &sendable{Traced: Traced{Sent: true, Flow: f, Method: req.Method, HasBody: len(req.Body()) > 0, wire: s.encodeRequest(req, f, branch)}, tracer: t}
	if t != nil && req.CSeq() != nil {
		m.Seq = req.CSeq().SeqNo
	}
	return m
}

func (s *Stack) send(m *sendable, failed func(error)) error {
	if m.tracer != nil {
		t := m.Traced
		t.Again = m.sent.Swap(true)
		m.tracer.Trace(t)
	}
	return s.write(m.Flow, m.wire, failed)
}

func (o *Outgoing) traceResponse(res *sip.Response) {
	if cseq := res.CSeq(); o.tracer != nil {
		o.tracer.Trace(Traced{
			Flow: o.flow, Method: cseq.MethodName, Seq: cseq.SeqNo, Status: res.StatusCode, HasBody: len(res.Body()) > 0, received: res,
		})
	}
}
