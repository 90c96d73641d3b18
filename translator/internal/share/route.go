package share

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/translator/internal/host"
)

// The numbers are arbitrary. The marks avoid the bits that Tailscale, Kubernetes
// and WireGuard look at.
const (
	// table is the routing table that leads each shared address to its TUN device.
	table = 29810
	// markRoute is on a packet for which a shared address lies behind the TUN device.
	markRoute = 0x54000001
	// markReply is on one from the TUN device to the host itself. For that, only the
	// check of its source (rp_filter), which comes through lo, must find the device.
	markReply = 0x54000002
)

func familyOf(a netip.Addr) int {
	if a.Is4() {
		return netlink.FAMILY_V4
	}
	return netlink.FAMILY_V6
}

func single(a netip.Addr) *net.IPNet {
	return &net.IPNet{IP: a.AsSlice(), Mask: net.CIDRMask(a.BitLen(), a.BitLen())}
}

func addrOf(n *net.IPNet) netip.Addr {
	prefix, _ := netip.ParsePrefix(n.String()) // none, for nil
	return prefix.Addr()
}

// firstRule returns a rule of priority 0. systemd-networkd deletes the rules that
// it does not know, unless their protocol is the kernel's.
func firstRule(family, table int) *netlink.Rule {
	r := netlink.NewRule()
	r.Family, r.Priority, r.Table, r.Protocol = family, 0, table, unix.RTPROT_KERNEL
	return r
}

func rulesFor(a netip.Addr) []*netlink.Rule {
	marked := firstRule(familyOf(a), table)
	marked.Dst, marked.Mark = single(a), markRoute
	if a.Is6() {
		return []*netlink.Rule{marked}
	}
	reply := *marked
	reply.Mark, reply.IifName = markReply, "lo"
	return []*netlink.Rule{marked, &reply}
}

// route makes the routes and rules of a TUN device those of its shared addresses.
func route(c Config) error {
	former, err := Routed(c.Index)
	if err != nil {
		return err
	}
	for _, a := range former {
		if _, wanted := c.Addresses[a]; !wanted {
			err = errors.Join(err, netlink.RouteDel(&netlink.Route{Table: table, LinkIndex: c.Index, Dst: single(a)}))
		}
	}
	for a := range c.Addresses {
		err = errors.Join(err, host.AcceptOwn(c.Device, a), netlink.RouteReplace(&netlink.Route{Table: table, LinkIndex: c.Index, Dst: single(a)}))
		for _, r := range rulesFor(a) {
			if failed := netlink.RuleAdd(r); !errors.Is(failed, unix.EEXIST) {
				err = errors.Join(err, failed)
			}
		}
		if err == nil && !ruled(a) {
			err = requeueLocal(familyOf(a))
		}
		if err != nil {
			return fmt.Errorf("route some ports of %v to %s: %w", a, c.Device, err)
		}
	}
	return err
}

// requeueLocal moves the rule for the host's own addresses behind the others of
// priority 0. A stand-in keeps it in force meanwhile. Once our rules are gone,
// the list is as it was.
func requeueLocal(family int) error {
	local, standIn := firstRule(family, unix.RT_TABLE_LOCAL), firstRule(family, unix.RT_TABLE_LOCAL)
	standIn.Protocol = unix.RTPROT_STATIC
	if err := netlink.RuleAdd(standIn); err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	if err := netlink.RuleDel(local); err != nil && !errors.Is(err, unix.ENOENT) {
		return errors.Join(err, netlink.RuleDel(standIn))
	}
	if err := netlink.RuleAdd(local); err != nil {
		return err
	}
	return netlink.RuleDel(standIn)
}

// ruled reports whether the rules of an address come before that of the local table.
func ruled(a netip.Addr) bool {
	all, _ := host.Whole(func() ([]netlink.Rule, error) { return netlink.RuleList(familyOf(a)) }) // what cannot be seen is added again
	found := 0
	for _, r := range all {
		if r.Table == unix.RT_TABLE_LOCAL {
			break
		} else if r.Table == table && addrOf(r.Dst) == a {
			found++
		}
	}
	return found == len(rulesFor(a))
}

func routed(c Config) bool {
	have, _ := Routed(c.Index) // as in ruled
	for a := range c.Addresses {
		if !slices.Contains(have, a) || !ruled(a) {
			return false
		}
	}
	return true
}

// Routed returns the addresses that are shared with the TUN device of an index, or with any for 0.
func Routed(index int) (all []netip.Addr, err error) {
	routes, err := host.Whole(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: table}, netlink.RT_FILTER_TABLE)
	})
	if err != nil {
		return nil, fmt.Errorf("list routing table %d: %w", table, err)
	}
	for _, r := range routes {
		if index == 0 || r.LinkIndex == index {
			all = append(all, addrOf(r.Dst))
		}
	}
	return all, nil
}

// staleRules returns the addresses that have rules and no route.
func staleRules() (stale []netip.Addr, err error) {
	all, err := host.Whole(func() ([]netlink.Rule, error) { return netlink.RuleList(netlink.FAMILY_ALL) })
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return nil, fmt.Errorf("list the routing rules: %w", err)
	}
	for _, r := range all {
		if a := addrOf(r.Dst); r.Table == table && a.IsValid() && !slices.Contains(stale, a) {
			stale = append(stale, a)
		}
	}
	if len(stale) == 0 {
		return nil, nil
	}
	live, err := Routed(0)
	return slices.DeleteFunc(stale, func(a netip.Addr) bool { return slices.Contains(live, a) }), err
}

func deleteRules(addresses []netip.Addr) (err error) {
	for _, a := range addresses {
		for _, r := range rulesFor(a) {
			if failed := netlink.RuleDel(r); failed != nil && !errors.Is(failed, unix.ENOENT) {
				err = errors.Join(err, fmt.Errorf("remove the routing rule of %v: %w", a, failed))
			}
		}
	}
	return err
}

// Unroute ends the sharing of every address with the TUN device of an index.
func Unroute(index int) error {
	return errors.Join(route(Config{Index: index}), Sweep())
}
