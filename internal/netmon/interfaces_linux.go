package netmon

import (
	"cmp"
	"errors"
	"math"
	"net"
	"regexp"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ownTUN matches the names that the translator gives its devices.
var ownTUN = regexp.MustCompile(`^trim\d+$`)

// A cost ranks a default route. It is the metric, plus otherTable outside the main
// table: metrics say nothing between tables, and ordinary traffic uses the main one.
type cost uint64

const (
	otherTable cost = 1 << 32
	noRoute    cost = math.MaxUint64
)

// Interfaces implements Links.
func (n *Netlink) Interfaces() ([]Interface, error) { return consistently(n.interfaces) }

func (n *Netlink) interfaces() ([]Interface, error) {
	links, linksErr := netlink.LinkList()
	addrs, addrsErr := netlink.AddrList(nil, netlink.FAMILY_ALL)
	costs4, err4 := defaultRoutes(unix.AF_INET)
	costs6, err6 := defaultRoutes(unix.AF_INET6)
	if err := errors.Join(linksErr, addrsErr, err4, err6); err != nil {
		return nil, err
	}
	links = slices.DeleteFunc(links, func(l netlink.Link) bool {
		return l.Attrs().Flags&net.FlagLoopback != 0 || l.Type() == "tuntap" && ownTUN.MatchString(l.Attrs().Name)
	})
	slices.SortFunc(links, func(x, y netlink.Link) int {
		x4, x6, y4, y6 := costs4.of(x), costs6.of(x), costs4.of(y), costs6.of(y)
		return cmp.Or(cmp.Compare(min(x4, x6), min(y4, y6)), cmp.Compare(x4, y4), cmp.Compare(x.Attrs().Name, y.Attrs().Name))
	})
	var all []Interface
	var connected []int
	for _, l := range links {
		attrs := l.Attrs()
		i := Interface{
			Name: attrs.Name, On: attrs.Flags&net.FlagUp != 0, Carrier: attrs.RawFlags&unix.IFF_LOWER_UP != 0,
			Default4: costs4.of(l) != noRoute, Default6: costs6.of(l) != noRoute,
		}
		for _, a := range addrs {
			if addr, ok := ready(a); ok && a.LinkIndex == attrs.Index {
				i.Addrs = append(i.Addrs, addr)
			}
		}
		if i.Carrier {
			connected = append(connected, attrs.Index)
			i.Resolvers, i.NAT64 = n.adverts.of(attrs.Index, time.Now())
		}
		all = append(all, i)
	}
	n.adverts.keepOnly(connected) // the others may come back on another network
	return all, nil
}

// costs has the cost of each link's best default route, by the link's index.
type costs map[int]cost

func (c costs) of(l netlink.Link) cost {
	if best, ok := c[l.Attrs().Index]; ok {
		return best
	}
	return noRoute
}

// defaultRoutes looks in the main table, and in each that a rule leads to.
func defaultRoutes(family int) (costs, error) {
	routes, err := readRoutes(family)
	if err != nil {
		return nil, err
	}
	rules, err := netlink.RuleList(family)
	if errors.Is(err, netlink.ErrDumpInterrupted) { // any other error is a kernel without policy routing
		return nil, err
	}
	best := make(costs)
	for _, r := range routes {
		if r.kind != unix.RTN_UNICAST || r.to.Bits() != 0 {
			continue
		}
		c := cost(r.metric)
		if r.table != unix.RT_TABLE_MAIN {
			if !slices.ContainsFunc(rules, func(rule netlink.Rule) bool { return rule.Table == r.table }) {
				continue
			}
			c += otherTable
		}
		if old, ok := best[r.link]; !ok || c < old {
			best[r.link] = c
		}
	}
	return best, nil
}
