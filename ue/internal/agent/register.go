package agent

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/auth"
	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sipstack"
)

const (
	// registerFor is short so that each refresh, at half of it, brings a nonce
	// that is still good when a handover needs one.
	registerFor = auth.NonceLife
	// registerRetry is the pause after a failure; up to as much again is added,
	// so that devices do not come back in step.
	registerRetry = 2 * time.Second
)

// registration is the one binding that the agent keeps. Each REGISTER has the
// same Call-ID and instance id, so a new address replaces the old (RFC 5626).
type registration struct {
	dialog  *dialog.Dialog
	via     *access
	pending *exchange
	done    func(error)
	expires time.Time
	refresh *loop.Timer
	ever    bool
}

func (r *registration) valid() bool { return time.Now().Before(r.expires) }

// drop gives up the request in progress.
func (r *registration) drop(why error) {
	r.pending.abandon()
	r.refresh.Stop()
	r.finish(why)
}

func (r *registration) finish(err error) {
	done := r.done
	if r.pending, r.done = nil, nil; done != nil {
		done(err)
	}
}

// register registers the address of an access, and keeps it registered.
func (a *Agent) register(via *access, done func(error)) {
	if !a.file.Register {
		done(nil)
		return
	}
	a.sendRegister(via, registerFor, done)
}

func (a *Agent) deregister(done func(error)) {
	if a.current == nil || !a.reg.valid() {
		done(nil)
		return
	}
	a.sendRegister(a.current, 0, done)
}

func (a *Agent) sendRegister(via *access, life time.Duration, done func(error)) {
	r := &a.reg
	r.drop(errors.New("a later registration took its place"))
	if r.dialog == nil {
		r.dialog = a.newDialog(via, a.file.Identity)
		r.dialog.Target, r.dialog.Routes = "sip:"+a.domain(), nil
	}
	var contact header.Address
	if r.via != via || a.problem != nil {
		a.auth.Restart()
	}
	r.via, r.done = via, done
	r.pending = a.send(via, func() *sip.Request {
		contact = a.contact(via) // the access may have changed its transport since the last try
		contact.Params = contact.Params.With("+sip.instance", a.instance)
		req := r.dialog.Request(sip.REGISTER)
		header.Add(req, "Contact", contact.String())
		header.Add(req, "Expires", strconv.Itoa(int(life.Seconds())))
		header.Add(req, "Supported", "path, "+probe.PathTag)
		return req
	}, func(res *sip.Response) {
		if !res.IsProvisional() {
			r.finish(a.registered(via, contact.URI, life, res))
		}
	})
}

func (a *Agent) registered(via *access, contact string, asked time.Duration, res *sip.Response) error {
	r := &a.reg
	if asked == 0 {
		r.expires = time.Time{}
		return nil
	}
	again := func() { a.register(via, func(error) {}) }
	if minimum, err := strconv.Atoi(header.Get(res, "Min-Expires")); err == nil && time.Duration(minimum)*time.Second > asked {
		done := r.done
		r.done = nil
		a.loop.Post(func() { a.sendRegister(via, time.Duration(minimum)*time.Second, done) })
		return nil
	}
	if err := a.refusal(res); err != nil {
		a.problem = fmt.Errorf("register at %v: %w", via.flow.Remote, err)
		a.Log.Warn("not registered", "error", a.problem)
		if !r.ever && res.StatusCode == sip.StatusForbidden && len(a.refused) == 0 {
			a.refused <- a.problem
		}
		r.refresh = a.loop.After(registerRetry+a.World.Jitter(registerRetry), again)
		return a.problem
	}
	life := granted(res, contact, asked)
	a.directory.Registered(via.way)
	via.follow(header.List(res, "Service-Route"))
	a.followServer(via)
	if a.problem != nil || !r.valid() {
		a.confirmCalls(via)
	}
	r.expires, r.ever, a.problem = time.Now().Add(life), true, nil
	r.refresh = a.loop.After(max(life/2, time.Second), again)
	return nil
}

// refusal says why a final response leaves us unregistered, if it does.
func (a *Agent) refusal(res *sip.Response) error {
	switch {
	case a.auth.Err() != nil:
		return fmt.Errorf("%w; check ims.k and the operator's key", a.auth.Err())
	case res.StatusCode == sip.StatusUnauthorized:
		return fmt.Errorf("%w; it takes none of the credentials in the configuration", sipstack.RefusalOf(res))
	case !res.IsSuccess():
		return sipstack.RefusalOf(res)
	}
	return nil
}

// granted reads for how long the registrar took our contact (RFC 3261 10.2.4).
func granted(res *sip.Response, uri string, asked time.Duration) time.Duration {
	value := header.Get(res, "Expires")
	for _, field := range header.List(res, "Contact") {
		if contact, err := header.ParseAddress(field); err == nil && strings.EqualFold(contact.URI, uri) && contact.Params.Has("expires") {
			value = contact.Params.Get("expires")
		}
	}
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	return asked
}

// instanceID is the same after a restart, which thus replaces a crashed agent's
// binding. It is a name-based UUID (RFC 9562 5.8), and gives nothing away.
func (a *Agent) instanceID() string {
	machine, _ := os.ReadFile("/etc/machine-id") // the host's name will do without it
	name, _ := os.Hostname()
	id := sha256.Sum256(fmt.Append(machine, name, a.file.Identity, a.file.Control))
	id[6], id[8] = id[6]&0x0f|0x80, id[8]&0x3f|0x80
	return fmt.Sprintf(`"<urn:uuid:%x-%x-%x-%x-%x>"`, id[:4], id[4:6], id[6:8], id[8:10], id[10:16])
}
