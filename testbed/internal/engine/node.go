package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/trimplus/trimplus/testbed/internal/legacy"
	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/sandbox"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

const (
	sipPort    = 5060
	tunnelPort = 3478
	// patience bounds each wait for a program. It is long for a busy machine's sake.
	patience = 20 * time.Second
)

// node is a host, and what runs on it.
type node struct {
	*network.Host
	spec  scenario.Host
	links []*network.Access
	home  *node
	// roundTrips[i] is the measured round trip home from links[i].
	roundTrips []result.Millis
	pool       []netip.Prefix
	// on is the index of the link in use.
	on atomic.Int32
	// moving is held throughout a handover.
	moving sync.Mutex

	// daemon is the AS, translator or agent, and idle its state before the calls.
	daemon  *network.Process
	command []string
	// older is the binary that the host runs in place of our own, if any.
	older string
	// earlier is the log of the daemons before this one.
	earlier string
	idle    status
	phone   *legacy.Phone
	// called is when a step last called the host, as a time.Duration since the traffic started.
	called atomic.Int64
}

func (n *node) link() *network.Access { return n.links[n.on.Load()] }
func (n *node) address() netip.Addr   { return n.link().Addresses[0] }
func (n *node) domain() string        { return n.Name + ".test" }
func (n *node) password() string      { return n.Name + "-secret" }
func (n *node) dir() string           { return filepath.Join(sandbox.Dir, "hosts", n.Name) }
func (n *node) control() string       { return filepath.Join(n.dir(), "ue.sock") }

func (n *node) running() bool { return n.daemon != nil && !n.daemon.Killed() }

func (n *node) isAgent() bool { return n.spec.Role == scenario.Agent || n.spec.Role == scenario.Fixed }

// uri is how others call the node.
func (n *node) uri() string {
	if n.home != nil {
		return "sip:" + n.Name + "@" + n.home.domain()
	}
	return "sip:" + n.Name + "@" + netip.AddrPortFrom(n.address(), sipPort).String()
}

// sipFor returns the SIP address of an AS that another node can reach.
func (n *node) sipFor(other *node) netip.AddrPort {
	if addr, ok := other.link().Reach(n.link()); ok {
		return netip.AddrPortFrom(addr, sipPort)
	}
	return netip.AddrPortFrom(n.address(), sipPort)
}

// startNodes starts the servers, and then those who register with them.
func (w *world) startNodes(ctx context.Context) error {
	if err := w.startCore(ctx); err != nil {
		return err
	}
	if err := each(w.nodesIn(scenario.Redis), func(n *node) error { return w.startRedis(ctx, n) }); err != nil {
		return err
	}
	if err := w.startTranslators(ctx); err != nil {
		return err
	}
	if err := each(w.nodesIn(scenario.AS), func(n *node) error { return w.startServer(ctx, n) }); err != nil {
		return err
	}
	if err := each(w.nodesIn(scenario.Translator), func(n *node) error { return w.awaitSeen(ctx, n) }); err != nil {
		return err
	}
	err := each(w.nodesIn(scenario.Agent, scenario.Fixed, scenario.Legacy), func(n *node) error {
		if n.isAgent() {
			return w.startAgent(ctx, n)
		}
		if w.hasSoftphone(n) {
			return nil
		}
		return n.startPhone(ctx)
	})
	if err != nil {
		return err
	}
	return each(w.nodesIn(scenario.AS, scenario.Agent, scenario.Fixed), func(n *node) (err error) {
		n.idle, err = n.status(ctx)
		return err
	})
}

func (n *node) startPhone(ctx context.Context) (err error) {
	account := legacy.Account{User: n.Name, Domain: n.domain()}
	if n.home != nil {
		account = legacy.Account{User: n.Name, Domain: n.home.domain(), Password: n.password(), Server: n.home.sipFor(n)}
	}
	if n.phone, err = legacy.Start(ctx, n.Host, n.address(), account); err != nil {
		return fmt.Errorf("start the phone on %s: %w", n.Name, err)
	}
	return nil
}

// table is a part of a config file.
type table = map[string]any

