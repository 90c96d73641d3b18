package host

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// proxyFlags has a flag that means nothing on a proxy entry. It tells ours
	// from those that were made by hand.
	proxyFlags = netlink.NTF_PROXY | netlink.NTF_EXT_LEARNED
	// maxAsked is how many spare addresses are looked for on their link, which
	// keeps well within the kernel's table of neighbours, and askTime for how long.
	maxAsked = 256
	askTime  = 200 * time.Millisecond
)

// Spare is pool addresses that lie in the network of a link, by the link's name.
// Its hosts ask for them by ARP or neighbour discovery, and expect no router.
type Spare map[string][]netip.Addr

// Add enters those addresses of a pool that are spare: on any link, or on the given one.
func (s Spare) Add(addresses []netip.Addr, only string) error {
	links, err := Whole(netlink.LinkList)
	if err != nil {
		return fmt.Errorf("list links: %w", err)
	}
	routes, err := Whole(func() ([]netlink.Route, error) { return netlink.RouteList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return fmt.Errorf("list routes: %w", err)
	}
	for _, link := range links {
		l := link.Attrs()
		if l.RawFlags&(unix.IFF_NOARP|unix.IFF_LOOPBACK) != 0 || only != "" && l.Name != only {
			continue
		}
		var networks []netip.Prefix
		for _, r := range routes {
			if p, err := netip.ParsePrefix(r.Dst.String()); err == nil && r.LinkIndex == l.Index && r.Gw == nil && r.Via == nil && p.Bits() > 0 {
				networks = append(networks, p)
			}
		}
		for _, a := range addresses {
			if slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(a) }) {
				s[l.Name] = append(s[l.Name], a)
			}
		}
	}
	return nil
}

// Yield takes out the addresses that another host answers for, and returns them.
func (s Spare) Yield() (taken []netip.Addr) {
	answered := proxies()
	known, _ := netlink.NeighList(0, netlink.FAMILY_ALL) // without them, we trust the configuration
	for _, n := range known {
		// The kernel does not ask for an address that it remembers.
		if n.State&netlink.NUD_PERMANENT != 0 {
			answered[entryOf(n)] = false
		} else if s.has(entryOf(n).addr) {
			_ = netlink.NeighDel(&n) // it may have expired
		}
	}
	var asked []netlink.Neigh
	for name, addresses := range s {
		link, err := netlink.LinkByName(name)
		for i := 0; err == nil && i < len(addresses) && len(asked) < maxAsked; i++ {
			n := netlink.Neigh{LinkIndex: link.Attrs().Index, IP: addresses[i].AsSlice(), Flags: netlink.NTF_USE}
			if _, settled := answered[entryOf(n)]; !settled && netlink.NeighSet(&n) == nil { // which makes the kernel ask
				asked = append(asked, n)
			}
		}
	}
	if len(asked) == 0 {
		return nil
	}
	time.Sleep(askTime)                                       // only silence says that an address is free
	neighbours, _ := netlink.NeighList(0, netlink.FAMILY_ALL) // as above
	for _, n := range neighbours {
		if !slices.ContainsFunc(asked, func(q netlink.Neigh) bool { return entryOf(q) == entryOf(n) }) {
			continue
		}
		if n.State&netlink.NUD_REACHABLE != 0 {
			taken = append(taken, entryOf(n).addr)
		} else if n.State&(netlink.NUD_INCOMPLETE|netlink.NUD_FAILED) != 0 {
			_ = netlink.NeighDel(&n) // it would expire
		}
	}
	for name, addresses := range s {
		if s[name] = slices.DeleteFunc(addresses, func(a netip.Addr) bool { return slices.Contains(taken, a) }); len(s[name]) == 0 {
			delete(s, name)
		}
	}
	return taken
}

func (s Spare) has(a netip.Addr) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(s)), func(on []netip.Addr) bool { return slices.Contains(on, a) })
}

type entry struct {
	link int
	addr netip.Addr
}

func entryOf(n netlink.Neigh) entry {
	a, _ := netip.AddrFromSlice(n.IP) // the zero value is in no pool
	return entry{n.LinkIndex, a.Unmap()}
}

// proxies returns the host's proxy entries, and of each whether a translator made it.
func proxies() map[entry]bool {
	found := map[entry]bool{}
	// netlink.NeighProxyList would leave out those with a further flag.
	messages, _ := Whole(func() ([][]byte, error) { // adding an entry will show what is wrong
		request := nl.NewNetlinkRequest(unix.RTM_GETNEIGH, unix.NLM_F_DUMP)
		request.AddData(&netlink.Ndmsg{Flags: netlink.NTF_PROXY})
		return request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
	})
	for _, m := range messages {
		if n, err := netlink.NeighDeserialize(m); err == nil {
			found[entryOf(*n)] = n.Flags&proxyFlags == proxyFlags
		}
	}
	return found
}

