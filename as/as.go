// Package as is the TRIM+ application server. It anchors the calls of mobility
// subscribers on a translator, so that they can change network unnoticed. It
// stands alone with its own registrar, or behind an IMS core.
package as

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/as/internal/admin"
	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/as/internal/dispatch"
	"github.com/trimplus/trimplus/as/internal/paths"
	"github.com/trimplus/trimplus/as/internal/settings"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/standin"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/translator/remote"
)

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

// Options is what a server needs besides its configuration.
type Options struct {
	// Log gets the log. Nil discards it.
	Log io.Writer
	standIns
}

type standIns = standin.Slot

// Server is a running application server.
type Server struct {
	log     *slog.Logger
	front   *dispatch.Dispatcher
	closers []func() error
	shown   admin.Parts
	// calls is front.Calls, for the pool, which starts first.
	calls atomic.Pointer[call.Table]
	// identity is ours on Ix, or nil.
	identity *remote.Identity

	path  string
	level slog.LevelVar
	// reopeners open again, at each reload, the files that may have been rotated.
	reopeners []func() error
	reloading sync.Mutex
	reloads   atomic.Uint64 // tried
}

// Start opens the translator and all listeners.
func Start(c *Config, opts Options) (*Server, error) {
	if opts.Log == nil {
		opts.Log = io.Discard
	}
	s := &Server{path: c.path}
	s.level.Set(c.file.Log)
	s.log = c.file.LogFormat.Logger(opts.Log, &s.level)
	if err := s.start(&c.file, standin.From(opts.standIns)); err != nil {
		return nil, errors.Join(err, s.release())
	}
	return s, nil
}

func (s *Server) start(file *settings.File, fake standin.Host) error {
	env := &call.Env{World: fake.World, Log: s.log, Settings: callSettings(file)}
	if env.World == nil {
		env.World = world.Real{}
	}
	var err error
	if env.Advertised, err = s.openAdvertised(file, fake); err != nil {
		return err
	}
	if err := s.openRecords(file, env); err != nil {
		return err
	}
	node, err := s.openState(file, fake, env.Advertised) // first, since its lock keeps a second server off our translator
	if err != nil {
		return err
	}
	if err := s.openTranslators(file, fake, env); err != nil {
		return err
	}
	s.front = dispatch.New(file, s.log, node, env.Advertised)
	env.Auth, env.Registrar, env.Store = s.front, s.front, node
	s.front.Paths = guide(file, env)
	ready := make(chan struct{})
	defer close(ready)
	env.Stack = sipstack.New(sipstack.Options{
		World: env.World, Log: s.log, Handle: s.front.Handle, TLS: file.TLS(), MaxConnections: file.Limits.Connections,
		Relay: node.Relay(), Ready: ready, Screen: s.front.Screen,
		Advertise: node.SentBy, Carry: s.front.Paths.Carry,
		Unwanted: func(invite *sipstack.Outgoing, res *sip.Response) { s.front.Calls.Unwanted(invite, res) },
	})
	s.front.Stack, s.front.Calls = env.Stack, call.NewTable(env)
	s.calls.Store(s.front.Calls)
	s.closers = append(s.closers, func() error { env.Stack.Close(); return nil })
	for number, realm := range file.AllRealms() {
		for _, e := range realm.Listen {
			if _, err := env.Stack.ListenIn(uint8(number), e, realm.Link); err != nil {
				return err
			}
		}
	}
	if err := s.resume(env); err != nil {
		return err
	}
	relay, err := s.openMGCP(file, env)
	if err != nil {
		return fmt.Errorf("MGCP listener: %w", err)
	}
	if err := s.openAdmin(file, env, relay); err != nil {
		return err
	}
	if fake.World == nil {
		s.closers = append(s.closers, s.trim())
	}
	s.logNotes(file)
	s.log.Info("serving", "domain", file.Domain, "sip", file.SIP.Listen, "subscribers", file.Population())
	return nil
}

// Calls returns how many calls are ringing or established.
func (s *Server) Calls() int { return s.front.Calls.Stats().Calls }

// Close drains the server, and stops it. Its answered calls go on: with the other
// nodes of a cluster, or else with the next server that opens its store.
func (s *Server) Close() error {
	if s.closers == nil {
		return nil
	}
	return errors.Join(s.handOver(), s.release())
}

func (s *Server) release() (err error) {
	for i := len(s.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, s.closers[i]())
	}
	s.closers = nil
	return err
}

func callSettings(f *settings.File) call.Settings {
	return call.Settings{
		Interworking: interworking(f), Learn: f.Translator.Learn, Contact: f.Cluster.Contact, Ports: f.Translator.PortRange(),
		MaxCalls: f.Limits.Calls, MaxSubscriberCalls: f.Limits.SubscriberCalls, MaxStreams: f.Limits.Streams,
		Hold: f.Buffer.Hold, Grace: f.Translator.Grace, Ring: f.Limits.Ring, Silence: f.Limits.Silence, Offline: f.Limits.Offline,
		Delay: f.Optimize.Delay, Spread: f.Optimize.Spread, Patience: f.Translator.Patience,
	}
}

func guide(f *settings.File, env *call.Env) *paths.Guide {
	g := &paths.Guide{Pool: env.Pool, Advertised: env.Advertised}
	for _, r := range f.AllRealms() {
		g.Realms = append(g.Realms, paths.Realm{Listen: r.Listen, Pool: config.Prefixes(r.Pool)})
	}
	for _, r := range f.Translator.Remotes {
		if r.BehindItsNAT() {
			g.Distant = append(g.Distant, r.Name)
		}
	}
	return g
}