// startDaemon runs "trimplus COMMAND --config FILE", and waits until it is ready.
func (w *world) startDaemon(ctx context.Context, n *node, command string, config table) error {
	text, err := toml.Marshal(overlay(w.core.configure(n, config), n.spec.Config))
	file := filepath.Join(n.dir(), command+".toml")
	if err = errors.Join(err, os.MkdirAll(n.dir(), 0o755), os.WriteFile(file, text, 0o600)); err != nil {
		return err
	}
	n.command = []string{command, "--config", file}
	return w.launch(ctx, n)
}

// launch starts a host's daemon, for the first time or again.
func (w *world) launch(ctx context.Context, n *node) (err error) {
	if n.daemon != nil {
		n.earlier += n.daemon.Stderr()
		n.upgrade()
	}
	if n.daemon, err = n.Start(n.trimplus(n.command...)); err != nil {
		return err
	}
	daemon := n.daemon
	go func() {
		if err := daemon.Wait(); !daemon.Stopped() && !daemon.Killed() {
			w.abort(fmt.Errorf("trimplus %s on %s ended (%v): %s", n.command[0], n.Name, err, lastWords(daemon))) //nolint:errorlint // It may be nil.
		}
	}()
	err = until(ctx, patience, func() error {
		s, err := n.status(ctx)
		if err == nil && n.isAgent() && (s.agent.Link == "" || n.home != nil && !s.agent.Registered) {
			return fmt.Errorf("not ready: %s", s.agent.Problem)
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("start %s: %w", n.Name, err)
	}
	return nil
}

// upgrade has the host run our own binary from now on. The goroutines and files
// that an older one had when idle are no measure of ours.
func (n *node) upgrade() {
	if n.older != "" {
		n.older, n.idle = "", status{Goroutines: math.MaxInt, files: math.MaxInt}
	}
}

func (n *node) trimplus(args ...string) *exec.Cmd {
	cmd := exec.Command(cmp.Or(n.older, sandbox.Self), args...)
	cmd.Args[0], cmd.Dir = "trimplus", n.dir()
	return cmd
}

// overlay lays top over base, table by table.
func overlay(base, top table) table {
	for key, value := range top {
		under, isTable := base[key].(table)
		if over, ok := value.(table); ok && isTable {
			value = overlay(under, over)
		}
		base[key] = value
	}
	return base
}

// lastWords is the line of a program's output most likely to say what is wrong.
func lastWords(p *network.Process) string {
	lines := strings.Split(strings.TrimSpace(p.Stderr()), "\n")
	for _, line := range lines {
		for _, mark := range []string{"trimplus: ", "panic: ", "fatal error: ", "WARNING: DATA RACE"} {
			if strings.HasPrefix(line, mark) {
				return strings.TrimPrefix(line, "trimplus: ")
			}
		}
	}
	return lines[len(lines)-1]
}

// stopNodes ends the agents first, since they say goodbye to their servers.
func (w *world) stopNodes() {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	last := map[*node]status{}
	for _, n := range w.nodes {
		if n.running() && n.spec.Role != scenario.Redis {
			last[n], _ = n.status(ctx)
		}
	}
	stop := func(n *node) error {
		if !n.running() {
			return nil
		}
		if err := n.daemon.Stop(patience); err != nil {
			return fmt.Errorf("%s: %w: %s", n.Name, err, lastWords(n.daemon))
		}
		return nil
	}
	err := errors.Join(each(w.nodesIn(scenario.Agent, scenario.Fixed), stop), each(w.nodesIn(scenario.AS), stop), each(w.nodesIn(scenario.Translator, scenario.Redis), stop))
	if len(last) > 0 && w.out.Error == "" {
		w.check("clean exit", err == nil, "%s", detail(err, "every AS and agent ran until told to stop, and exited with 0"))
	}
	for _, n := range w.nodes {
		host := result.Host{Name: n.Name, Role: string(n.spec.Role), Pool: n.pool, Datapath: last[n].Translator.Datapath, Drops: map[string]uint64{}}
		for reason, count := range last[n].Translator.Drops {
			if count > 0 {
				host.Drops[reason] = count
			}
		}
		if n.daemon != nil {
			host.Log = n.earlier + n.daemon.Stderr()
		}
		w.out.Hosts = append(w.out.Hosts, host)
	}
}

func detail(err error, otherwise string) string {
	if err != nil {
		return strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	return otherwise
}
