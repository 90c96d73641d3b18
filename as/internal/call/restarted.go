package call

import (
	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/sipstack"
)

// Restarted ends the calls that a subscriber's agent has lost. Its registration
// under a new Call-ID is only a hint (RFC 3261 10.2), so the agent is asked, where
// it is now, about each dialog that it had where it was. Registered does so
// for the legs that know their device.
func (t *Table) Restarted(s *Subscriber, was, now Target) {
	for _, c := range t.of(s) {
		c.loop.Offer(func() {
			for _, l := range c.inUse() {
				if c.state == Established && s.is(l.party.subscriber) && l.trim() && l.device.ID == "" && l.Target == was.URI && l.Flow.Remote == was.Flows[0].Remote {
					c.askAfter(l, now.Flows[0])
				}
			}
		})
	}
}

func (c *Call) askAfter(l *leg, at sipstack.Flow) {
	c.request(l, l.Request(sip.OPTIONS), at, func(res *sip.Response) {
		c.post(res, func() {
			if res.StatusCode == sip.StatusCallTransactionDoesNotExists && c.state == Established && l.inUse() {
				l.closed = true // there is nobody to send a BYE to
				c.end(sipstack.Refusef(statusUnavailable, "the subscriber's agent has restarted"))
			}
		})
	})
}
