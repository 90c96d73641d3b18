package call

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/trimplus/trimplus/as/internal/hide"
	"github.com/trimplus/trimplus/as/internal/placement"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
)

// Realm is a network with addresses of its own. A flow names its realm by number.
type Realm struct {
	Name string
	Pool []netip.Prefix
}

// speaks returns the IP versions that the realm's media can have.
func (r Realm) speaks() (all placement.Family) {
	for _, p := range r.Pool {
		all |= familyOf(p.Addr())
	}
	return all
}

func (r Realm) has(a netip.Addr) bool { return r.speaks()&familyOf(a) != 0 }

func (r Realm) pools(a netip.Addr) bool {
	return slices.ContainsFunc(r.Pool, func(p netip.Prefix) bool { return p.Contains(a) })
}

func (c *Call) realm(l *leg) Realm { return c.env.Realms[l.Flow.Realm] }

func apart(a, b *leg) bool { return a.Flow.Realm != b.Flow.Realm }

// masked returns a field's value with no address of another realm than the leg to's.
func (c *Call) masked(name, value string, from, to *leg) string {
	if !apart(from, to) {
		return value
	}
	return hide.Field(name, value, c.env.Stack.SentBy(to.Flow))
}

// maskedBody is masked for a body that is no offer or answer: the description in
// a 488 or in the reply to OPTIONS, or the fragment of a response in a NOTIFY.
func (c *Call) maskedBody(m header.Message, from, to *leg) []byte {
	kind, _ := header.Cut(strings.ToLower(header.Get(m, "Content-Type")))
	switch {
	case apart(from, to) && kind == sdp.ContentType:
		return []byte(hide.Line(string(m.Body())))
	case apart(from, to) && kind == "message/sipfrag":
		return []byte(hide.Text(string(m.Body()), c.env.Stack.SentBy(to.Flow)))
	case apart(from, to) && sdp.Carried(m): // one part of several
		if d, _ := sdp.In(m); d != nil {
			if hidden, err := sdp.Parse([]byte(hide.Line(string(d.Bytes())))); err == nil {
				return sdp.Substitute(m, hidden)
			}
		}
		return []byte(hide.Line(string(m.Body())))
	}
	return m.Body()
}
