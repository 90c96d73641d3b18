// Package dispatch decides about each request that starts outside a dialog: who
// sent it, whether it may pass, and where it goes.
package dispatch

import (
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/as/internal/cluster"
	"github.com/trimplus/trimplus/as/internal/mapping"
	"github.com/trimplus/trimplus/as/internal/paths"
	"github.com/trimplus/trimplus/as/internal/registrar"
	"github.com/trimplus/trimplus/as/internal/settings"
	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/auth"
	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/internal/sipstack"
)

const allow = "INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, MESSAGE, UPDATE, PRACK, INFO, REFER, SUBSCRIBE, NOTIFY, PUBLISH"

// Dispatcher is the front door. It is safe for concurrent use.
type Dispatcher struct {
	// Stack and Calls refer back to the Dispatcher, and so are set after New.
	Stack *sipstack.Stack
	Calls *call.Table
	Node  *cluster.Node
	Paths *paths.Guide

	policy     atomic.Pointer[policy]
	log        *slog.Logger
	auth       *auth.Server
	registrar  *registrar.Registrar
	mappings   *mapping.Table
	listeners  []sipstack.Endpoint
	advertised *advertise.Map
	dns        *net.Resolver
	lookups    chan struct{}

	throttled, denied atomic.Uint64
	closing           atomic.Bool
}

// New returns the dispatcher for a configuration.
func New(file *settings.File, log *slog.Logger, node *cluster.Node, advertised *advertise.Map) *Dispatcher {
	d := &Dispatcher{
		Node:       node,
		log:        log,
		auth:       auth.NewServer(file.Domain, file.SIP.Digest),
		listeners:  file.Listeners(),
		advertised: advertised,
		dns:        resolver(file.SIP.DNS),
		lookups:    make(chan struct{}, maxLookups),
	}
	d.Configure(file)
	d.registrar, d.mappings = registrar.New(file.Limits.Contacts, d.keepAlive), mapping.New(node.Secret(), d.keepAlive, d.keepMappings)
	return d
}

// Handle takes every request from the stack.
func (d *Dispatcher) Handle(in *sipstack.Incoming) {
	if in.Method == sip.ACK || in.To.Tag() != "" && in.Method != sip.REGISTER {
		if in.To.Tag() != "" && (slices.Contains(vital, in.Method) || d.within(d.inForce().requests, in)) {
			d.disbelieve(&in.Request.MessageData, in.Flow)
			d.seek(in, question{Kind: inDialog})
		}
		return
	}
	d.redeem(in, d.handleFirst)
}

// handleFirst takes a request outside a dialog.
func (d *Dispatcher) handleFirst(in *sipstack.Incoming) {
	trusted := d.trusts(in.Flow)
	uri, _ := header.ParseURI(in.URI) // the stack has checked it
	service := uri.User == handover.ServiceUser && d.local(uri)
	switch {
	case in.Method == sip.REGISTER && trusted:
		d.thirdPartyRegister(in)
	case in.Method == sip.REGISTER:
		if d.within(d.inForce().moves, in) && !d.crossRegister(in, uri) {
			d.register(in, uri)
		}
	case in.Method == sip.OPTIONS && (service || uri.User == "" && d.local(uri)):
		if d.within(d.inForce().requests, in) {
			d.options(in)
		}
	case d.passThrough(in, uri):
	case !trusted && d.Calls.Looped(in):
		refuse(in, sip.StatusLoopDetected, "this request came from here")
	default:
		d.admit(in, uri, trusted, service)
	}
}

// options says 503 while the server drains, which takes it out of a load balancer.
func (d *Dispatcher) options(in *sipstack.Incoming) {
	code, fields := sip.StatusOK, []sip.Header{
		sip.NewHeader("Allow", allow), sip.NewHeader("Supported", "replaces, tdialog, path"),
		sip.NewHeader("Accept", "application/sdp, "+handover.NoticeType),
	}
	if d.closing.Load() {
		code = sip.StatusServiceUnavailable
	}
	if d.Node.Shared() {
		fields = append(fields, sip.NewHeader(cluster.NameField, d.Node.Name()))
	}
	in.Refuse(code, append(fields, d.Paths.Fields(in)...)...)
}

// vital is the requests in a dialog that no rate limits: they complete, move or
// end a call.
var vital = []sip.RequestMethod{sip.ACK, sip.BYE, sip.PRACK, sip.INVITE, sip.UPDATE}

// within takes a request from its source's allowance, or refuses it.
func (d *Dispatcher) within(allowance *limit.Keyed[netip.Prefix], in *sipstack.Incoming) bool {
	if allowance.Allow(limit.Source(d.source(in)), time.Now()) || d.trusts(in.Flow) {
		return true
	}
	d.overloaded(in, "too many requests from your address")
	return false
}

// roomFor reports whether a new call may start, and refuses it if not.
func (d *Dispatcher) roomFor(in *sipstack.Incoming) bool {
	switch {
	case d.closing.Load():
		d.overloaded(in, "shutting down")
	case d.Calls.Behind() || d.Stack.Behind(in.Flow):
		d.overloaded(in, "overloaded")
	default:
		return d.within(d.inForce().requests, in)
	}
	return false
}

