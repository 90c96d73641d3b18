package call

import (
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// Hops returns how many more hops a request may take.
func Hops(in *sipstack.Incoming) int {
	hops, err := strconv.Atoi(header.Get(in.Request, "Max-Forwards"))
	if err != nil {
		return dialog.MaxForwards
	}
	return min(hops, 255)
}

// relayed makes the request that stands for in on the other leg. d, if not
// nil, takes the place of its description.
func (c *Call) relayed(in *sipstack.Incoming, from, to *leg, d *sdp.Description) *sip.Request {
	req := to.Forward(in.Method, Hops(in)-1)
	c.copyMessage(req, in.Request, from, to, d)
	if header.Get(in.Request, "Contact") != "" || in.Method == sip.INVITE {
		header.Add(req, "Contact", c.contact(to, from))
	}
	if in.Method == sip.REFER && len(to.refers) < maxWaiting {
		if to.refers == nil {
			to.refers = make(map[string]string)
		}
		to.refers[strconv.Itoa(int(to.LocalSeq))] = strconv.Itoa(int(in.Seq))
	}
	return req
}

// relayedResponse makes the response to in, on the leg to, that stands for res.
func (c *Call) relayedResponse(in *sipstack.Incoming, to, from *leg, res *sip.Response, d *sdp.Description) *sip.Response {
	out := in.Response(res.StatusCode, to.LocalTag)
	out.Reason = res.Reason
	c.copyMessage(out, res, from, to, d)
	contacts := header.Fields(res, "Contact")
	if res.StatusCode >= 300 { // here they are other places to try, not the sender
		for _, contact := range contacts {
			header.Add(out, "Contact", c.masked("Contact", contact, from, to))
		}
	} else if len(contacts) > 0 || in.Method == sip.INVITE {
		header.Add(out, "Contact", c.contact(to, from))
	}
	return out
}

// contact is our Contact on a leg. It shows the features of the party behind
// us, and TRIM+ if we can stand in for her.
func (c *Call) contact(on, behind *leg) string {
	params := behind.contact.Without("expires", "q", "reg-id", "+sip.instance", handover.FeatureTag, handover.FeatureTag[1:])
	for i, param := range params {
		params[i] = c.masked("Contact", param, behind, on)
	}
	if c.mobile() || c.anchor == nil && behind.trim() {
		params = append(params, handover.FeatureTag)
	}
	host := c.contactHost(on)
	if host == "" {
		host = c.env.Stack.SentBy(on.Flow).String()
	}
	return header.Address{URI: on.Flow.URIAt(handover.ServiceUser, host), Params: params}.String()
}

// copyMessage copies the body, and every field that is not the dialog's or the
// hop's own (TS 29.162 9.1.4).
func (c *Call) copyMessage(dst, src header.Message, from, to *leg, d *sdp.Description) {
	added := d != nil && !sdp.Carried(src) // we stand in for an answer that is missing
	for _, h := range c.carried(src.Headers(), from, to) {
		if !added || !strings.EqualFold(h.Name(), "Content-Type") {
			dst.AppendHeader(h)
		}
	}
	switch {
	case added:
		to.attach(dst, d)
	case d != nil:
		dst.SetBody(sdp.Substitute(src, to.layout.Unfold(d)))
	case len(src.Body()) > 0:
		dst.SetBody(c.maskedBody(src, from, to))
	}
}

// carried returns the fields that go on to the other leg.
func (c *Call) carried(fields []sip.Header, from, to *leg) (kept []sip.Header) {
	for _, h := range fields {
		if value, keep := c.carry(h, from, to); keep {
			kept = append(kept, sip.NewHeader(h.Name(), c.masked(h.Name(), value, from, to)))
		}
	}
	return kept
}

// carry returns a field as the other leg is to see it.
func (c *Call) carry(h sip.Header, from, to *leg) (value string, keep bool) {
	value = h.Value()
	switch strings.ToLower(h.Name()) {
	case "via", "from", "to", "call-id", "cseq", "contact", "route", "record-route", "max-forwards",
		"content-length", "p-served-user":
		return "", false
	case "authorization", "proxy-authorization":
		return value, !c.env.Auth.Ours(h)
	case "require":
		if c.folds() {
			value = withoutANAT(value)
			return value, value != ""
		}
	case "rack": // RFC 3262 7.2: it names the INVITE by its CSeq
		if f := strings.Fields(value); len(f) == 3 && to.invited != nil {
			return f[0] + " " + strconv.Itoa(int(to.invited.Seq)) + " " + f[2], true
		}
	case "event": // RFC 3515 2.4.6: it names the REFER by its CSeq
		event, params := header.Cut(value)
		if id, ok := referAcross(params.Get("id"), from, to); ok && strings.EqualFold(event, "refer") {
			return event + params.With("id", id).String(), true
		}
	case "replaces", "target-dialog":
		ref := dialog.ParseReference(h.Name(), value)
		if far, _, ok := c.table.across(ref.ID); ok {
			ref.ID = far
			_, value = ref.Field()
		}
	case "refer-to":
		return c.referTo(value), true
	}
	return value, from.party.trusted && to.party.trusted || !Vouched(h.Name())
}

// referAcross returns the CSeq that a REFER has on the other leg. Its recipient
// names it in a NOTIFY, and its sender in a SUBSCRIBE.
func referAcross(id string, from, to *leg) (string, bool) {
	if hers, ok := from.refers[id]; ok {
		return hers, true
	}
	for ours, hers := range to.refers {
		if hers == id {
			return ours, true
		}
	}
	return "", false
}

// Vouched reports whether a field counts only on the word of the IMS core (RFC
// 3325 clause 5, TS 24.229 4.4).
func Vouched(name string) bool {
	return slices.ContainsFunc([]string{
		"P-Asserted-Identity", "P-Charging-Vector", "P-Charging-Function-Addresses", "P-Access-Network-Info", "P-Visited-Network-ID",
	}, func(s string) bool { return strings.EqualFold(s, name) })
}

// referTo follows an attended transfer (RFC 5589 clause 7). The transferor names
// her dialog with us, but its target knows only the one across that call.
func (c *Call) referTo(value string) string {
	target, err := header.ParseAddress(value)
	uri := header.WithoutFields(target.URI)
	query, found := strings.CutPrefix(target.URI, uri+"?")
	if err != nil || !found {
		return value
	}
	fields := strings.Split(query, "&")
	for i, field := range fields {
		name, escaped, _ := strings.Cut(field, "=")
		text, err := url.PathUnescape(escaped)
		if err != nil || !strings.EqualFold(name, "Replaces") {
			continue
		}
		ref := dialog.ParseReference(name, text)
		far, peer, ok := c.table.across(ref.ID)
		if !ok {
			continue
		}
		ref.ID = far
		_, text = ref.Field()
		fields[i] = name + "=" + url.QueryEscape(text)
		if parsed, err := header.ParseURI(uri); err == nil && parsed.User == handover.ServiceUser {
			uri = peer // she aimed at our Contact
		}
		target.URI = uri + "?" + strings.Join(fields, "&")
		return target.String()
	}
	return value
}
