// Package reach finds the links that the agent may use, and the ways from each to
// its servers: their names looked up, NAT64 allowed for, and those that worked first.
package reach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"

	"github.com/trimplus/trimplus/internal/netmon"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// Directory knows the links and their servers. It is safe for concurrent use.
// Survey and Ways ask the kernel; nothing but Await waits for the network.
type Directory struct {
	file *settings.File
	host netmon.Links
	log  *slog.Logger

	ctx     context.Context
	stop    context.CancelFunc
	lookups sync.WaitGroup

	mu      sync.Mutex
	changed chan struct{}
	// order is the links of the last survey, the preferred first.
	order []string
	links map[string]*link
	// latest and proven are each name's last answer, and the last that worked, on any link.
	latest, proven answers
	history        history
}

// New returns a directory that knows no link until Survey.
func New(file *settings.File, host netmon.Links, log *slog.Logger) *Directory {
	d := &Directory{
		file: file, host: host, log: log, changed: make(chan struct{}),
		links: make(map[string]*link), latest: make(answers), proven: make(answers),
	}
	d.ctx, d.stop = context.WithCancel(context.Background())
	return d
}

// Close ends all look-ups.
func (d *Directory) Close() {
	d.mu.Lock()
	d.stop()
	for _, l := range d.links {
		l.stopLookup()
	}
	d.mu.Unlock()
	d.lookups.Wait()
}

// Changed returns a channel that is closed when Ways may next give another result
// though the host's links are the same.
func (d *Directory) Changed() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.changed
}

// announce needs d.mu held.
func (d *Directory) announce() {
	close(d.changed)
	d.changed = make(chan struct{})
}

// Survey returns the links, the preferred first, and starts the look-ups of each
// that is on a new network. Call it after every change of the host's links.
func (d *Directory) Survey() []string {
	all, err := d.host.Interfaces()
	sleeps := d.host.Sleeps()
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil {
		d.log.Warn("cannot list the links", "error", err)
		return d.order
	}
	d.order = Select(d.file, all, d.order)
	for name, l := range d.links {
		if !slices.Contains(d.order, name) {
			l.stopLookup()
			delete(d.links, name)
		}
	}
	for _, name := range d.order {
		now := netmon.Interface{Name: name}
		if i := slices.IndexFunc(all, func(i netmon.Interface) bool { return i.Name == name }); i >= 0 {
			now = all[i]
		}
		if d.links[name] == nil {
			d.links[name] = &link{answers: make(answers), proven: make(answers), failures: make(map[string]error)}
		}
		d.update(d.links[name], now, sleeps)
	}
	return d.order
}

// Select returns the links that a file stands for, the preferred first. Without
// the key links, one that was in use before stays listed while its default route is
// gone, so that its record of failures is kept and it can be switched on again.
func Select(file *settings.File, all []netmon.Interface, before []string) (names []string) {
	add := func(name string) {
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	for _, entry := range file.Links {
		if !settings.IsPattern(entry) {
			add(entry)
		}
		for _, i := range all {
			if settings.Matches(entry, i.Name) {
				add(i.Name)
			}
		}
	}
	for _, i := range all {
		if file.Links == nil && (i.Default4 || i.Default6 || slices.Contains(before, i.Name)) {
			add(i.Name)
		}
	}
	return names
}

// NoLinks says why a file stands for no link at all.
func NoLinks(file *settings.File) error {
	if file.Links == nil {
		return errors.New("no link has a default route")
	}
	return fmt.Errorf("no interface matches %s", strings.Join(file.Links, ", "))
}
