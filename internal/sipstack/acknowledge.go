package sipstack

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/limit"
)

// maxAcks bounds the dialogs that the 2xx of one INVITE can make: the one that is
// wanted, and 32 more.
const maxAcks = 1 + 32

// ack is an ACK that has been sent, for when its response comes again.
type ack struct {
	// of is the To tag of a 2xx. The ACK of a refusal has no branch of its own.
	of, branch string
	flow       Flow
	wire       []byte
	body       bool
}

// Origin is our half of the dialogs that an INVITE asks for.
type Origin struct {
	From, CallID string
	Seq          uint32
	HasBody      bool
	// Forks says that the INVITE is outside a dialog.
	Forks bool
}

func originOf(invite *sip.Request) Origin {
	return Origin{
		From: header.Get(invite, "From"), CallID: header.Get(invite, "Call-ID"), Seq: invite.CSeq().SeqNo,
		HasBody: len(invite.Body()) > 0, Forks: ToTag(invite) == "",
	}
}

// Origin describes an INVITE.
func (o *Outgoing) Origin() Origin { return o.origin }

// ToTag returns the tag in a message's To.
func ToTag(m header.Message) string {
	to, _ := header.ParseAddress(header.Get(m, "To")) // a bad To has no tag
	return to.Tag()
}

// Acknowledge sends the ACK for a 2xx of the INVITE. Repeats of that 2xx then get it
// again, and go no further. It sends nothing, and reports false, if that dialog has
// had an ACK or is one too many.
func (o *Outgoing) Acknowledge(req *sip.Request, f Flow) bool {
	o = o.successor()
	o.mu.Lock()
	defer o.mu.Unlock()
	of := o.dialogOf(req)
	if o.ackOf(of) != nil || len(o.acks) >= maxAcks {
		return false
	}
	a := ack{of: strings.Clone(of), branch: o.stack.newBranch(), flow: f}
	if tcp, large := o.stack.upgrade(req, f); large {
		o.sendLargeAck(req, a, tcp)
	} else {
		o.acks = append(o.acks, o.sendAck(req, a, nil))
	}
	return true
}

// sendLargeAck tries TCP for the answer to a late offer, and then a's own flow.
func (o *Outgoing) sendLargeAck(req *sip.Request, a ack, tcp Flow) {
	i, first := len(o.acks), a
	first.flow = tcp
	o.acks = append(o.acks, o.sendAck(req, first, func(error) {
		o.stack.rememberNoTCP(a.flow)
		o.mu.Lock()
		defer o.mu.Unlock()
		o.acks[i] = o.sendAck(req, a, nil)
	}))
}

// successor returns the transaction that responses now find. A 2xx may be waiting for
// its ACK while Disown puts the INVITE in the archive.
func (o *Outgoing) successor() *Outgoing {
	o.mu.Lock()
	disowned, branch := o.respond == nil, o.branch
	o.mu.Unlock()
	if !disowned {
		return o
	}
	return cmp.Or(o.stack.client(branch, sip.INVITE), o)
}

func (o *Outgoing) dialogOf(m header.Message) string {
	if !o.origin.Forks {
		return ""
	}
	return ToTag(m)
}

func (o *Outgoing) ackOf(tag string) *ack {
	if i := slices.IndexFunc(o.acks, func(a ack) bool { return a.branch != "" && a.of == tag }); i >= 0 {
		return &o.acks[i]
	}
	return nil
}

// sendAck returns a as it is to be repeated. failed, if not nil, runs on another goroutine.
func (o *Outgoing) sendAck(req *sip.Request, a ack, failed func(error)) ack {
	branch := a.branch
	if branch == "" {
		branch = o.branch
	}
	m := o.stack.prepare(req, a.flow, branch, o.tracer)
	a.wire, a.body = m.wire, m.HasBody
	if err := o.stack.send(m, failed); err != nil && failed != nil { // or else the peer repeats her response
		go failed(err)
	}
	return a
}

// repeatAck answers a final response that has had its ACK, and reports whether it did.
func (o *Outgoing) repeatAck(res *sip.Response) bool {
	var a *ack
	switch {
	case len(o.acks) == 0 || res.IsProvisional():
	case res.IsSuccess():
		a = o.ackOf(o.dialogOf(res))
	case o.acks[0].branch == "":
		a = &o.acks[0]
	}
	if a == nil {
		return false
	}
	m := sendable{tracer: o.tracer, Traced: Traced{Sent: true, Flow: a.flow, Method: sip.ACK, Seq: res.CSeq().SeqNo, HasBody: a.body, wire: a.wire}}
	if a.branch != "" { // some peers answer an exact copy with their 2xx again
		m.wire = bytes.Replace(a.wire, []byte(a.branch), []byte(o.stack.newBranch()), 1)
	}
	_ = o.stack.send(&m, nil)
	return true
}

// Disown makes an INVITE that has had its final response let go of its sender, whom
// it would keep in memory for 32 s. Its ACKs are still repeated, and a 2xx from a
// further fork goes to Options.Unwanted. It reports false while the response is to come.
func (s *Stack) Disown(branch string) bool {
	s.mu.Lock()
	o := s.clients[clientID(branch, sip.INVITE)]
	s.mu.Unlock()
	if o == nil {
		return true
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.req != nil {
		return false
	}
	o.respond, o.tracer = nil, nil
	record := o.pack(make(packer, 0, recordRoom))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.clients[o.id] == o { // or else it has just expired
		limit.Delete(&s.clients, o.id)
		s.archive.put(o.id, record)
	}
	return true
}
