package mapping

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/hide"
	"github.com/trimplus/trimplus/as/internal/registrar"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sipstack"
)

const (
	// maxContacts bounds those of one REGISTER.
	maxContacts = 16
	// defaultLife is for a 200 that states no time (RFC 3261 10.2.1.1).
	defaultLife = time.Hour
)

// hopFields are not passed on: they are made anew, lead through the other
// realm, or assert what we cannot vouch for.
var hopFields = []string{
	"via", "from", "to", "call-id", "cseq", "contact", "max-forwards", "content-length",
	"route", "record-route", "path", "service-route", "p-asserted-identity",
}

// Register relays a REGISTER, which has so many hops left, and its response.
func (t *Table) Register(stack *sipstack.Stack, in *sipstack.Incoming, uri string, to sipstack.Flow, hops int) {
	u := user{header.Identity(in.To.URI), to.Realm, to.Remote.String()}
	origin := fmt.Sprint(in.Flow.Realm, u)
	own := stack.SentBy(to)
	// The registrar orders requests by Call-ID and CSeq, so those stay in step.
	d := dialog.Dialog{
		ID:    dialog.ID{CallID: t.alias(origin, in.CallID), LocalTag: sipstack.NewID()},
		Local: hide.Address(in.From, own), Remote: hide.Address(in.To, own),
		Target: uri, LocalSeq: in.Seq - 1, Flow: to,
	}
	req := d.Forward(sip.REGISTER, hops)
	pass(req, in.Request, own)

	contacts, tentative := header.List(in.Request, "Contact"), map[string]registrar.Binding{}
	for _, field := range contacts[:min(len(contacts), maxContacts)] {
		if field == "*" {
			header.Add(req, "Contact", field)
			continue
		}
		b, err := registrar.Read(field, in, time.Now())
		if err != nil {
			in.Reject(sipstack.Refusef(sip.StatusBadRequest, "bad Contact: %v", err))
			return
		}
		token := t.alias(origin, b.Contact.URI)
		tentative[token] = b
		header.Add(req, "Contact", "<"+stack.URI(to, token)+">"+hide.Text(b.Contact.Params.String(), own))
		if _, known := t.Lookup(token, to.Realm); !known && t.Count() >= maxMappings {
			in.Reject(sipstack.Refusef(sip.StatusServiceUnavailable, "at the limit of %d contacts", maxMappings))
			return
		}
	}
	if len(contacts) > maxContacts {
		in.Reject(sipstack.Refusef(sip.StatusForbidden, "over the limit of %d contacts in a request", maxContacts))
		return
	}
	asked := t.latest(u)
	stack.Request(req, to, func(res *sip.Response) {
		if res.IsProvisional() {
			return
		}
		out := in.Response(res.StatusCode, in.Tag)
		out.Reason = hide.Line(res.Reason)
		pass(out, res, stack.SentBy(in.Flow))
		if !res.IsSuccess() {
			in.Send(out)
			return
		}
		record := t.confirm(u, asked, tentative, grants(res))
		for _, b := range record.Contacts {
			if b.Flow.Realm == in.Flow.Realm {
				b.Contact.Params = b.Contact.Params.With("expires", strconv.Itoa(int(time.Until(b.Expires).Round(time.Second).Seconds())))
				header.Add(out, "Contact", b.Contact.String())
			}
		}
		t.keep(record, func() { in.Send(out) })
	})
}

// pass copies the body, and the fields that go from end to end. own takes the place
// of the addresses in them.
func pass(dst, src header.Message, own netip.AddrPort) {
	for _, h := range src.Headers() {
		if !slices.Contains(hopFields, strings.ToLower(h.Name())) {
			header.Add(dst, h.Name(), hide.Field(h.Name(), h.Value(), own))
		}
	}
	dst.SetBody(src.Body())
}

// grants returns the time that a 200 gives each contact, by its user part.
func grants(res *sip.Response) map[string]time.Duration {
	granted := map[string]time.Duration{}
	for _, field := range header.List(res, "Contact") {
		contact, _ := header.ParseAddress(field) // a bad one is not ours
		uri, _ := header.ParseURI(contact.URI)
		granted[uri.User] = defaultLife
		if seconds, err := strconv.ParseUint(cmp.Or(contact.Params.Get("expires"), header.Get(res, "Expires")), 10, 32); err == nil {
			granted[uri.User] = time.Duration(seconds) * time.Second
		}
	}
	return granted
}
