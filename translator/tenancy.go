package translator

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/translator/internal/host"
	"github.com/trimplus/trimplus/translator/internal/share"
)

const (
	// repairInterval is how long a firewall's reload or a link's reset can keep packets from the pool.
	repairInterval = time.Second
	// inheritanceTime is how long the host's ports that a former process held are
	// kept for its sessions, if it left no notes of them.
	inheritanceTime = 5 * time.Minute
)

// tenancy is how the addresses of a pool reach a Gateway's host. Each is one of:
//
//   - the host's own, of which the Gateway has only the ports that it uses;
//   - spare in the network of a link, where the host answers for it;
//   - routed here by the network.
type tenancy struct {
	own   map[netip.Addr]string // with the link of its realm
	spare host.Spare
	// shares and routes say, by IP version, whether any address is the host's own, and any is not.
	shares, routes [2]bool
	ports          *share.Ports // nil unless some address is the host's own
	// trouble is what the latest repair could not mend.
	trouble string
}

// survey sorts the addresses of the pools. It changes nothing.
func survey(config []Realm, realms []realm) (*tenancy, error) {
	t := &tenancy{own: map[netip.Addr]string{}, spare: host.Spare{}}
	for i, r := range realms {
		own, err := host.Own(r.prefixes)
		if err != nil {
			return nil, err
		}
		for _, a := range own {
			t.own[a], t.shares[version(a)] = config[i].Link, true
		}
		for v, usable := range r.usable {
			others := slices.DeleteFunc(slices.Clone(usable), t.isOwn)
			t.routes[v] = t.routes[v] || len(others) > 0
			if err := t.spare.Add(others, config[i].Link); err != nil {
				return nil, err
			}
		}
	}
	return t, nil
}

func (t *tenancy) isOwn(a netip.Addr) bool {
	_, own := t.own[a]
	return own
}

// leavesMarks reports whether a process that is killed leaves more on the host than IP forwarding.
func (t *tenancy) leavesMarks() bool { return len(t.own)+len(t.spare) > 0 }

// routed returns the prefixes that are routed whole to the TUN device.
func (t *tenancy) routed(pools []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(pools), func(p netip.Prefix) bool { return p.IsSingleIP() && t.isOwn(p.Addr()) })
}

// sharePorts starts to share the host's own addresses, and ends a former process's sharing of any other.
func (g *Gateway) sharePorts() (err error) {
	if len(g.tenancy.own) == 0 {
		if g.succeeds {
			return share.Unroute(g.tun.Index())
		}
		return nil
	}
	g.tenancy.ports, err = share.Open(share.Config{
		Addresses: g.tenancy.own, TunnelPort: gatewayTunnelPort, Device: g.tun.Name(), Index: g.tun.Index(),
		Namespace: g.namespace, Transit: g.transit(),
	})
	if err != nil {
		return err
	}
	for _, r := range g.realms {
		r.host, r.isOwn = g.tenancy.ports, g.tenancy.isOwn
	}
	g.remembered = parseMemos(g.tenancy.ports.Memos())
	g.log.Info("sharing this host's own addresses", "addresses", slices.SortedFunc(maps.Keys(g.tenancy.own), netip.Addr.Compare))
	return share.Sweep()
}

// transit refuses it only for an IP version whose whole pool is the host's own.
func (g *Gateway) transit() host.Transit {
	transit := g.label.Forwarding.Transit()
	for v := range transit {
		transit[v].Refused = transit[v].Refused && !g.tenancy.routes[v]
	}
	return transit
}

// enableForwarding turns on as little as the pool needs, and reports whether any was off.
func (g *Gateway) enableForwarding() (wasOff bool, err error) {
	t, f := g.tenancy, g.label.Forwarding
	if t.routes[0] {
		wasOff, err = f.EnableIPv4()
	} else if t.shares[0] {
		wasOff, err = f.EnableIPv4Links(g.tun.Name())
	}
	if err == nil && (t.routes[1] || t.shares[1]) {
		off, err := f.EnableIPv6(g.tun.Name())
		return wasOff || off, err
	}
	return wasOff, err
}

// answerForSpares makes the host answer ARP and neighbour discovery for the spare addresses.
func (g *Gateway) answerForSpares() error {
	for _, a := range g.tenancy.spare.Yield() {
		g.log.Warn("another host answers for an address of the pool, so its packets will not come here unless that host sends them", "address", a)
	}
	_, err := g.tenancy.spare.Answer(g.label.Tuning)
	return err
}

// watchHost puts back what other programs have undone of the Gateway's settings.
func (g *Gateway) watchHost(pools []netip.Prefix, now time.Time) {
	t, trouble := g.tenancy, ""
	if err := g.namespace.Do(func() error { return errors.Join(g.repair(), t.checkOwn(pools)) }); err != nil {
		trouble = err.Error()
	}
	if trouble != t.trouble && trouble != "" {
		g.log.Error("packets may not reach the pool", "error", trouble)
	}
	t.trouble = trouble
	if t.ports != nil && now.Sub(g.epoch) > inheritanceTime && g.forgetMemos() {
		t.ports.ReleaseInherited()
	}
}

func (g *Gateway) repair() error {
	t := g.tenancy
	if !t.leavesMarks() {
		return nil
	}
	before := g.label.String()
	forwarding, err := g.enableForwarding()
	answers, failed := t.spare.Answer(g.label.Tuning)
	err = errors.Join(err, failed)
	var rules bool
	if t.ports != nil {
		rules, failed = t.ports.Repair(g.transit())
		err = errors.Join(err, failed)
	}
	if err == nil && (forwarding || answers || rules) {
		g.log.Warn("restored settings of the host that the pool needs", "forwarding", forwarding, "proxy_entries", answers, "rules", rules)
	}
	if g.label.String() != before {
		err = errors.Join(err, g.persist())
	}
	return err
}

// checkOwn finds an address of the pool that the host has been given since the start.
func (t *tenancy) checkOwn(pools []netip.Prefix) error {
	own, err := host.Own(pools)
	if i := slices.IndexFunc(own, func(a netip.Addr) bool { return !t.isOwn(a) }); i >= 0 {
		return errors.New(own[i].String() + " has become this host's own address; restart the translator to share it")
	}
	return err
}
