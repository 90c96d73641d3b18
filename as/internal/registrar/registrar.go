// Package registrar keeps where subscribers' devices are (RFC 3261 10.3).
package registrar

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// Longest is the most that is granted, and what is given if nothing is asked.
const Longest = time.Hour

// Binding is one registered contact. It is stored, as JSON.
type Binding struct {
	// Device stays the same when the contact changes: its instance id (RFC 5626
	// 4.1), or failing that its URI.
	Device  string         `json:"device"`
	Contact header.Address `json:"contact"`
	Path    []string       `json:"path,omitempty"`
	Flow    sipstack.Flow  `json:"flow"`
	Expires time.Time      `json:"expires"`
	CallID  string         `json:"call_id"`
	Seq     uint32         `json:"cseq"`
	// DualStack says that the device takes media of both IP versions, as one that knows ANAT does.
	DualStack bool `json:"dual_stack,omitempty"`
	// Version orders what the nodes of a cluster say of one device.
	Version int64 `json:"-"`

	keepAlive *time.Timer // guarded by Registrar.mu
}

// Registrar holds the bindings of all users. It is safe for concurrent use.
type Registrar struct {
	maxContacts int
	keepAlive   func(Binding)

	mu    sync.Mutex
	users map[string][]Binding
	// removed keeps late news from bringing a device back.
	removed limit.Tombstones
}

// New returns a registrar that keeps at most maxContacts for a user. It calls
// keepAlive at intervals for each binding that a NAT would otherwise forget.
func New(maxContacts int, keepAlive func(Binding)) *Registrar {
	return &Registrar{maxContacts: maxContacts, keepAlive: keepAlive, users: make(map[string][]Binding)}
}

// Outcome is what a REGISTER has done.
type Outcome struct {
	// Fields are those of the 200.
	Fields []sip.Header
	// Moved has the bindings whose device has changed its contact. Changed has
	// all that are new, and those that are gone as expired.
	Moved, Changed []Binding
	// Restarted has the old and the new binding of each device that has changed its Call-ID.
	Restarted [][2]Binding
}

// Register applies an authenticated REGISTER, whole or not at all.
func (r *Registrar) Register(user string, in *sipstack.Incoming, now time.Time) (o Outcome, refusal *sipstack.Refusal) {
	r.mu.Lock()
	defer r.mu.Unlock()
	bindings := r.current(user, now)
	contacts := header.List(in.Request, "Contact")
	if slices.Contains(contacts, "*") {
		if len(contacts) > 1 || header.Get(in.Request, "Expires") != "0" {
			return Outcome{}, sipstack.Refusef(sip.StatusBadRequest, "Contact: * goes alone, with Expires: 0")
		}
		bindings, contacts = nil, nil
	}
	for _, field := range contacts {
		b, err := Read(field, in, now)
		if err != nil {
			return Outcome{}, sipstack.Refusef(sip.StatusBadRequest, "bad Contact: %v", err)
		}
		if i := slices.IndexFunc(bindings, b.replaces); i >= 0 {
			old := bindings[i]
			if old.CallID == b.CallID && old.Seq > b.Seq {
				return Outcome{}, sipstack.Refusef(sip.StatusInternalServerError, "CSeq is out of order")
			}
			if b.Expires.After(now) && old.CallID != b.CallID {
				o.Restarted = append(o.Restarted, [2]Binding{old, b})
			}
			if b.Expires.After(now) && b.movedFrom(old) {
				o.Moved = append(o.Moved, b)
			} else if old.Contact.URI != b.Contact.URI {
				continue // a device that has moved clears its old contact, not its new one
			}
			bindings = slices.Delete(bindings, i, i+1)
		}
		if b.Expires.After(now) {
			bindings = append(bindings, b)
		}
	}
	// A device with no instance id leaves a contact behind at each move. Refusing
	// the newest would lock it out, so the stalest goes.
	bindings = bindings[max(0, len(bindings)-r.maxContacts):]
	o.Fields, o.Changed = list(bindings, in, now), r.stamp(user, bindings, now)
	r.set(user, bindings)
	return o, nil
}

// stamp gives the new bindings their version, and returns them with those that are gone.
func (r *Registrar) stamp(user string, after []Binding, now time.Time) (changed []Binding) {
	before, version := r.current(user, now), now.UnixNano()
	for _, old := range before {
		version = max(version, old.Version+1) // another node's clock may be ahead
	}
	for _, b := range after {
		removed, _ := r.removed.Last(b.name(user))
		version = max(version, int64(removed)+1)
	}
	for i := range after {
		if after[i].Version == 0 {
			after[i].Version = version
			changed = append(changed, after[i])
		}
	}
	for _, old := range before {
		if !slices.ContainsFunc(after, func(b Binding) bool { return b.Device == old.Device }) {
			changed = append(changed, Binding{Device: old.Device, Version: version})
			r.bury(old.name(user), version, now)
		}
	}
	return changed
}

func (b Binding) name(user string) string { return user + "\n" + b.Device }

