package agent

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/stagger"
	"github.com/trimplus/trimplus/ue/internal/reach"
)

// An access that has several ways changes to another when its server says 503, or
// is silent while another way answers. Silence alone says nothing: it may be the link's.

const (
	// suspectAfter is how long a request may go unanswered before the ways are
	// compared, once the access has had a response.
	suspectAfter = 600 * time.Millisecond
	// headStart is how much later than another the present server may then answer.
	// It covers one retransmission. A comparison is given up after compareLimit.
	headStart    = 700 * time.Millisecond
	compareLimit = 4 * time.Second
	// serverCheck is how often the server of a call is asked whether it is there.
	serverCheck = 5 * time.Second
	// refusalMemory is how long a server that has said 503 is not gone back to for another's.
	refusalMemory = 5 * time.Second
)

var errOutrun = errors.New("a server answers only from another of its addresses")

// failover is an access's state in choosing among its link's ways.
type failover struct {
	// way is the one in use, and ways all of the link's.
	way  reach.Way
	ways []reach.Way
	// heard says that some request has had a response.
	heard bool
	// suspect says that a request has waited too long, and nothing has been delivered since.
	suspect bool
	// moved says that the server's name or the NAT64 prefix has come to lead elsewhere.
	moved bool
	// outrun says that a way from another address has won, which takes a new access.
	outrun bool
	// exchanges have had no final response.
	exchanges []*exchange
	// comparing ends the comparison that is under way, if one is.
	comparing func()
	// soughtConnection is when a narrow path last made us look for a way that is not UDP.
	soughtConnection time.Time
	// changed says that the registration has yet to follow.
	changed bool
	check   *loop.Timer
	checked *exchange
}

// hasChoice reports whether there is another way to turn to, or a look-up may find one.
func (f *failover) hasChoice() bool {
	return f.way.Name != "" || slices.ContainsFunc(f.ways, func(w reach.Way) bool { return !w.Same(f.way) })
}

// others returns an access's other ways, the best first.
func (a *Agent) others(acc *access) []reach.Way {
	others := slices.DeleteFunc(slices.Clone(acc.ways), func(w reach.Way) bool { return acc.gone || w.Same(acc.way) })
	a.directory.Sort(others)
	return others
}

// alternatives returns the other servers that an access reaches just as it does its own.
func (a *Agent) alternatives(acc *access) []reach.Way {
	return slices.DeleteFunc(a.others(acc), func(w reach.Way) bool { return !w.Alike(acc.way) })
}

// updateWays takes a link's ways after a survey.
func (a *Agent) updateWays(acc *access, ways []reach.Way) {
	fresh := slices.ContainsFunc(ways, func(w reach.Way) bool { return !slices.ContainsFunc(acc.ways, w.Same) })
	i := slices.IndexFunc(ways, acc.way.Same)
	if i >= 0 {
		acc.way = ways[i]
	}
	acc.ways, acc.moved = ways, (acc.moved || fresh) && (i < 0 || i > 0 && ways[i].Stale)
	if fresh && (acc.comparing != nil || acc.suspect) {
		if acc.comparing != nil {
			acc.comparing()
		}
		a.compareServers(acc)
	}
}

// track lets a request start a comparison, and be sent again after a change. It
// does so even with one way, since a look-up may yet bring another.
func (a *Agent) track(via *access, x *exchange) {
	via.exchanges = append(slices.DeleteFunc(via.exchanges, func(y *exchange) bool { return y == x || y.over || y.abandoned }), x)
	var suspect func()
	suspect = func() {
		if !via.gone {
			via.suspect = true
			a.directory.Doubt(via.link)
			a.compareServers(via)
			x.silence = a.loop.After(compareLimit+suspectAfter, suspect)
		}
	}
	patience := reach.HeadStart
	if via.heard {
		patience = suspectAfter
	}
	x.failure, x.silence = nil, a.loop.After(patience, suspect)
}

// deliver passes on a response. One that stands for a transport error, such as a
// refused connection, waits until the other ways have been tried.
func (a *Agent) deliver(via *access, x *exchange, res *sip.Response, respond func(*sip.Response)) {
	pass := func() {
		x.over, x.failure, via.suspect = x.over || !res.IsProvisional(), nil, false
		respond(res)
	}
	if !sipstack.Unanswered(res) || res.StatusCode != sip.StatusServiceUnavailable {
		pass()
		return
	}
	a.directory.Doubt(via.link)
	if a.compareServers(via); via.comparing == nil {
		pass()
		return
	}
	x.failure = pass
}

// turnedAway changes the server if a response is a 503, and reports whether it did.
func (a *Agent) turnedAway(via *access, res *sip.Response) bool {
	if res.StatusCode != sip.StatusServiceUnavailable || sipstack.Unanswered(res) {
		return false
	}
	others := slices.DeleteFunc(a.alternatives(via), func(w reach.Way) bool { return w.Stale || time.Since(a.directory.LeftAt(w)) < refusalMemory })
	if len(others) == 0 {
		return false
	}
	a.directory.Refused(via.way)
	a.changeServer(via, others[0], sipstack.RefusalOf(res).Error())
	return true
}

