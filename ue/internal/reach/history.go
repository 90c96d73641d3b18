package reach

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/sipstack"
)

const (
	// winnerMemory is how long the winner of a race goes first on its network.
	// After that the order of the configuration gets another chance.
	winnerMemory = time.Hour
	// maxHistory bounds the winners, and the servers that were left.
	maxHistory = 64
)

// history is which ways have worked, and which servers have failed.
type history struct {
	won  map[winner]time.Time
	left map[sipstack.Endpoint]time.Time
}

// winner is a way on one network, which is told by the subnet of its source.
type winner struct {
	link    string
	network netip.Prefix
	server  sipstack.Endpoint
	stale   bool
}

func winnerOf(w Way) winner {
	bits := 64
	if w.Source.Is4() {
		bits = 24
	}
	return winner{w.Link, netip.PrefixFrom(w.Source, bits).Masked(), w.Server, w.Stale}
}

// stamp notes the present time for a key, in place of the oldest if there is no room.
func stamp[K comparable](times *map[K]time.Time, key K) {
	if *times == nil {
		*times = make(map[K]time.Time)
	}
	if (*times)[key] = time.Now(); len(*times) > maxHistory {
		delete(*times, slices.MinFunc(slices.Collect(maps.Keys(*times)), func(x, y K) int { return (*times)[x].Compare((*times)[y]) }))
	}
}

// wonAt returns the zero time unless the win is recent, and its server has not failed since.
func (h *history) wonAt(w Way) time.Time {
	if at := h.won[winnerOf(w)]; time.Since(at) < winnerMemory && at.After(h.left[w.Server]) {
		return at
	}
	return time.Time{}
}

// Sort puts first the way that last won on its network, and last those that are
// stale or whose servers have failed. The others keep their order.
func (d *Directory) Sort(ways []Way) {
	d.mu.Lock()
	defer d.mu.Unlock()
	h := &d.history
	staleLast := map[bool]int{true: 1}
	slices.SortStableFunc(ways, func(x, y Way) int {
		return cmp.Or(h.wonAt(y).Compare(h.wonAt(x)), staleLast[x.Stale]-staleLast[y.Stale], h.left[x.Server].Compare(h.left[y.Server]))
	})
}

// Prefer says that one way works on its network, where another has failed. If the
// two differ only in their host, the failed one also goes last on every other link.
func (d *Directory) Prefer(works, failed Way) {
	d.mu.Lock()
	defer d.mu.Unlock()
	h := &d.history
	if works.Alike(failed) && works.Server.Addr.Addr() != failed.Server.Addr.Addr() && !works.Stale {
		stamp(&h.left, failed.Server)
	}
	stamp(&h.won, winnerOf(works))
	d.announce()
}

// Refused says that a way's server has turned us away, so that it goes last on every link.
func (d *Directory) Refused(w Way) {
	d.mu.Lock()
	defer d.mu.Unlock()
	stamp(&d.history.left, w.Server)
}

// LeftAt returns when a way's server last failed, or the zero time.
func (d *Directory) LeftAt(w Way) time.Time {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.history.left[w.Server]
}
