package dispatch

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"time"

	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/as/internal/mapping"
	"github.com/trimplus/trimplus/as/internal/registrar"
	"github.com/trimplus/trimplus/internal/state"
)

// registration is a stored entry: one device of a subscriber's, or the contacts of
// a user whose registrar is in another realm. Every node has all of them in
// memory, so that no call waits for the store to find its callee.
type registration struct {
	User    string             `json:"user,omitempty"`
	Binding *registrar.Binding `json:"binding,omitempty"`
	Mapping *mapping.Record    `json:"mapping,omitempty"`
}

// entry makes the entry for what name stands for. One that has been removed stays
// for as long as what it replaces could have lasted.
func (r registration) entry(name string, version int64, expires time.Time) state.Entry {
	if !expires.After(time.Now()) {
		expires = time.Now().Add(registrar.Longest)
	}
	key := sha256.Sum256([]byte(name))
	data, _ := json.Marshal(r) // it cannot fail
	return state.Entry{Key: hex.EncodeToString(key[:16]), Version: version, Expires: expires, Data: data}
}

func bindingEntry(user string, b registrar.Binding) state.Entry {
	return registration{User: user, Binding: &b}.entry(fmt.Sprintf("binding %q %q", user, b.Device), b.Version, b.Expires)
}

func mappingEntry(m mapping.Record) state.Entry {
	var last time.Time
	for _, b := range m.Contacts {
		if b.Expires.After(last) {
			last = b.Expires
		}
	}
	return registration{Mapping: &m}.entry(fmt.Sprintf("mapping %q %d %q", m.Identity, m.Realm, m.Registrar), m.Version, last)
}

func (d *Dispatcher) keepBindings(user string, changed []registrar.Binding, done func()) {
	entries := make([]state.Entry, len(changed))
	for i, b := range changed {
		entries[i] = bindingEntry(user, b)
	}
	d.Node.Keep(entries, done)
}

func (d *Dispatcher) keepMappings(m mapping.Record, done func()) {
	d.Node.Keep([]state.Entry{mappingEntry(m)}, done)
}

// Merge implements cluster.Front.
func (d *Dispatcher) Merge(e state.Entry) {
	var r registration
	switch err := json.Unmarshal(e.Data, &r); {
	case err != nil:
		d.log.Error("a stored registration cannot be read, and is left as it is", "key", e.Key, "error", err)
	case r.Mapping != nil:
		r.Mapping.Version = e.Version
		d.mappings.Merge(*r.Mapping)
	case r.Binding != nil:
		if r.Binding.Version = e.Version; d.registrar.Merge(r.User, *r.Binding, time.Now()) {
			d.Calls.Relocated(&call.Subscriber{Name: r.User}, d.target(*r.Binding))
		}
		d.registered(r.User, *r.Binding, time.Now())
	}
}

// Entries implements cluster.Front.
func (d *Dispatcher) Entries(each func(state.Entry)) {
	ours := func(b registrar.Binding) bool { return !d.Node.Reaches(b.Flow) || d.Stack.Listens(b.Flow) }
	d.registrar.Each(time.Now(), func(user string, b registrar.Binding) {
		if ours(b) {
			each(bindingEntry(user, b))
		}
	})
	for _, m := range d.mappings.Records() {
		for _, b := range m.Contacts {
			if ours(b) {
				each(mappingEntry(m))
				break
			}
		}
	}
}

// keepAlive is for the node at which the phone's NAT has its hole.
func (d *Dispatcher) keepAlive(b registrar.Binding) {
	if d.Stack.Listens(b.Flow) {
		d.Stack.KeepAlive(b.Contact.URI, b.Flow)
	}
}