func (a *Agent) options(via *access) *sip.Request {
	d := a.newDialog(via, "sip:"+via.way.Server.Addr.String())
	d.Routes = nil
	req := d.Request(sip.OPTIONS)
	header.Add(req, "Supported", probe.PathTag)
	return req
}

// compareServers races an access's way against the others.
func (a *Agent) compareServers(acc *access) {
	a.race(acc, append([]reach.Way{acc.way}, a.others(acc)...), "no answer")
}

// race changes to the best of some ways that answers, unless a race is under way.
func (a *Agent) race(acc *access, ways []reach.Way, why string) {
	if acc.comparing != nil || len(ways) < 2 {
		return
	}
	pace := reach.FirstContact
	if acc.heard {
		pace = stagger.Pace{Grace: headStart}
	}
	local, over := acc.flow.Local, false
	ctx, cancel := context.WithTimeout(a.ctx, compareLimit)
	acc.comparing = func() {
		over, acc.comparing = true, nil
		cancel()
	}
	a.workers.Go(func() {
		i, _, err := stagger.Race(ctx, len(ways), pace, func(ctx context.Context, i int) (none struct{}, _ error) {
			if ways[i].Source.Is4() != local.Addr().Is4() {
				return none, reach.Ping(ctx, a.World, a.file, ways[i])
			}
			return none, reach.Ask(ctx, a.stack, ways[i], ways[i].Flow(local, a.identity.Host))
		})
		a.loop.Post(func() {
			if over {
				return
			}
			if acc.comparing(); err == nil {
				a.take(acc, ways[i], ways[0], why)
			}
			acc.deliverFailures()
		})
	})
}

// take acts on the winner of a race that another way may have led.
func (a *Agent) take(acc *access, winner, leader reach.Way, why string) {
	if !winner.Same(acc.way) {
		leader = acc.way
	}
	if !winner.Same(leader) {
		a.directory.Prefer(winner, leader)
	}
	switch a.link(acc.link).silent = false; {
	case winner.Same(acc.way):
	case winner.Source.Is4() == acc.addr().Is4():
		a.changeServer(acc, winner, why)
	default:
		a.Log.Warn("changing address", "link", acc.link, "from", acc.addr(), "to", winner.Source, "reason", why)
		acc.outrun = true
		a.nudge()
	}
}

func (f *failover) deliverFailures() {
	for _, x := range slices.Clone(f.exchanges) {
		if x.failure != nil && !x.abandoned {
			x.failure()
		}
	}
}

// watchServers keeps asking the servers that calls depend on. Behind a NAT the
// call's next owner cannot reach us until we have noticed. A server that has moved
// but still answers is left only between calls, which its successor may not know.
func (a *Agent) watchServers() {
	for _, acc := range a.accesses {
		a.connectIfNarrow(acc)
		if acc.moved && len(a.calls) == 0 && acc.comparing == nil {
			acc.moved = false
			a.race(acc, append(a.others(acc), acc.way), "its address has changed")
		}
		if acc.check.Running() || len(a.calls) == 0 || !acc.hasChoice() {
			continue
		}
		// Silence sees to the other IP version, so that a plain dual-stack link is not polled.
		if acc.way.Name == "" && !slices.ContainsFunc(a.others(acc), func(w reach.Way) bool { return w.Source.Is4() == acc.addr().Is4() }) {
			continue
		}
		acc.check = a.loop.After(serverCheck, func() {
			acc.checked.abandon()
			acc.checked = a.send(acc, func() *sip.Request { return a.options(acc) }, func(*sip.Response) {})
		})
	}
}

func (f *failover) stop() {
	if f.check.Stop(); f.comparing != nil {
		f.comparing()
	}
	f.checked.abandon()
}

// changeServer sends by another way what the last has not answered, and
// registers there. Media is not touched.
func (a *Agent) changeServer(acc *access, to reach.Way, why string) {
	a.Log.Warn("changing server", "from", acc.way, "to", to, "reason", why)
	acc.stop()
	acc.way, acc.flow, acc.routes, acc.changed, acc.moved = to, to.Flow(acc.flow.Local, a.identity.Host), nil, true, false
	pending := slices.Clone(acc.exchanges)
	for _, c := range slices.Clone(a.calls) {
		c.inviteAgain(acc)
	}
	for _, x := range pending {
		if !x.over && !x.abandoned {
			x.again()
		}
	}
	if a.reg.via != acc {
		a.followServer(acc)
	} else if a.reg.pending == nil {
		a.register(acc, func(error) {})
	}
}

// inviteAgain replaces an INVITE that the last server may or may not have acted on.
func (c *call) inviteAgain(acc *access) {
	t := c.attempt
	if t == nil || t.via != acc {
		return
	}
	switch c.state {
	case dialing:
		c.replaceFirst(acc)
	case established:
		c.giveUpTransfer()
	}
}

// followServer has the calls on an access transferred through its new server, so
// that their requests find the way back.
func (a *Agent) followServer(acc *access) {
	if !acc.changed || !a.file.Register { // a fixed host is no subscriber, and can be reached anyway
		return
	}
	acc.changed = false
	for _, c := range a.calls {
		for _, s := range c.streams {
			s.reroute = s.reroute || s.on != nil && s.on.via == acc && (s.on.Flow.Remote != acc.flow.Remote || s.on.Flow.Transport != acc.flow.Transport)
		}
	}
}
