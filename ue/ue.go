// Package ue is the TRIM+ agent of a device. Applications see one stable
// address for the device and one for each peer; the agent maps them to whatever
// network the device is on, and moves its calls when that changes.
package ue

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"sync"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/internal/netmon"
	"github.com/trimplus/trimplus/internal/standin"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/agent"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/doctor"
	"github.com/trimplus/trimplus/ue/internal/footprint"
	"github.com/trimplus/trimplus/ue/internal/hostwatch"
	"github.com/trimplus/trimplus/ue/internal/owner"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// DefaultControl is the control socket of an agent whose configuration names none.
const DefaultControl = settings.DefaultControl

// What can be asked of an agent, and its replies.
type (
	// Controller is an agent, in this process or behind its control socket. Later
	// releases may add methods.
	Controller = control.Agent
	// Status describes an agent.
	Status = control.Status
	// Call describes a call.
	Call = control.Call
	// Stream describes one port of a call.
	Stream = control.Stream
	// Connect asks for a call.
	Connect = control.Connect
	// Handover asks for a move.
	Handover = control.Handover
	// Moved reports a handover.
	Moved = control.Moved
	// Link describes one of the configured links.
	Link = control.Link
	// Path describes the way of a link's media.
	Path = control.Path
	// Record is a past handover.
	Record = control.Record
)

// NewClient returns the agent behind a control socket.
func NewClient(socket string) Controller { return control.Dial(socket) }

// Config is a configuration file that has been read and checked.
type Config struct {
	path string
	file settings.File
}

// LoadConfig reads a configuration file. An error names the line and the key.
func LoadConfig(path string) (*Config, error) {
	c := &Config{path, settings.Default()}
	return c, config.Load(path, &c.file)
}

// Finding is the outcome of one check of Check or Diagnose.
type Finding = exam.Finding

// Diagnose checks the host, the links and the agent that a configuration is for,
// whether that is running or not.
func Diagnose(ctx context.Context, c *Config) []Finding {
	return doctor.WithWarnings(ctx, c.file.Control, doctor.Examine(ctx, c.path, &c.file))
}

// Check says whether an agent could run here with this configuration. Unlike
// Diagnose, it asks nobody.
func (c *Config) Check() []Finding { return doctor.Check(c.path, &c.file) }

// Options is what an agent needs besides its configuration.
type Options struct {
	// Log gets the log. Nil discards it.
	Log io.Writer
	standIns
}

type standIns = standin.Slot

// Agent is a running agent.
type Agent struct {
	Controller
	core    *agent.Agent
	watch   *hostwatch.Watch // nil in a simulation
	closers []io.Closer

	reloading sync.Mutex
	config    Config
	level     slog.LevelVar
}

// Start makes the stable addresses and opens the control socket. The agent
// then registers as soon as one of its links is usable.
func Start(c *Config, opts Options) (*Agent, error) {
	if opts.Log == nil {
		opts.Log = io.Discard
	}
	a, file := &Agent{config: *c}, c.file // a reload changes both
	a.level.Set(file.Log)
	if err := a.start(&file, opts.Log, standin.From(opts.standIns)); err != nil {
		return nil, errors.Join(err, a.Close())
	}
	return a, nil
}

func (a *Agent) start(file *settings.File, log io.Writer, fake standin.Host) error {
	host := agent.Host{Log: config.Logger(log, &a.level)}
	simulated := fake.World != nil
	if simulated {
		host.Translator, host.World, host.Links = fake.Translator.(translator.Ix), fake.World, fake.Links
	} else if err := a.openHost(file, &host); err != nil {
		return err
	}
	a.core = agent.New(file, host)
	a.Controller = a.core
	if !simulated {
		a.Controller = a.watch.Around(a.core)
		socket, err := control.Serve(file.Control, file.Permitted(), a.Controller)
		if err != nil {
			return err
		}
		a.closers = append(a.closers, socket)
	}
	return a.core.Start()
}

func (a *Agent) openHost(file *settings.File, host *agent.Host) error {
	links, err := netmon.Open()
	if err != nil {
		return err
	}
	a.closers = append(a.closers, links)
	cfg := translator.DeviceConfig{Log: host.Log, Buffer: file.Buffer.Limits()}
	for _, family := range []settings.Family{settings.IPv4, settings.IPv6} {
		cfg.Stable = append(cfg.Stable, netip.PrefixFrom(file.Stable.Own(family), file.Stable.Prefix(family).Bits()))
	}
	device, err := translator.OpenDevice(cfg)
	if err != nil {
		return fmt.Errorf("make the stable addresses: %w", err)
	}
	a.closers = append(a.closers, device)
	a.watch = hostwatch.Start(file, device, links.Changed, host.Log)
	a.closers = append(a.closers, a.watch)
	host.Links, host.Translator, host.World = links, device, world.Real{}
	host.Rest = footprint.Shrink
	host.Permits = func(protocol string, socket netip.AddrPort) bool {
		return owner.Among(file.Permitted(), protocol, socket)
	}
	return nil
}

// Wait returns when ctx is done, or with an error if the server turns the
// agent's first registration down for good, as for a wrong password.
func (a *Agent) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case err := <-a.core.Refused():
		return err
	}
}

// Close hangs up, deregisters, and leaves the host as it was found.
func (a *Agent) Close() (err error) {
	if a.core != nil {
		a.core.Close()
	}
	for i := len(a.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, a.closers[i].Close())
	}
	a.core, a.closers = nil, nil
	return err
}