func (r *Registrar) bury(name string, version int64, now time.Time) {
	r.removed.Expire(now)
	r.removed.Bury(name, uint64(version), now)
}

// Merge takes in a change that the store or another node knows of, unless it is
// old news. It reports whether the device has a new contact.
func (r *Registrar) Merge(user string, b Binding, now time.Time) (moved bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.removed.Covers(b.name(user), uint64(b.Version)) {
		return false
	}
	bindings := r.current(user, now)
	if i := slices.IndexFunc(bindings, func(old Binding) bool { return old.Device == b.Device }); i >= 0 {
		if bindings[i].Version >= b.Version {
			return false
		}
		moved = b.Expires.After(now) && b.movedFrom(bindings[i])
		bindings = slices.Delete(bindings, i, i+1)
	}
	if b.Expires.After(now) {
		bindings = append(bindings, b)
	} else {
		r.bury(b.name(user), b.Version, now)
	}
	r.set(user, bindings)
	return moved
}

// Each calls f for every binding.
func (r *Registrar) Each(now time.Time, f func(user string, b Binding)) {
	r.mu.Lock()
	users := slices.Collect(maps.Keys(r.users))
	r.mu.Unlock()
	for _, user := range users {
		for _, b := range r.Lookup(user, now) {
			f(user, b)
		}
	}
}

// set needs r.mu held.
func (r *Registrar) set(user string, bindings []Binding) {
	for _, old := range r.users[user] {
		if old.keepAlive != nil && !slices.ContainsFunc(bindings, func(b Binding) bool { return b.keepAlive == old.keepAlive }) {
			old.keepAlive.Stop()
		}
	}
	for i, b := range bindings {
		if b.keepAlive == nil && b.Flow.Only && b.Flow.Transport == sipstack.UDP && len(b.Path) == 0 {
			bindings[i].keepAlive = r.keepOpen(user, b)
		}
	}
	if r.users[user] = bindings; len(bindings) == 0 {
		delete(r.users, user)
	}
}

// keepOpen starts a timer that runs for as long as its binding lasts.
func (r *Registrar) keepOpen(user string, b Binding) (timer *time.Timer) {
	return time.AfterFunc(sipstack.KeepAliveInterval, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if slices.ContainsFunc(r.current(user, time.Now()), func(x Binding) bool { return x.keepAlive == timer }) {
			r.keepAlive(b)
			timer.Reset(sipstack.KeepAliveInterval)
		}
	})
}

// Read returns the binding that one Contact of a REGISTER asks for.
func Read(field string, in *sipstack.Incoming, now time.Time) (Binding, error) {
	contact, err := header.ParseAddress(field)
	if err == nil {
		_, err = header.ParseURI(contact.URI)
	}
	life := Longest
	for _, asked := range []string{header.Get(in.Request, "Expires"), contact.Params.Get("expires")} {
		if seconds, err := strconv.ParseUint(asked, 10, 32); err == nil {
			life = min(time.Duration(seconds)*time.Second, Longest)
		}
	}
	device := contact.URI
	if instance := contact.Params.Get("+sip.instance"); instance != "" {
		device = strings.ToLower(instance) + contact.Params.Get("reg-id")
	}
	return Binding{
		Device: device, Contact: contact, Path: header.List(in.Request, "Path"),
		Flow: in.Flow, Expires: now.Add(life), CallID: in.CallID, Seq: in.Seq,
		DualStack: header.Has(in.Request, "Supported", sdp.ANATTag),
	}, err
}

// movedFrom reports whether requests that went to an old binding may have been lost. An agent
// keeps her contact when her NAT gives her another address, and registers for that reason alone.
func (b Binding) movedFrom(old Binding) bool {
	return b.Contact.URI != old.Contact.URI || handover.Tagged(b.Contact.Params) && b.Flow.Remote != old.Flow.Remote
}

func (b Binding) replaces(old Binding) bool {
	return b.Device == old.Device || b.Contact.URI == old.Contact.URI
}

func list(bindings []Binding, in *sipstack.Incoming, now time.Time) (fields []sip.Header) {
	for _, b := range bindings {
		contact := b.Contact
		contact.Params = contact.Params.With("expires", strconv.Itoa(int(b.Expires.Sub(now).Round(time.Second).Seconds())))
		fields = append(fields, sip.NewHeader("Contact", contact.String()))
	}
	for _, path := range header.Fields(in.Request, "Path") { // RFC 3327 5.3
		fields = append(fields, sip.NewHeader("Path", path))
	}
	return fields
}

// current returns a copy of a user's bindings that have not run out.
func (r *Registrar) current(user string, now time.Time) []Binding {
	return slices.DeleteFunc(slices.Clone(r.users[user]), func(b Binding) bool { return !b.Expires.After(now) })
}

// Lookup returns where a user is.
func (r *Registrar) Lookup(user string, now time.Time) []Binding {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.current(user, now)
}

// Count returns the number of bindings.
func (r *Registrar) Count(now time.Time) (n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, bindings := range r.users {
		for _, b := range bindings {
			if b.Expires.After(now) {
				n++
			}
		}
	}
	return n
}
