package host

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// fencePriority puts the rules shortly before that of the main table, 32766.
	fencePriority = 32000
	fenceRanks    = 4
)

// fenceRule is a routing rule for packets to a pool, or in the last two ranks from it.
type fenceRule struct {
	rank    int
	pool    netip.Prefix
	through string
	table   int // 0 refuses
}

func (r fenceRule) netlink() *netlink.Rule {
	rule := netlink.NewRule()
	rule.Priority, rule.IifName, rule.Table = fencePriority+r.rank, r.through, r.table
	rule.Dst = &net.IPNet{IP: r.pool.Addr().AsSlice(), Mask: net.CIDRMask(r.pool.Bits(), r.pool.Addr().BitLen())}
	if r.rank >= fenceRanks/2 {
		rule.Src, rule.Dst = rule.Dst, nil
	}
	if r.table == 0 {
		rule.Type = unix.FR_ACT_UNREACHABLE
	}
	return rule
}

// Fence sets the routing rules for a pool that is routed to the device tun. With
// a link, packets that come through any other are refused. With a table, packets
// from the pool are routed by that alone, but not those that the host itself sends
// from an address of its own. It returns the link's index. Of the rules that a former
// process left, those that are still wanted are never out of force.
func Fence(pool []netip.Prefix, link, tun string, table int, own []netip.Addr) (index int, err error) {
	if link != "" {
		found, err := netlink.LinkByName(link)
		if err != nil {
			return 0, fmt.Errorf("link %s: %w", link, err)
		}
		index = found.Attrs().Index
	}
	had, err := fencesOf(pool)
	if err != nil {
		return 0, err
	}
	var wanted []fenceRule
	for _, prefix := range pool {
		wanted = append(wanted, fenceRules(prefix.Masked(), link, tun, table, slices.ContainsFunc(own, prefix.Contains))...)
	}
	for _, rule := range wanted {
		if slices.Contains(had, rule) {
			continue
		}
		if err := netlink.RuleAdd(rule.netlink()); err != nil && !errors.Is(err, unix.EEXIST) {
			return 0, fmt.Errorf("add a routing rule: %w", err)
		}
	}
	for _, rule := range had {
		if !slices.Contains(wanted, rule) {
			err = errors.Join(err, netlink.RuleDel(rule.netlink()))
		}
	}
	return index, err
}

// Unfence removes the rules of a pool.
func Unfence(pool []netip.Prefix) error {
	_, err := Fence(pool, "", "", 0, nil)
	return err
}

func fencesOf(pool []netip.Prefix) (found []fenceRule, err error) {
	all, err := netlink.RuleList(netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) && !errors.Is(err, unix.EOPNOTSUPP) {
		return nil, fmt.Errorf("list the routing rules: %w", err)
	}
	for _, r := range all {
		prefix, _ := netip.ParsePrefix(cmp.Or(r.Src, r.Dst).String()) // none, if it has neither
		ours := slices.ContainsFunc(pool, func(p netip.Prefix) bool { return p.Masked() == prefix })
		if rank := r.Priority - fencePriority; ours && rank >= 0 && rank < fenceRanks {
			found = append(found, fenceRule{rank, prefix, r.IifName, r.Table})
		}
	}
	return found, nil
}

func fenceRules(pool netip.Prefix, link, tun string, table int, shared bool) (rules []fenceRule) {
	if link != "" {
		// The kernel's own ICMP errors come from lo, and other bindings' packets from tun.
		for _, through := range []string{link, "lo", tun} {
			rules = append(rules, fenceRule{0, pool, through, unix.RT_TABLE_MAIN})
		}
		rules = append(rules, fenceRule{rank: 1, pool: pool})
	}
	if table != 0 {
		// After it, the main table would lead to a namesake in another realm.
		through := ""
		if shared {
			through = tun
		}
		rules = append(rules, fenceRule{2, pool, through, table}, fenceRule{3, pool, through, 0})
	}
	return rules
}
