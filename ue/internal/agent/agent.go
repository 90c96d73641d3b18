// Package agent is the paper's handover manager and IMS stack.
//
// One event loop owns all state. As in the AS, events only record facts, such
// as which link each stream should be on. After each one, settle sends whatever
// signalling is missing and makes the translator match.
package agent

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/auth"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/netmon"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/mediapath"
	"github.com/trimplus/trimplus/ue/internal/reach"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

const (
	// farewell bounds the time that Close spends on BYEs and deregistration.
	farewell = 2 * time.Second
	// maxChallenges bounds how often one request is sent again with credentials.
	maxChallenges = 3
	allow         = "INVITE, ACK, CANCEL, BYE, UPDATE, OPTIONS"
)

// Host is the machine under an agent.
type Host struct {
	Log        *slog.Logger
	Translator translator.Ix
	World      world.World
	Links      netmon.Links
	// Permits reports whether a local "udp" or "tcp" socket is a permitted user's.
	// It is nil in a simulation.
	Permits func(protocol string, socket netip.AddrPort) bool
	// Rest, if set, is called when there has been no call for a moment.
	Rest func()
}

// Agent is one device.
type Agent struct {
	Host
	file     *settings.File
	identity header.URI
	instance string
	stack    *sipstack.Stack
	loop     loop.Loop
	refused  chan error

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	mover   mover
	nudged  chan struct{}

	directory *reach.Directory
	switches  *reach.Switches

	// The rest belongs to the loop.
	auth     auth.Client
	current  *access // where new calls go; nil between links
	accesses []*access
	links    []*link        // the preferred first
	chosen   string         // the link that the user asked for, until it fails
	last     string         // the link of the last current access
	lost     control.Reason // why that went, if it did
	home     mediapath.Home // as the last server has described it
	history  []control.Record
	desk     desk
	moving   bool
	problem  error
	reg      registration
	calls    []*call
	watchers []func() (done bool)
}

// New returns an agent that does nothing until Start.
func New(file *settings.File, host Host) *Agent {
	a := &Agent{Host: host, file: file, refused: make(chan error, 1), nudged: make(chan struct{}, 1)}
	a.identity, _ = header.ParseURI(file.Identity) // the file has been validated
	a.instance = a.instanceID()
	a.auth = file.Credentials()
	a.ctx, a.stop = context.WithCancel(context.Background())
	a.loop.Settle = a.settle
	a.stack = sipstack.New(sipstack.Options{World: host.World, Log: host.Log, MaxConnections: 64, TLS: file.TLS(), Handle: a.handle})
	a.directory, a.switches = reach.New(file, host.Links, host.Log), reach.NewSwitches(host.Links)
	if device, ok := host.Translator.(claimWatcher); ok {
		device.WatchClaims(func(c translator.Claim) { a.loop.Post(func() { a.claimAnswered(c) }) })
	}
	if file.Phone.Port != 0 {
		a.desk.local = netip.AddrPortFrom(file.Stable.Own(settings.IPv4), file.Phone.Port)
	}
	return a
}

// Start attaches to the best usable link, and follows the links from then on.
func (a *Agent) Start() error {
	if err := a.openDesk(); err != nil {
		return err
	}
	a.survey()
	a.workers.Go(a.watchLinks)
	a.workers.Go(a.watchSilence)
	a.workers.Go(a.stayAttached)
	if a.Rest != nil {
		a.workers.Go(a.rest)
	}
	return nil
}

// Refused delivers the error of a first registration that can never succeed.
func (a *Agent) Refused() <-chan error { return a.refused }

// Close ends all calls and the registration, and switches on the links that the
// agent has switched off.
func (a *Agent) Close() {
	a.stop()
	a.mover.take(func() {}, true)
	ctx, cancel := context.WithTimeout(context.Background(), farewell)
	defer cancel()
	_, _ = a.Hangup(ctx, "") // the far ends find out by themselves otherwise
	_ = a.await(ctx, a.deregister)
	a.do(func() {
		for _, c := range slices.Clone(a.calls) {
			c.remove(context.Canceled)
		}
		for _, acc := range slices.Clone(a.accesses) {
			a.retire(acc)
		}
		for _, l := range a.links {
			l.probation.Stop()
		}
	})
	a.stack.Close()
	a.workers.Wait()
	a.directory.Close()
	a.restoreLinks("the agent stops")
}

// settle runs after every event.
func (a *Agent) settle() {
	for _, c := range slices.Clone(a.calls) {
		c.settle()
	}
	a.retireUnused()
	a.watchServers()
	a.keepFlowsOpen()
	a.scoutLinks()
	a.watchers = slices.DeleteFunc(a.watchers, func(done func() bool) bool { return done() })
}

// do runs f on the loop, and returns once its effects are in force.
func (a *Agent) do(f func()) {
	_ = a.until(context.Background(), f, func() bool { return true }) // only a context can fail it
}

