package pool

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/trimplus/trimplus/translator"
)

const embeddedName = "embedded"

// Embedded returns the Pool of a translator in the server's own process, which
// cannot be lost or cut off. realms has the pool of each realm.
func Embedded(ix translator.Ix, realms [][]netip.Prefix) Pool {
	return &embedded{ix: ix, realms: realms}
}

type embedded struct {
	ix       translator.Ix
	realms   [][]netip.Prefix
	draining atomic.Bool
}

func (*embedded) Standing(string) Standing           { return Standing{} }
func (*embedded) Leave(string)                       {}
func (*embedded) Await(context.Context, string) bool { return false }
func (*embedded) Forget(string)                      {}
func (*embedded) Private() bool                      { return true }
func (*embedded) Home(string) string                 { return embeddedName }
func (e *embedded) Admits() bool                     { return !e.draining.Load() }

func (e *embedded) Move(ctx context.Context, s translator.Session) (translator.Session, error) {
	return e.ix.Apply(ctx, s)
}

func (e *embedded) List(ctx context.Context) []Info {
	status, err := e.ix.Status(ctx)
	info := Info{Name: embeddedName, Pool: slices.Concat(e.realms...), Up: err == nil, Draining: e.draining.Load(), Status: status}
	if err != nil {
		info.Reason = err.Error()
	}
	return []Info{info}
}

func (e *embedded) Drain(_ context.Context, name string, on bool) error {
	if name != embeddedName {
		return ErrUnknown
	}
	e.draining.Store(on)
	return nil
}
