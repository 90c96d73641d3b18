package agent

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/mediapath"
	"github.com/trimplus/trimplus/ue/internal/reach"
)

const (
	// Each failure of a link doubles its hysteresis, up to maxStrikes times. One
	// that comes after forgiveAfter starts the count anew.
	maxStrikes   = 6
	forgiveAfter = 10 * time.Minute
	// maxMediaStrikes is lower, as a check that fails has disturbed no call.
	maxMediaStrikes = 2
)

// link is what the agent knows of one of its links.
type link struct {
	name string
	// addr is its best address, or else err says why it has none.
	addr netip.Addr
	err  error
	// ways is how it reaches its servers, the best first.
	ways  []reach.Way
	nat64 nat64.Prefix
	// silent says that its last ping got no answer.
	silent bool
	// path is the last result of checking its media path.
	path  mediapath.Path
	scout *scout
	// probation runs while it is too new, or has failed too lately, to move to
	// without need.
	probation *loop.Timer
	strikes   int
	struck    time.Time
}

// toward returns where the link sends, from its best address, in order to reach an
// address on the server's side: that itself, its place behind a NAT64, or the zero address.
func (l *link) toward(remote netip.Addr) netip.Addr { return l.nat64.Toward(l.addr, remote) }

// link returns the link of a name. One that no survey has shown yet goes last.
func (a *Agent) link(name string) *link {
	if i := slices.IndexFunc(a.links, func(l *link) bool { return l.name == name }); i >= 0 {
		return a.links[i]
	}
	l := &link{name: name}
	a.links = append(a.links, l)
	return l
}

func (a *Agent) linkNames() (names []string) {
	for _, l := range a.links {
		names = append(names, l.name)
	}
	return names
}

// survey records what the kernel says of each link, and of each open access.
func (a *Agent) survey() {
	a.switches.Review()
	names, found := a.directory.Survey(), make(map[string]link)
	for _, name := range names {
		l := link{nat64: a.directory.NAT64(name)}
		if l.ways, l.err = a.ways(name); l.err == nil {
			l.addr = l.ways[0].Source
		}
		found[name] = l
	}
	var open []*access
	a.do(func() { open = slices.Clone(a.accesses) })
	outdated := slices.DeleteFunc(open, func(acc *access) bool {
		best := found[acc.link].addr
		return !best.IsValid() || best == acc.addr() || !a.Links.Outdated(acc.link, acc.addr()) || a.Links.Outdated(acc.link, best)
	})
	a.do(func() {
		a.arrange(names)
		for _, l := range a.links {
			now := found[l.name]
			if now.addr.IsValid() && !l.addr.IsValid() {
				l.silent = false
				a.probate(l)
			}
			l.addr, l.err, l.ways, l.nat64 = now.addr, now.err, now.ways, now.nat64
		}
		for _, acc := range a.accesses {
			acc.outdated = slices.Contains(outdated, acc)
			if l := a.link(acc.link); len(l.ways) > 0 {
				if acc.nat64 != l.nat64 {
					acc.nat64 = l.nat64
					a.stopWatching(acc)
					a.watchPath(acc)
				}
				a.updateWays(acc, l.ways)
			}
		}
	})
	a.nudge()
}

// arrange puts the links in a survey's order, and forgets those that are gone. A
// link that overtakes the present one, as its metric changes, goes on probation.
func (a *Agent) arrange(names []string) {
	before := a.linkNames()
	for _, name := range names {
		a.link(name)
	}
	place := func(l *link) uint { return uint(slices.Index(names, l.name)) } // those that are gone come last
	slices.SortStableFunc(a.links, func(x, y *link) int { return cmp.Compare(place(x), place(y)) })
	a.links = slices.DeleteFunc(a.links, func(l *link) bool {
		gone := !slices.Contains(names, l.name) && !slices.ContainsFunc(a.accesses, func(acc *access) bool { return acc.link == l.name })
		if gone {
			l.probation.Stop()
			l.forgetPath()
		}
		return gone
	})
	if a.current == nil {
		return
	}
	now := a.link(a.current.link)
	for _, l := range a.links[:slices.Index(a.links, now)] {
		if slices.Index(before, l.name) > slices.Index(before, now.name) {
			a.probate(l)
		}
	}
}

// restoreLinks switches on the links that hard handovers have left off.
func (a *Agent) restoreLinks(why string) {
	if links, err := a.switches.Restore(); err != nil {
		a.Log.Warn("cannot switch a link back on", "error", err)
	} else if len(links) > 0 {
		a.Log.Info("links switched back on", "links", links, "reason", why)
	}
}

func (a *Agent) strike(l *link) {
	if time.Since(l.struck) > forgiveAfter {
		l.strikes = 0
	}
	l.strikes, l.struck = l.strikes+1, time.Now()
	a.probate(l)
}

// passOver puts off the next try of a link that was not good enough to move to.
func (a *Agent) passOver(l *link, why error) {
	if errors.As(why, new(*mediapath.Failure)) {
		l.strikes = min(l.strikes, maxMediaStrikes)
	}
	a.strike(l)
}

func (a *Agent) probate(l *link) {
	l.probation.Stop()
	l.probation = a.loop.After(a.file.Hysteresis<<min(max(l.strikes-1, 0), maxStrikes), a.nudge)
}

// ranked lists the links, best first. Those that stand alike keep the order of the survey.
func (a *Agent) ranked() []string {
	const (
		chosen = iota
		proven
		unproven
		noMedia
		silent
	)
	rank := func(name string) int {
		switch l := a.link(name); {
		case l.silent:
			return silent
		case l.path.Err != nil:
			return noMedia
		case name == a.chosen:
			return chosen
		case l.path.Works():
			return proven
		}
		return unproven
	}
	return slices.SortedStableFunc(slices.Values(a.linkNames()), func(x, y string) int { return cmp.Compare(rank(x), rank(y)) })
}

// better returns the link that is worth a move from the present access, if any.
func (a *Agent) better() (*link, control.Reason) {
	if a.current == nil {
		return nil, ""
	}
	now := a.link(a.current.link)
	if a.current.outrun {
		return now, control.Silent
	}
	if why := control.Silent; now.silent || a.current.noMedia() != nil {
		if !now.silent {
			why = control.NoMedia
		}
		for _, name := range a.ranked() {
			// Any link is worth a try, but not again and again.
			l := a.link(name)
			if l != now && l.addr.IsValid() && (!l.probation.Running() || time.Since(l.struck) > a.file.Hysteresis) {
				return l, why
			}
		}
		return nil, ""
	}
	for _, l := range a.links[:slices.Index(a.links, now)] {
		if a.chosen == "" && l.addr.IsValid() && !l.probation.Running() {
			return l, control.Preferred
		}
	}
	if a.current.outdated && !now.probation.Running() {
		return now, control.NewAddress
	}
	return nil, ""
}

func (a *Agent) describeLink(l *link) control.Link {
	d := control.Link{Name: l.name, State: control.Standby, Address: l.addr, Chosen: l.name == a.chosen, Path: describePath(l.path)}
	active := a.current != nil && a.current.link == l.name
	if active {
		d.State, d.Address = control.Active, a.current.addr()
	}
	switch {
	case l.err != nil && !active:
		d.State, d.Problem, d.Path = control.Unusable, errors.Unwrap(l.err).Error(), nil
	case l.silent:
		d.Problem = errNoAnswer.Error()
	case l.path.Err != nil:
		d.Problem = "media cannot pass: " + l.path.Err.Error()
	}
	return d
}
