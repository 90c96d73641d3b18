package advertise

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"
)

// Refresh is how often a name is looked up. No media passes between a change and the next look.
const Refresh = 10 * time.Second

// Name is an advertised name, whose address may change.
type Name struct {
	// Lookup returns at least one address, or an error.
	Lookup func(context.Context) ([]netip.Addr, error)
	// Moved hears of each new address but the first.
	Moved func(netip.Addr)
	Log   *slog.Logger
}

// Follow looks the name up until ctx ends, starting from an address that it had.
// While look-ups fail, the last answer stands.
func (n Name) Follow(ctx context.Context, current netip.Addr) {
	tick := time.NewTicker(Refresh)
	defer tick.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		addrs, err := n.Lookup(ctx)
		switch {
		case err != nil && !failing && ctx.Err() == nil:
			n.Log.Warn("cannot look up the advertised name; its last address stays", "address", current, "error", err)
		case err == nil && !slices.Contains(addrs, current):
			n.Log.Info("the advertised name has a new address", "was", current, "address", addrs[0])
			current = addrs[0]
			n.Moved(current)
		}
		failing = err != nil
	}
}