// Answer has the kernel answer for the addresses. It may be repeated, as a link
// that goes down loses its entries, and reports whether any was missing.
func (s Spare) Answer(changed Tuning) (added bool, err error) {
	if len(s) == 0 {
		return false, nil
	}
	have := proxies()
	for name, addresses := range s {
		link, missing := netlink.LinkByName(name)
		if missing != nil { // it may come back
			continue
		}
		if slices.ContainsFunc(addresses, netip.Addr.Is4) {
			err = errors.Join(err, changed.set(name, arpDelay))
		}
		if slices.ContainsFunc(addresses, netip.Addr.Is6) {
			err = errors.Join(err, changed.answerNDP(name))
		}
		for _, a := range addresses {
			if _, ok := have[entry{link.Attrs().Index, a}]; ok {
				continue
			}
			if failed := netlink.NeighSet(&netlink.Neigh{LinkIndex: link.Attrs().Index, IP: a.AsSlice(), Flags: proxyFlags}); failed != nil {
				return added, fmt.Errorf("answer for %v on %s: %w", a, name, failed)
			}
			added = true
		}
	}
	return added, err
}

// Unanswer removes the entries that Answer has made for the addresses of a pool.
func Unanswer(pool []netip.Prefix) (err error) {
	for e, ours := range proxies() {
		if ours && slices.ContainsFunc(pool, func(p netip.Prefix) bool { return p.Contains(e.addr) }) {
			err = errors.Join(err, netlink.NeighDel(&netlink.Neigh{LinkIndex: e.link, IP: net.IP(e.addr.AsSlice()), Flags: netlink.NTF_PROXY}))
		}
	}
	return err
}

// Tuning records, by link, the former values of the settings that Answer has
// changed, and untouched for the others. A successor reads it, so the order is fixed.
type Tuning map[string][numKnobs]int

const untouched = -1

type knob int

const (
	arpDelay knob = iota
	ndpDelay
	acceptRA
	linkForwarding
	proxyNDP
	numKnobs
)

var knobs = [numKnobs]struct {
	folder, name string
	value        int
}{
	// By default a proxy waits up to 0.8 s, for the true owner to answer first.
	arpDelay: {"ipv4/neigh", "proxy_delay", 0},
	ndpDelay: {"ipv6/neigh", "proxy_delay", 0},
	// Only a link that forwards answers for others, and it then heeds advertisements only at 2.
	acceptRA:       {"ipv6/conf", "accept_ra", 2},
	linkForwarding: {"ipv6/conf", "forwarding", 1},
	proxyNDP:       {"ipv6/conf", "proxy_ndp", 1},
}

func (k knob) of(link string) string {
	return filepath.Join("/proc/sys/net", knobs[k].folder, link, knobs[k].name)
}

func (t Tuning) answerNDP(link string) (err error) {
	if !isOn(linkForwarding.of(link)) {
		if read(acceptRA.of(link)) == "1" {
			err = t.set(link, acceptRA)
		}
		err = errors.Join(err, keepingRouters(func() error { return t.set(link, linkForwarding) }))
	}
	// The link's own proxy_ndp does not cover a solicitation that is sent by unicast.
	return errors.Join(err, t.set(link, ndpDelay), t.set("all", proxyNDP))
}

func (t Tuning) set(link string, k knob) error {
	was, err := strconv.Atoi(read(k.of(link)))
	if err != nil || was == knobs[k].value {
		return nil //nolint:nilerr // a link without that IP version has no such setting
	}
	if err := write(k.of(link), strconv.Itoa(knobs[k].value)); err != nil {
		return fmt.Errorf("answer for the pool on %s: %w", link, err)
	}
	former, ok := t[link]
	for i := 0; !ok && i < len(former); i++ {
		former[i] = untouched
	}
	if former[k] == untouched {
		former[k] = was
	}
	t[link] = former
	return nil
}

// Restore puts back the settings. It must run in the same namespace.
func (t Tuning) Restore() (err error) {
	for link, former := range t {
		for k, value := range slices.Backward(former[:]) {
			if value != untouched {
				err = errors.Join(err, ignoreGone(write(knob(k).of(link), strconv.Itoa(value))))
			}
		}
	}
	return err
}
