package translator

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/translator/internal/fastpath"
	"github.com/trimplus/trimplus/translator/internal/host"
	"github.com/trimplus/trimplus/translator/internal/share"
	"github.com/trimplus/trimplus/translator/internal/tun"
)

const (
	labelVersion = 1
	maxLabel     = 255
	// exitPatience is how long a process that is ending may take to let go of its device.
	exitPatience = 2 * time.Second
)

// label is the alias of a lasting TUN device. Later versions may only add to it.
type label struct {
	Version    int             `json:"trimplus"`
	Name       uint64          `json:"name"` // the key of GatewayConfig.Name
	Forwarding host.Forwarding `json:"turned_on,omitempty"`
	Tuning     host.Tuning     `json:"tuned,omitempty"`
	// Plain says that the device has no lasting eBPF programs.
	Plain bool `json:"plain,omitempty"`
}

func (l label) String() string {
	text, _ := json.Marshal(l) // numbers and strings
	if len(text) > maxLabel {
		return label{Version: l.Version, Name: l.Name, Plain: l.Plain}.String() // after a restart, the settings then stay
	}
	return string(text)
}

// leftover is what a Gateway has put on its host. The TUN device leads to the rest.
type leftover struct {
	tun.Lasting
	label label
	pool  []netip.Prefix // its routes, and the host's addresses that it shares
}

// restore puts back the host's settings.
func (l label) restore() error { return errors.Join(l.Tuning.Restore(), l.Forwarding.Restore()) }

// persist makes the TUN device outlive the process, as the record of what it has changed.
func (g *Gateway) persist() error {
	g.persists = true
	return g.tun.Persist(g.label.String())
}

func leftovers() (all []leftover, err error) {
	devices, err := tun.List()
	for _, d := range devices {
		if l := (leftover{Lasting: d}); json.Unmarshal([]byte(d.Label), &l.label) == nil && l.label.Version > 0 {
			shared, failed := share.Routed(d.Index)
			for _, a := range shared {
				l.pool = append(l.pool, netip.PrefixFrom(a, a.BitLen()))
			}
			l.pool = append(l.pool, d.Routes...)
			all, err = append(all, l), errors.Join(err, failed)
		}
	}
	return all, err
}

func (l leftover) String() string { return fmt.Sprint(l.Name, " for ", l.pool) }

func (l leftover) overlaps(pools []netip.Prefix) bool {
	return slices.ContainsFunc(l.pool, func(p netip.Prefix) bool { return slices.ContainsFunc(pools, p.Overlaps) })
}

// remove leaves the host's settings as they are. The device goes last but for the programs
// and rules, which do nothing without it, so that a removal that fails can be repeated.
func (l leftover) remove() error {
	err := fastpath.CanLast()
	if err == nil || l.label.Plain {
		err = errors.Join(host.Unfence(l.pool), host.Unanswer(l.pool))
	}
	if err != nil {
		return fmt.Errorf("remove %v: %w", l, err)
	}
	return errors.Join(l.Delete(), sweep())
}

// sweep removes the programs and rules whose TUN device is gone.
func sweep() error {
	if fastpath.CanLast() != nil {
		return share.Sweep()
	}
	return errors.Join(share.Sweep(), fastpath.Sweep())
}

// Remove ends the forwarding that Gateways with Persist have left in the network
// namespace of the calling thread, and undoes all that they changed there. It
// describes each that it has removed. One that is running is left, with an error.
func Remove() (removed []string, err error) {
	all, err := leftovers()
	running := slices.ContainsFunc(all, func(l leftover) bool { return l.InUse })
	for _, l := range all {
		if l.InUse {
			err = errors.Join(err, fmt.Errorf("%v is in use: stop its translator first", l))
		} else if failed := l.remove(); failed != nil {
			err = errors.Join(err, failed)
		} else if removed = append(removed, l.String()); !running {
			err = errors.Join(err, l.label.restore())
		}
	}
	if len(all) == 0 { // someone may have deleted a device by hand
		err = errors.Join(err, sweep())
	}
	return removed, err
}

