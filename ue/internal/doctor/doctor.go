// Package doctor looks at a host and its agent, and says what is wrong and how
// to mend it. It changes nothing.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/internal/netmon"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/reach"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

const (
	// patience bounds the wait for the agent, and for each link's servers.
	patience = 2 * time.Second
	// lookupPatience bounds the wait for the resolvers of all links.
	lookupPatience = 4 * time.Second
)

type checkup struct {
	exam.Exam
	file *settings.File
	// linkCount is how many links the file stands for on this host.
	linkCount int
}

func begin(path string, file *settings.File) *checkup {
	e := &checkup{file: file}
	if file.Register {
		e.Private(path)
	}
	return e
}

// Check looks only at the host, and sends nothing.
func Check(path string, file *settings.File) []exam.Finding {
	e := begin(path, file)
	e.Privileges(exam.NetAdmin, exam.NetRaw)
	e.prefixes()
	e.links(e.routes)
	return e.Findings
}

// Examine checks the agent that a file describes, whether it runs or not.
func Examine(ctx context.Context, path string, file *settings.File) []exam.Finding {
	e := begin(path, file)
	asking, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if status, err := control.Dial(file.Control).Status(asking); err != nil {
		e.Note("agent", exam.Problem, "trimplus ue --config "+path, "%v", err)
		e.Privileges(exam.NetAdmin, exam.NetRaw)
	} else {
		e.agent(status)
	}
	e.prefixes()
	e.links(func(host netmon.Links, names []string) int { return e.servers(ctx, host, names) })
	return e.Findings
}

func (e *checkup) agent(s control.Status) {
	switch {
	case s.Problem != "" && s.Registered:
		e.Note("agent", exam.Problem, "see the links below", "%s", s.Problem)
	case s.Problem != "":
		e.Note("agent", exam.Problem, "see the links below; if a server answers, check identity and password", "%s", s.Problem)
	case s.Link == "":
		e.Note("agent", exam.Problem, "see the links below", "it is not attached yet")
	default:
		e.Note("agent", exam.OK, "", "%s is on %s", s.Identity, s.Link)
	}
	if s.PhoneServer.IsValid() && s.Phone == "" {
		e.Note("softphone", exam.Warning, fmt.Sprintf("give it the outbound proxy sip:%v, and the local address %v", s.PhoneServer, s.PhoneServer.Addr()),
			"none is registered, so none will ring")
	}
	if slices.ContainsFunc(s.Calls, func(c control.Call) bool { return c.Route == control.Unanchored }) && e.file.Register {
		e.Note("calls", exam.Problem, "set mobility = true for this subscriber at the server", "a call is not anchored, and will not survive a move")
	}
}

// links examines the links that the file stands for. examine returns how many of them work.
func (e *checkup) links(examine func(host netmon.Links, names []string) int) {
	host, err := netmon.Open()
	var all []netmon.Interface
	if err == nil {
		defer host.Close()
		all, err = host.Interfaces()
	}
	if err != nil {
		e.Note("links", exam.Problem, "allow this process netlink sockets", "%v", err)
		return
	}
	names := reach.Select(e.file, all, nil)
	if e.linkCount = len(names); len(names) == 0 {
		e.Note("links", exam.Problem, "connect one, or name it in links", "%v", reach.NoLinks(e.file))
	} else if examine(host, names) == 0 {
		e.Note("links", exam.Problem, "mend one of those above", "none reaches a server")
	}
}

func (e *checkup) unusable(link string, why error) {
	e.Note(link, exam.Warning, "connect it; it needs an address and a route of its own to a server ('ip route show dev "+link+"')", "%v", why)
}

// routes says what the kernel alone can tell of each link.
func (e *checkup) routes(host netmon.Links, names []string) (working int) {
	all, _ := host.Interfaces() // they have just been read
	directory := reach.New(e.file, host, quiet)
	defer directory.Close()
	for _, name := range names {
		var link netmon.Interface
		if i := slices.IndexFunc(all, func(i netmon.Interface) bool { return i.Name == name }); i >= 0 {
			link = all[i]
		}
		servers := e.file.ServersOf(name)
		named := slices.IndexFunc(servers, func(s settings.Server) bool { return s.Name != "" })
		ways, err := directory.Ways(name) // without a survey it looks nothing up
		switch connected := link.Carrier && len(link.Addrs) > 0; {
		case err == nil:
			e.filters(ways[0])
			e.Note(name, exam.OK, "", "has a route from %v to %v", ways[0].Source, ways[0].Server)
		case connected && named >= 0:
			if link.Default4 {
				e.reversePath(name)
			}
			e.Note(name, exam.OK, "", "is connected; 'trimplus ue doctor' looks up %s and tries it", servers[named].Name)
		case connected && link.Default6 && len(servers) > 0:
			e.Note(name, exam.Warning, "'trimplus ue doctor' finds out whether it has one", "has only IPv6, and needs a NAT64 to reach %v", servers[0])
		case named >= 0:
			e.unusable(name, errors.New("it is not connected"))
			continue
		default:
			e.unusable(name, err)
			continue
		}
		working++
	}
	return working
}

// servers finds a server that answers over each link, by the agent's own choice, and
// proves the link's media path.
func (e *checkup) servers(ctx context.Context, host netmon.Links, names []string) (working int) {
	directory := reach.New(e.file, host, quiet)
	defer directory.Close()
	looking, cancel := context.WithTimeout(ctx, lookupPatience)
	defer cancel()
	directory.Await(looking)
	for _, name := range names {
		if ways, err := directory.Ways(name); err != nil {
			e.unusable(name, err)
		} else if way, ok := e.server(ctx, ways); ok {
			e.media(ctx, way, directory.NAT64(name))
			working++
		}
	}
	return working
}

// server returns the way that answers among those of one link.
func (e *checkup) server(ctx context.Context, ways []reach.Way) (reach.Way, bool) {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("nothing came in %v", patience))
	defer cancel()
	best := ways[0]
	way, took, err := reach.Choose(ctx, world.Real{}, e.file, ways)
	if err != nil {
		e.filters(best)
		e.Note(best.Link, exam.Warning, "check the server's address, a firewall on the way, or a portal that wants a login", "%v does not answer: %v", best, err)
		return way, false
	}
	e.filters(way)
	instead := ""
	if way != best {
		instead = fmt.Sprintf(", and %v does not", best)
	}
	e.Note(way.Link, exam.OK, "", "%v answers %v in %v%s", way, way.Source, took.Round(100*time.Microsecond), instead)
	return way, true
}

// filters checks what on this host could drop a way's packets.
func (e *checkup) filters(way reach.Way) {
	if way.Source.Is4() {
		e.reversePath(way.Link)
	}
}

var quiet = slog.New(slog.DiscardHandler)
