// Package pool is the translators that a server has: one embedded, or several
// remote ones among which it spreads its calls.
//
// The pool keeps no copy of a session. It knows where each is, says how it stands
// there, and wakes its call when that changes. The call then makes it again or
// moves it, since only she can tell the parties.
package pool

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/trimplus/trimplus/translator"
)

// Errors of a Pool, and of a Remote's Apply.
var (
	// ErrUnreachable says nothing of the media, which a translator that is merely
	// cut off goes on forwarding.
	ErrUnreachable = errors.New("no translator answers")
	// ErrDraining says that all which answer are draining.
	ErrDraining = errors.New("no translator takes new calls")
	// ErrUnfit comes with a refusal that another translator might not give.
	ErrUnfit   = errors.New("refused by the call's translator")
	ErrUnknown = errors.New("no translator has that name")
)

// Pool is what calls and the operator need besides Ix. It is safe for concurrent
// use, though not for one session.
type Pool interface {
	// Standing says what, if anything, is to be done about a session.
	Standing(id string) Standing
	// Move binds a session afresh on the translator that suits it best. It stays
	// in force where it was until Leave.
	Move(ctx context.Context, s translator.Session) (translator.Session, error)
	Leave(id string)
	// Await waits for a translator that the session needs, if that has only just
	// fallen silent, and reports whether it is back.
	Await(ctx context.Context, id string) bool
	// Forget stops renewing a session, and leaves it to its next owner.
	Forget(id string)
	// Private reports whether the translator is out of other servers' reach.
	Private() bool
	// Home names the translator of a session.
	Home(id string) string

	// Checkpoints returns pool addresses at which agents can check their paths, the best first.
	Checkpoints() []netip.Addr
	// Admits reports whether some translator takes new calls.
	Admits() bool
	List(ctx context.Context) []Info
	// Drain has a translator refuse new calls, or take them again. Its calls move
	// to the others, if there are any.
	Drain(ctx context.Context, name string, on bool) error
}

// Standing is how a session stands on its translator. The zero value is well.
type Standing struct {
	// Down is since when the translator has not answered.
	Down time.Time
	// Missing says that it may not have the session as last granted.
	Missing bool
	// Draining is the time over which its calls are to spread their leaving.
	Draining time.Duration
}

// Info describes a translator.
type Info struct {
	Name    string         `json:"name"`
	Address string         `json:"address,omitempty"`
	Pool    []netip.Prefix `json:"pool"`
	Up      bool           `json:"up"`
	// Reason says why it is not up.
	Reason   string `json:"reason,omitempty"`
	Draining bool   `json:"draining"`
	// Status is empty while it is down, and counts the calls of all servers.
	translator.Status
}
