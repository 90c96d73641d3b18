package agent

import (
	"context"
	"net/netip"
	"runtime"
	"time"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/trimsdp"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// keptHandovers is how many handovers the agent remembers.
const keptHandovers = 16

// Status implements control.Agent.
func (a *Agent) Status(ctx context.Context) (control.Status, error) {
	s := control.Status{
		Identity: a.file.Identity, Calls: []control.Call{},
		Stable: []netip.Addr{a.file.Stable.Own(settings.IPv4), a.file.Stable.Own(settings.IPv6)},
	}
	a.do(func() {
		if a.current != nil {
			s.Link, s.Address, s.Registered = a.current.link, a.current.addr(), a.reg.valid()
		}
		if a.problem != nil {
			s.Problem = a.problem.Error()
		} else if a.current != nil && a.current.noMedia() != nil {
			s.Problem = a.current.noMedia().Error()
		}
		for _, l := range a.links {
			s.Links = append(s.Links, a.describeLink(l))
		}
		for _, c := range a.calls {
			if c.state != ending {
				s.Calls = append(s.Calls, c.describe())
			}
		}
		s.Handovers = append([]control.Record{}, a.history...)
		if s.PhoneServer = a.desk.local; a.desk.valid() {
			s.Phone = a.desk.contact
		}
	})
	var err error
	s.Translator, err = a.Translator.Status(ctx)
	s.Goroutines = runtime.NumGoroutine()
	return s, err
}

func (a *Agent) record(why control.Reason, report control.Moved, err error) {
	r := control.Record{Time: time.Now(), Reason: why, Moved: report}
	if err != nil {
		r.Error = err.Error()
	}
	a.history = append(a.history[max(0, len(a.history)-keptHandovers+1):], r)
}

func (c *call) describe() control.Call {
	d := control.Call{ID: c.id, Peer: c.peer, Address: c.alias, Ringing: c.state < established, Phone: c.phone != nil, Route: c.route}
	for i, s := range c.streams {
		if s.live {
			d.Streams = append(d.Streams, control.Stream{
				Index: i, Protocol: s.protocol(), Port: s.port, Listens: s.listens, Link: s.access().link, Remote: s.remote,
			})
		}
	}
	return d
}

// firstRoute tells from the first message of the other side whether a server
// anchors the call. One that does shows the feature tag and hides the peer.
func firstRoute(m header.Message, d *sdp.Description) control.Route {
	contact, _ := header.FirstAddress(m, "Contact")
	if _, device := trimsdp.ProbeOf(d); device || !handover.Tagged(contact.Params) {
		return control.Unanchored
	}
	return control.Anchored
}

// noteRoute follows a later description. Only a device's own can be probed.
func (c *call) noteRoute(d *sdp.Description) {
	if c.route == control.Unanchored {
		return
	}
	c.route = control.Anchored
	if _, device := trimsdp.ProbeOf(d); device {
		c.route = control.Direct
	}
}