func (d *Dispatcher) admit(in *sipstack.Incoming, uri header.URI, trusted, service bool) {
	// Overload must not stop handovers, which free as much as they take. It stops
	// the rest before any work is spent on a challenge.
	_, refers := dialog.ReferenceIn(in.Request)
	moving := service || refers
	if moving && !d.within(d.inForce().moves, in) || !moving && !d.roomFor(in) {
		return
	}
	plan := call.Plan{Trusted: trusted}
	if trusted {
		plan.Subscribers = d.served(in, uri, service)
	} else if sender, ok := d.identify(in); ok {
		plan.Subscribers[call.Caller] = sender
	} else {
		return
	}
	if refers && (!service || in.Method != sip.MESSAGE) {
		d.seek(in, question{Kind: referring, Subscribers: plan.Subscribers})
	} else {
		d.act(in, plan)
	}
}

// act serves a request whose sender is known, on the node that has the dialog
// that it names, if any has.
func (d *Dispatcher) act(in *sipstack.Incoming, plan call.Plan) {
	uri, _ := header.ParseURI(in.URI) // the stack has checked it
	ref, refers := dialog.ReferenceIn(in.Request)
	sender, service := plan.Subscribers[call.Caller], uri.User == handover.ServiceUser && d.local(uri)
	moving := service || refers
	if refers && in.Method == sip.INVITE && d.Calls.Transfer(in, ref, sender, plan.Trusted) {
		return
	}
	// Whoever is referred to our Contact means the party behind it (RFC 5589 7.3).
	if peer, ok := d.Calls.Beyond(ref.ID); ok && service && in.Method != sip.MESSAGE {
		in.URI, service = peer, false
		uri, _ = header.ParseURI(peer) // route refuses what is left of a bad one
	}
	switch {
	case service && in.Method == sip.MESSAGE:
		d.notice(in, sender)
	case service:
		refuse(in, sip.StatusForbidden, "the service takes only the notices and transfers of mobility subscribers")
	case call.Hops(in) <= 0:
		refuse(in, sip.StatusTooManyHops, "Max-Forwards is used up")
	case moving && !d.roomFor(in):
	case !d.inForce().newCalls.Allow():
		d.overloaded(in, "too many new calls")
	case plan.Trusted:
		d.backToCore(in, plan)
	default:
		d.route(in, uri, plan)
	}
}

// notice starts in-home buffering, and answers once it is in force.
func (d *Dispatcher) notice(in *sipstack.Incoming, sender *call.Subscriber) {
	if sender == nil || !sender.Mobility {
		refuse(in, sip.StatusForbidden, "only a mobility subscriber can announce a handover")
		return
	}
	if kind, _ := header.Cut(header.Get(in.Request, "Content-Type")); !strings.EqualFold(kind, handover.NoticeType) {
		in.Reply(sip.StatusUnsupportedMediaType, sip.NewHeader("Accept", handover.NoticeType))
		return
	}
	n, err := handover.ParseNotice(in.Request.Body())
	if err != nil {
		in.Reply(sip.StatusBadRequest, header.Warning(err.Error()))
		return
	}
	d.Calls.Noticed()
	d.hold(in, sender, n.Address)
}

// local reports whether a URI names this server, by domain or by address.
func (d *Dispatcher) local(u header.URI) bool {
	addr, _ := u.Addr()
	file, host := d.File(), strings.TrimSuffix(u.Host, ".")
	named := file.AdvertisesName(host)
	return host == file.Domain || file.Cluster.Names(host) || d.Node.PeerAt(addr, u.Port) || slices.ContainsFunc(d.listeners, func(e sipstack.Endpoint) bool {
		return (named || e.Addr.Addr() == addr || d.advertised.Public(e.Addr.Addr()) == addr) && (u.Port == 0 || u.Port == e.Addr.Port())
	})
}

func (d *Dispatcher) overloaded(in *sipstack.Incoming, why string) {
	d.throttled.Add(1)
	refuse(in, sip.StatusServiceUnavailable, why)
}

func refuse(in *sipstack.Incoming, code int, why string) {
	in.Refuse(code, (&sipstack.Refusal{Code: code, Reason: why}).Fields()...)
}

// Drain refuses new calls from now on.
func (d *Dispatcher) Drain() { d.closing.Store(true) }

// Stats counts registrations, and requests that were turned away.
type Stats struct {
	Registrations int    `json:"registrations"`
	Throttled     uint64 `json:"requests_throttled"`
	Denied        uint64 `json:"credentials_refused"`
	// Carriers are the connections that take tunnels in place of UDP.
	Carriers carrier.Stats `json:"carriers"`
}

// Stats reports on the dispatcher.
func (d *Dispatcher) Stats() Stats {
	return Stats{d.registrar.Count(time.Now()) + d.mappings.Count(), d.throttled.Load(), d.denied.Load(), d.Paths.Stats()}
}
