package agent

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/ue/internal/control"
)

// keepAliveInterval leaves time for three retransmissions within the 20 s after which
// some NATs and firewalls forget a flow.
const keepAliveInterval = 15 * time.Second

// keepAlive holds the server's way to an access open, and notices when a NAT gives it
// another address (RFC 5626 4.4). Many count only packets from inside, so the server
// cannot do this for us.
type keepAlive struct {
	// registered is the address from which the server saw our last REGISTER come.
	registered netip.AddrPort
	due        *loop.Timer
	asking     *exchange
	// patience runs while a keep-alive on a connection awaits its answer.
	patience *loop.Timer
}

func (k *keepAlive) stop() {
	k.due.Stop()
	k.patience.Stop()
	k.asking.abandon()
}

// keepFlowsOpen runs after every event.
func (a *Agent) keepFlowsOpen() {
	acc := a.reg.via
	switch {
	case acc == nil:
	case acc != a.current || !a.mayBeForgotten(acc):
		acc.keepAlive.due.Stop()
	case !acc.keepAlive.due.Running():
		acc.keepAlive.due = a.loop.After(keepAliveInterval, func() { a.checkFlow(acc) })
	}
}

// mayBeForgotten reports whether an access needs keep-alives. Where its path cannot be
// checked, a NAT shows in Via and a firewall not at all; an idle agent assumes one.
func (a *Agent) mayBeForgotten(acc *access) bool {
	if acc.passage.monitor != nil {
		return !acc.passage.path.Open()
	}
	seen := acc.keepAlive.registered
	return len(a.calls) == 0 || seen.IsValid() && seen.Addr() != acc.addr()
}

// checkFlow sends a keep-alive now. heardOn sees to what its response shows.
func (a *Agent) checkFlow(acc *access) {
	k := &acc.keepAlive
	if acc.gone || acc != a.reg.via || k.patience.Running() {
		return
	}
	k.stop()
	k.asking = a.send(acc, func() *sip.Request { return a.options(acc) }, func(*sip.Response) { k.patience.Stop() })
	if flow := acc.flow; flow.Transport != sipstack.UDP {
		// A NAT that has forgotten a connection may drop its packets without a word.
		k.patience = a.loop.After(answerLimit, func() {
			if a.stack.Disconnect(flow); acc.flow == flow && acc == a.reg.via {
				k.asking.abandon()
				a.register(acc, func(error) {})
				a.repeatByes(acc)
			}
		})
	}
}

// repeatByes sends again what would end calls. Nothing else repeats a request that
// went with a connection, and the server would keep the call.
func (a *Agent) repeatByes(acc *access) {
	for _, c := range a.calls {
		for _, l := range c.legs {
			if l.via == acc && l.bye != nil && !l.bye.over && !l.bye.abandoned {
				l.bye.again()
			}
		}
	}
}

// heardOn takes in what any response shows of an access.
func (a *Agent) heardOn(acc *access, res *sip.Response) {
	if sipstack.Unanswered(res) {
		return
	}
	acc.heard = true
	a.learnHome(acc, res)
	k, seen := &acc.keepAlive, seenFrom(res)
	switch moved := k.registered.IsValid() && seen.IsValid() && seen != k.registered && !acc.changed; {
	case res.CSeq().MethodName == sip.REGISTER && res.IsSuccess():
		if k.registered = seen; moved {
			a.Log.Info("the server sees us at a new address", "link", acc.link, "address", seen)
			a.rerouteCalls(acc)
		}
	case moved && acc == a.reg.via && a.reg.pending == nil && acc.flow.Remote.String() == res.Source():
		a.register(acc, func(error) {})
	}
}

// rerouteCalls has the calls on an access transferred, so that their requests find it again. An
// INVITE under way, or its answer, may have gone with the old flow, and is made anew.
func (a *Agent) rerouteCalls(acc *access) {
	for _, c := range slices.Clone(a.calls) {
		c.inviteAgain(acc)
		for _, s := range c.streams {
			s.reroute = s.reroute || s.on != nil && s.on.via == acc && c.route != control.Unanchored
		}
	}
}

// seenFrom returns the source of a request as its response tells it (RFC 3581).
func seenFrom(res *sip.Response) netip.AddrPort {
	via, _ := header.TopVia(res) // the stack has checked it
	addr, err := netip.ParseAddr(strings.Trim(via.Params.Get("received"), "[]"))
	port, noPort := strconv.ParseUint(via.Params.Get("rport"), 10, 16)
	if err != nil || noPort != nil {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(addr, uint16(port))
}
