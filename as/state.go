package as

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/as/internal/cluster"
	"github.com/trimplus/trimplus/as/internal/settings"
	"github.com/trimplus/trimplus/as/internal/store"
	"github.com/trimplus/trimplus/internal/standin"
	"github.com/trimplus/trimplus/internal/state"
)

const (
	// lull is how long a server that stops waits for a call to have nothing under
	// way. One that stands alone gives ringing calls no longer, since nobody takes
	// new ones meanwhile.
	lull = time.Second
	// farewell bounds the rest of a stop: storing the calls, and seeing them taken.
	farewell    = 25 * time.Second
	ringingPoll = 50 * time.Millisecond
)

func (s *Server) openState(file *settings.File, fake standin.Host, advertised *advertise.Map) (*cluster.Node, error) {
	c := cluster.Config{Store: fake.Store, Log: s.log, Lease: file.Cluster.Lease, Advertised: advertised}
	if c.Store == nil && fake.World == nil {
		var err error
		if c.Store, err = openStore(file); err != nil {
			return nil, fmt.Errorf("open the state: %w", err)
		}
	}
	for _, realm := range file.AllRealms() {
		c.Listeners = append(c.Listeners, realm.Listen)
	}
	node := cluster.New(c)
	s.closers = append(s.closers, node.Close)
	return node, nil
}

func openStore(file *settings.File) (state.Store, error) {
	if !file.Clustered() {
		return store.OpenFolder(file.StateFolder())
	}
	secure, err := file.Cluster.TLS()
	if err != nil {
		return nil, err
	}
	return store.OpenRedis(context.Background(), file.State, cmp.Or(file.Cluster.Name, file.Domain), secure)
}

// resume goes on with what the store has.
func (s *Server) resume(env *call.Env) error {
	node := s.front.Node
	s.closers = append(s.closers, func() error { node.Stop(); return nil })
	if err := node.Start(env.Stack, s.front.Calls, s.front); err != nil {
		return fmt.Errorf("read the state: %w", err)
	}
	if resumed := node.Status().Resumed; resumed > 0 {
		s.log.Info("resumed the stored calls", "calls", resumed)
	}
	// An embedded translator may still forward for calls that ended with the last
	// process. In a cluster, that one's calls come back only once its lease is over.
	if gateway, ok := env.Translator.(interface{ ReleaseUnclaimed() int }); ok {
		var wait time.Duration
		if node.Shared() {
			wait = node.Lease + farewell
		}
		release := time.AfterFunc(wait, func() { gateway.ReleaseUnclaimed() })
		s.closers = append(s.closers, func() error { release.Stop(); return nil })
	}
	return nil
}

// handOver refuses new calls, lets those that ring finish, and leaves the rest
// to a successor.
func (s *Server) handOver() error {
	node, calls, patience := s.front.Node, s.front.Calls, lull
	s.front.Drain()
	if node.Drain(); node.Status().Nodes > 1 {
		patience = s.front.File().Cluster.Drain
	}
	for deadline := time.Now().Add(patience); calls.Ringing() > 0 && time.Now().Before(deadline); {
		time.Sleep(ringingPoll)
	}
	ctx, cancel := context.WithTimeout(context.Background(), farewell)
	defer cancel()
	held := s.Calls()
	if problem := node.Status().Problem; problem != "" && held > 0 {
		s.log.Error("stopping while the store fails; its calls are out of date", "calls", held, "error", problem)
	} else if held > 0 {
		s.log.Info("leaving the calls to the next server", "calls", held)
	}
	node.Surrender()
	calls.Surrender(ctx, lull)
	if err := node.Leave(ctx); err != nil {
		return fmt.Errorf("hand the calls to the other nodes: %w", err)
	}
	return nil
}
