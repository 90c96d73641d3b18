package call

import (
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/sipstack"
)

// Registrar knows where subscribers' devices are.
type Registrar interface {
	Registrations(s *Subscriber) []Registration
}

// Registration is where one device is registered, and under which Call-ID.
type Registration struct {
	Target
	CallID string
}

// device is the registration that a leg's agent had. The leg keeps it, since an
// outage outlasts the registrar's own record. It is stored, as JSON.
type device struct {
	ID string `json:"id"`
	// CallID changes when the agent restarts.
	CallID string `json:"call_id"`
}

// identifyDevices finds the device of each leg that the call would wait for.
func (c *Call) identifyDevices() {
	for _, l := range c.legs {
		if l.device.ID != "" || l.party.trusted || !c.waitsFor(l) {
			continue
		}
		for _, r := range c.env.Registrar.Registrations(l.party.subscriber) {
			if r.URI == l.Target && r.Flows[0].Remote.Addr() == l.Flow.Remote.Addr() {
				l.device = device{r.Device, r.CallID}
			}
		}
	}
}

// registration returns where a leg's device is registered now, if it is.
func (c *Call) registration(l *leg) (Registration, bool) {
	all := c.env.Registrar.Registrations(l.party.subscriber)
	if i := slices.IndexFunc(all, func(r Registration) bool { return r.Device == l.device.ID }); i >= 0 {
		return all[i], true
	}
	return Registration{}, false
}

// Registered tells a subscriber's data calls that one of her devices has
// registered. It is asked about its dialogs if it was offline, or may have restarted.
func (t *Table) Registered(s *Subscriber, r Registration) {
	for _, c := range t.of(s) {
		c.loop.Offer(func() {
			for _, l := range c.inUse() {
				switch {
				case c.state != Established || !s.is(l.party.subscriber) || l.device.ID != r.Device:
				case l.offline():
					c.askAfterOutage(l)
				case l.device.CallID != r.CallID && !l.closed:
					c.askDevice(l)
				}
			}
		})
	}
}

// askDevice asks a leg's agent whether it has the dialog, where it is registered.
// A stream may have stayed on another link, so the leg's own address is asked too.
func (c *Call) askDevice(l *leg) (asking []*sipstack.Outgoing) {
	r, registered := c.registration(l)
	if registered {
		asking = append(asking, c.askAt(l, r.Flows[0], true, func() {
			if r.URI == l.Target {
				l.Flow, l.device.CallID = r.Flows[0], r.CallID
				c.backOnline(l)
			}
		}))
	}
	if l.offline() && (!registered || r.URI != l.Target) {
		// Without a proxy to vouch for it, a 481 may be from whoever has that address now.
		asking = append(asking, c.askAt(l, l.NextHop(c.env.Stack), len(l.Routes) > 0, func() { c.backOnline(l) }))
	}
	return asking
}

// askAt sends an OPTIONS in a leg's dialog by a flow, and calls found on a 2xx. A
// 481 counts only if the flow is sure to lead to her.
func (c *Call) askAt(l *leg, flow sipstack.Flow, sure bool, found func()) *sipstack.Outgoing {
	return c.request(l, l.Request(sip.OPTIONS), flow, func(res *sip.Response) {
		c.post(res, func() {
			switch {
			case c.state != Established || !l.inUse():
			case res.IsSuccess():
				found()
			case res.StatusCode == sip.StatusCallTransactionDoesNotExists && sure:
				c.dialogDenied(l)
			}
		})
	})
}

// dialogDenied acts on an agent's word that it does not have a leg's dialog.
func (c *Call) dialogDenied(l *leg) {
	m := l.party.move
	switch {
	case m == nil:
		l.closed = true // there is nobody to send a BYE to
		c.end(sipstack.Refusef(statusUnavailable, "the subscriber's agent no longer has the call"))
	case l.offline() && !m.irreversible(): // the answer to her transfer never arrived
		c.undoMove(l.party)
		for _, old := range m.before {
			c.askDevice(old)
		}
	case l.offline() && m.abandoned():
		c.undoMove(l.party)
	}
}