// predecessors returns the leftovers that are this Gateway's, first those that
// have a part of its pool.
func (g *Gateway) predecessors(pools []netip.Prefix, lasting bool) ([]leftover, error) {
	for deadline := time.Now().Add(exitPatience); ; time.Sleep(10 * time.Millisecond) {
		all, err := leftovers()
		var ours, namesakes []leftover
		for _, l := range all {
			if l.overlaps(pools) {
				ours = append(ours, l)
			} else if (lasting || g.leaves && l.label.Plain) && !l.InUse && l.label.Name == g.label.Name {
				namesakes = append(namesakes, l)
			}
		}
		busy := slices.IndexFunc(ours, func(l leftover) bool { return l.InUse })
		if busy < 0 {
			return append(ours, namesakes...), err
		} else if time.Now().After(deadline) {
			return nil, fmt.Errorf("a running translator has the pool: %v", ours[busy])
		}
	}
}

// openDevice takes over the TUN device of a predecessor, or makes one.
func (g *Gateway) openDevice(pools []netip.Prefix, queues int, lasting bool) error {
	former, err := g.predecessors(pools, lasting)
	if err != nil {
		return err
	}
	for i, l := range former {
		maps.Copy(g.label.Forwarding, l.label.Forwarding)
		maps.Copy(g.label.Tuning, l.label.Tuning)
		if i == 0 && (lasting || g.leaves && l.label.Plain) {
			g.tun, err = l.Open(queues)
			g.routes, g.formerPool, g.succeeds, g.label.Plain = l.Routes, l.pool, true, l.label.Plain
		} else if err = l.remove(); err == nil {
			g.log.Warn("removed a former translator's path, which cannot be adopted with these settings", "device", l.String())
		}
		if err != nil {
			g.succeeds = true // which leaves the rest as it is
			return err
		}
	}
	if g.tun == nil {
		g.tun, err = tun.Open(gatewayMTU, queues)
	}
	return err
}

// routePool makes the routes to the device those of the pool.
func (g *Gateway) routePool(pools []netip.Prefix) error {
	former := slices.Clone(g.routes)
	for _, prefix := range g.tenancy.routed(pools) {
		if i := slices.Index(former, prefix.Masked()); i >= 0 {
			former = slices.Delete(former, i, i+1)
		} else if err := g.tun.AddRoute(prefix); err != nil {
			return err
		} else {
			g.routes = append(g.routes, prefix.Masked())
		}
	}
	for _, prefix := range former {
		g.log.Warn("the pool has changed: replaced a former translator's route", "prefix", prefix)
		if err := errors.Join(host.Unanswer([]netip.Prefix{prefix}), g.tun.DeleteRoute(prefix)); err != nil {
			return err
		}
	}
	return host.Unfence(slices.DeleteFunc(g.formerPool, func(former netip.Prefix) bool {
		return slices.ContainsFunc(pools, func(p netip.Prefix) bool { return p.Masked() == former })
	}))
}

// restoreHost undoes all that the Gateway has changed.
func (g *Gateway) restoreHost() error {
	pool := slices.Clone(g.routes)
	for a := range g.tenancy.own {
		pool = append(pool, netip.PrefixFrom(a, a.BitLen()))
	}
	err := errors.Join(host.Unanswer(g.routes), g.label.restore())
	if g.tun != nil && len(g.tenancy.own) > 0 {
		err = errors.Join(err, share.Unroute(g.tun.Index()))
	}
	if g.tenancy.ports == nil { // the addresses may be another translator's
		pool = g.routes
	}
	if err = errors.Join(err, host.Unfence(pool)); g.persists {
		return errors.Join(err, tun.Lasting{Name: g.tun.Name(), Index: g.tun.Index()}.Delete())
	}
	return err
}