// await runs start on the loop, and waits until it calls done.
func (a *Agent) await(ctx context.Context, start func(done func(error))) error {
	_, err := loop.Ask(ctx, &a.loop, func(reply func(struct{}, error)) {
		start(func(err error) { reply(struct{}{}, err) })
	})
	return err
}

// until runs f on the loop, and waits until an event leaves holds true.
func (a *Agent) until(ctx context.Context, f func(), holds func() bool) error {
	return a.await(ctx, func(done func(error)) {
		f()
		a.watchers = append(a.watchers, func() bool {
			if ctx.Err() != nil {
				return true
			}
			ok := holds()
			if ok {
				done(nil)
			}
			return ok
		})
	})
}

// handle queues a request. It runs on the goroutine of the request's socket, so
// that asking the kernel about a local sender delays nobody else.
func (a *Agent) handle(in *sipstack.Incoming) {
	receive := a.receive
	if in.Flow.Local == a.desk.local {
		if receive = a.receiveLocal; !a.permits(in.Flow) {
			in.Refuse(sip.StatusForbidden, header.Warning("only the agent's users may call, from "+a.desk.local.Addr().String()))
			return
		}
	}
	if !a.loop.Offer(func() { receive(in) }) {
		in.Refuse(sip.StatusServiceUnavailable, sipstack.RetryAfter(1))
	}
}

// receive takes the network's requests. Only the servers may speak to the agent:
// they are what vouches for a caller.
func (a *Agent) receive(in *sipstack.Incoming) {
	i := slices.IndexFunc(a.accesses, func(acc *access) bool { return acc.flow.Local == in.Flow.Local })
	switch source := in.Flow.Remote.Addr(); {
	case i < 0 || source != a.accesses[i].flow.Remote.Addr() && !a.directory.IsServer(a.accesses[i].link, source):
		in.Refuse(sip.StatusForbidden)
	case in.To.Tag() != "":
		a.receiveInDialog(in)
	case in.Method == sip.INVITE:
		a.receiveCall(in, a.accesses[i])
	default:
		replyOther(in)
	}
}

func (a *Agent) receiveInDialog(in *sipstack.Incoming) {
	for _, c := range a.calls {
		for _, l := range c.legs {
			if l.ID == dialog.IDOf(in) && !l.closed {
				c.receive(l, in)
				return
			}
		}
	}
	in.Refuse(sip.StatusCallTransactionDoesNotExists)
}

func replyOther(in *sipstack.Incoming) {
	code := sip.StatusMethodNotAllowed
	if in.Method == sip.OPTIONS {
		code = sip.StatusOK
	}
	in.Reply(code, sip.NewHeader("Allow", allow))
}

// exchange is a request of ours, across the challenges that it meets.
type exchange struct {
	out       *sipstack.Outgoing
	abandoned bool
	// over says that it has had its final response, and silence runs until any.
	over    bool
	silence *loop.Timer
	// again sends it anew, to the access's present server.
	again func()
	// failure delivers a transport error that is held back while other ways are tried.
	failure func()
}

func (x *exchange) abandon() {
	if x != nil {
		x.abandoned = true
		x.silence.Stop()
		x.out.Abandon()
	}
}

// send sends what build makes, and again if it is challenged. respond runs on
// the loop with every other response.
func (a *Agent) send(via *access, build func() *sip.Request, respond func(*sip.Response)) *exchange {
	x := new(exchange)
	var try func(challenges int)
	try = func(challenges int) {
		req := build()
		if req.Method != sip.BYE || challenges > 0 {
			a.auth.Sign(req)
		}
		var out *sipstack.Outgoing
		out = a.stack.Request(req, via.flow, func(res *sip.Response) {
			a.loop.Post(func() {
				if x.abandoned || x.out != out {
					return
				}
				a.heardOn(via, res)
				switch x.silence.Stop(); {
				case a.auth.Learn(res) && challenges < maxChallenges:
					try(challenges + 1)
				case !a.turnedAway(via, res):
					a.deliver(via, x, res, respond)
				}
			})
		})
		x.out = out
		a.track(via, x)
	}
	x.again = func() {
		x.silence.Stop()
		x.out.Abandon()
		try(0)
	}
	try(0)
	return x
}

// newDialog starts a dialog, or a lone request, towards a URI.
func (a *Agent) newDialog(via *access, to string) *dialog.Dialog {
	return dialog.Start(header.Address{URI: a.file.Identity}, header.Address{URI: to}, to, via.routes, via.flow)
}

// service is the public identity of the TRIM+ service in our home domain.
func (a *Agent) service() string {
	return header.URI{User: handover.ServiceUser, Host: a.identity.Host}.Identity()
}

// domain is our home domain, as a URI writes it.
func (a *Agent) domain() string {
	_, domain, _ := strings.Cut(a.service(), "@")
	return domain
}

func (a *Agent) contact(on *access) header.Address {
	return header.Address{URI: on.flow.URI(a.identity.User), Params: header.Params{handover.FeatureTag}}
}
