package dispatch

import (
	"cmp"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/as/internal/registrar"
	"github.com/trimplus/trimplus/internal/auth"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sipstack"
)

type account struct {
	call.Subscriber
	password config.Secret
}

// account returns the subscriber whom a URI names, or nil.
func (d *Dispatcher) account(u header.URI) *account {
	if a := d.find(u.Identity()); a != nil || !d.local(u) {
		return a
	}
	return cmp.Or(d.named(u.User), d.find("tel:"+u.User))
}

func (d *Dispatcher) named(user string) *account {
	return d.find("sip:" + user + "@" + d.File().Domain)
}

func (d *Dispatcher) find(identity string) *account {
	file := d.File()
	s := file.Find(identity)
	if s == nil {
		return nil
	}
	return &account{password: s.Password, Subscriber: call.Subscriber{
		FollowProbes: s.FollowProbes, History: s.History,
		Name: s.User, Mobility: s.Mobility, Weight: s.BufferWeight, Optimize: cmp.Or(s.Optimize, file.Optimize.When),
	}}
}

// identify returns the subscriber who sent a request, or nil for a stranger.
// Whoever claims to be from here must prove it; ok is false until she has.
func (d *Dispatcher) identify(in *sipstack.Incoming) (sender *call.Subscriber, ok bool) {
	from, _ := header.ParseURI(in.From.URI) // what cannot be read is nobody's
	a := d.account(from)
	if a == nil && !d.local(from) {
		return nil, true
	}
	if !d.challenge(in, from.User, a) {
		return nil, false
	}
	return &a.Subscriber, true
}

// challenge reports whether a request has the account's credentials, and answers
// it if not. A user who does not exist is treated like a wrong password.
func (d *Dispatcher) challenge(in *sipstack.Incoming, user string, a *account) bool {
	var password config.Secret
	if a != nil {
		user, password = a.Name, a.password
	}
	now, source, check := time.Now(), d.source(in), d.auth.Check
	if in.Redeemed {
		check = d.auth.CheckRedeemed
	}
	switch verdict := check(in.Request, source, user, password, now); verdict {
	case auth.Accepted:
		return true
	case auth.Wrong:
		d.denied.Add(1)
		d.log.Warn("wrong credentials", "user", user[:min(len(user), 64)], "from", source)
		refuse(in, sip.StatusForbidden, "wrong user or password")
	case auth.Throttled:
		d.overloaded(in, "too many wrong passwords from your address")
	default:
		code, fields := d.auth.Challenge(in.Request, verdict == auth.Stale, now)
		in.Refuse(code, fields...)
	}
	return false
}

// Verify implements call.Authenticator.
func (d *Dispatcher) Verify(in *sipstack.Incoming, s *call.Subscriber) bool {
	return in.Vouched || d.trusts(in.Flow) || d.challenge(in, s.Name, d.named(s.Name))
}

// Ours implements call.Authenticator.
func (d *Dispatcher) Ours(h sip.Header) bool { return d.auth.Ours(h) }

func (d *Dispatcher) register(in *sipstack.Incoming, uri header.URI) {
	to, _ := header.ParseURI(in.To.URI)
	a := d.account(to)
	if !d.local(uri) || a == nil && !d.local(to) {
		refuse(in, sip.StatusForbidden, "this registrar serves only "+d.File().Domain)
		return
	}
	if !d.challenge(in, to.User, a) {
		return
	}
	now := time.Now()
	outcome, refusal := d.registrar.Register(a.Name, in, now)
	if refusal != nil {
		in.Reject(refusal)
		return
	}
	// Calls hear of the move before the device does, and so before its transfers.
	for _, b := range outcome.Moved {
		d.Calls.Relocated(&a.Subscriber, d.target(b))
	}
	for _, b := range outcome.Restarted {
		d.Calls.Restarted(&a.Subscriber, d.target(b[0]), d.target(b[1]))
	}
	for _, b := range outcome.Changed {
		d.registered(a.Name, b, now)
	}
	fields := append(outcome.Fields, d.Paths.Fields(in)...)
	d.keepBindings(a.Name, outcome.Changed, func() { in.Reply(sip.StatusOK, append(fields, d.auth.NextNonce(now))...) })
}

// registered tells a user's calls of a binding that is new or refreshed.
func (d *Dispatcher) registered(user string, b registrar.Binding, now time.Time) {
	if b.Expires.After(now) {
		d.Calls.Registered(&call.Subscriber{Name: user}, d.registration(b))
	}
}

// Registrations implements call.Registrar.
func (d *Dispatcher) Registrations(s *call.Subscriber) (all []call.Registration) {
	for _, b := range d.registrar.Lookup(s.Name, time.Now()) {
		all = append(all, d.registration(b))
	}
	return all
}

func (d *Dispatcher) registration(b registrar.Binding) call.Registration {
	return call.Registration{Target: d.target(b), CallID: b.CallID}
}
