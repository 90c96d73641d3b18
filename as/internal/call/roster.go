package call

import (
	"cmp"
	"slices"
	"strings"
	"sync"

	"github.com/trimplus/trimplus/handover"
)

// keptEnded is how many finished calls can still be looked at.
const keptEnded = 100

// Class sorts calls by what their media does. Each call is in one.
type Class string

// The classes.
const (
	ClassRinging   Class = "ringing"
	ClassAnchored  Class = "anchored"
	ClassBuffering Class = "buffering"
	ClassDirect    Class = "direct"
	ClassEnded     Class = "ended"
)

// Classes lists them all.
var Classes = [...]Class{ClassRinging, ClassAnchored, ClassBuffering, ClassDirect, ClassEnded}

// roster lists the calls in the order in which they came, with what it takes to
// choose a page of them without entering their loops.
type roster struct {
	mu sync.Mutex
	// entries is ordered by serial. Those of ended calls are swept out once they
	// are half of all.
	entries []entry
	gone    int
	serial  uint64
	ended   []entry
	sizes   [len(Classes)]int
	// offline counts the entries that have it set.
	offline int
}

type entry struct {
	call   *Call // nil once it has left
	serial uint64
	class  uint8
	// offline says that the call waits for a party.
	offline bool
}

// listing is a call's place in the roster.
type listing struct {
	serial uint64 // 0 if it has none
	callID string // of its first request
	// These are as last told, and belong to the loop.
	class   Class
	offline bool
}

func classNumber(class Class) uint8 { return uint8(slices.Index(Classes[:], class)) }

func (r *roster) add(c *Call) {
	if !c.IsCall() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serial++
	c.listing.serial = r.serial
	r.entries = append(r.entries, entry{call: c, serial: r.serial})
	r.sizes[0]++
}

// find needs r.mu held. It returns nil for a call that is not listed.
func (r *roster) find(c *Call) *entry {
	i, ok := slices.BinarySearchFunc(r.entries, c.listing.serial, func(e entry, serial uint64) int { return cmp.Compare(e.serial, serial) })
	if !ok || r.entries[i].call == nil {
		return nil
	}
	return &r.entries[i]
}

func (r *roster) remove(c *Call) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.find(c)
	if e == nil {
		return
	}
	r.sizes[e.class]--
	r.setOffline(e, false)
	e.call = nil
	if r.gone++; r.gone > len(r.entries)/2 {
		r.entries, r.gone = slices.Clone(slices.DeleteFunc(r.entries, func(e entry) bool { return e.call == nil })), 0
	}
}

// remember keeps a call that has ended.
func (r *roster) remember(c *Call) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serial++
	r.ended = append(slices.Delete(r.ended, 0, max(0, len(r.ended)-keptEnded+1)), entry{call: c, serial: r.serial, class: classNumber(ClassEnded)})
}

func (c *Call) class() Class {
	switch {
	case c.state == Ended:
		return ClassEnded
	case c.state == Ringing:
		return ClassRinging
	case c.anchor == nil || c.bypassed() || c.route.Phase == handover.Direct:
		return ClassDirect
	case holds(c.anchor.wanted) != 0:
		return ClassBuffering
	}
	return ClassAnchored
}

// publish tells the roster of a change of class, and of outages.
func (c *Call) publish() {
	class, offline := c.class(), slices.ContainsFunc(c.legs, (*leg).offline)
	if class == c.listing.class && offline == c.listing.offline {
		return
	}
	c.listing.class, c.listing.offline = class, offline
	r := &c.table.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	if e := r.find(c); e != nil {
		r.sizes[e.class]--
		e.class = classNumber(class)
		r.sizes[e.class]++
		r.setOffline(e, offline)
	}
}

// setOffline needs r.mu held.
func (r *roster) setOffline(e *entry, offline bool) {
	if e.offline {
		r.offline--
	}
	if e.offline = offline; offline {
		r.offline++
	}
}

// Query chooses a page of calls.
type Query struct {
	// Class, if set, is the only one wanted. Ended calls are listed only then.
	Class Class
	// Search is a part of a party's name or URI in any case, or a whole id or Call-ID.
	Search string
	// After is the Next of an earlier page. Offset counts from there.
	After         uint64
	Offset, Limit int
}

// Page is the answer to a Query.
type Page struct {
	Calls []*Call
	// Total counts the calls that match on all pages. Next is 0 on the last.
	Total int
	Next  uint64
}

// List returns a page of calls, oldest first.
func (t *Table) List(q Query) (page Page) {
	matches, class := t.matcher(q.Search), classNumber(q.Class)
	t.roster.mu.Lock()
	entries := t.roster.entries
	if q.Class == ClassEnded {
		entries = t.roster.ended
	}
	if q.Search == "" {
		defer t.roster.mu.Unlock()
	} else { // a search takes milliseconds, for which no call should have to wait
		entries = slices.Clone(entries)
		t.roster.mu.Unlock()
	}
	var last uint64
	for _, e := range entries {
		if e.call == nil || q.Class != "" && e.class != class || !matches(e.call) {
			continue
		}
		switch page.Total++; {
		case e.serial <= q.After:
		case q.Offset > 0:
			q.Offset--
		case len(page.Calls) < q.Limit:
			page.Calls, last = append(page.Calls, e.call), e.serial
		default:
			page.Next = last
		}
	}
	return page
}

// matcher reads only what never changes in a call.
func (t *Table) matcher(search string) func(*Call) bool {
	if search == "" {
		return func(*Call) bool { return true }
	}
	t.mu.RLock()
	dialogs := slices.Clone(t.claims[search])
	t.mu.RUnlock()
	part := strings.ToLower(search)
	has := func(text string) bool { return strings.Contains(strings.ToLower(text), part) }
	return func(c *Call) bool {
		return c.id == search || c.listing.callID == search ||
			slices.ContainsFunc(dialogs, func(x claim) bool { return x.call == c }) ||
			slices.ContainsFunc(c.parties[:], func(p *party) bool { return has(p.address.URI) || has(p.address.Display) })
	}
}

// Find returns a call that is live or has just ended, or nil.
func (t *Table) Find(id string) *Call {
	if c := t.Get(id); c != nil && c.IsCall() {
		return c
	}
	t.roster.mu.Lock()
	defer t.roster.mu.Unlock()
	for _, e := range t.roster.ended {
		if e.call.id == id {
			return e.call
		}
	}
	return nil
}
