package netmon

import (
	"encoding/binary"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// rtaNexthopID is RTA_NH_ID. Package netlink does not read it, and so finds no link
// in a route that names a nexthop object while nexthop_compat_mode is off.
const rtaNexthopID = 30

// route is one next hop of a route.
type route struct {
	to     netip.Prefix
	kind   uint8
	table  int
	metric uint32
	link   int
}

// attributes is those of one netlink message, by type.
type attributes map[uint16][]byte

func parseAttributes(b []byte) attributes {
	list, _ := nl.ParseRouteAttr(b) // the kernel's are well formed
	found := make(attributes, len(list))
	for _, a := range list {
		found[a.Attr.Type&nl.NLA_TYPE_MASK] = a.Value
	}
	return found
}

// number returns 0 for an attribute that is absent.
func (a attributes) number(kind uint16) uint32 {
	if len(a[kind]) < 4 {
		return 0
	}
	return binary.NativeEndian.Uint32(a[kind])
}

// readRoutes returns the routes of every table.
func readRoutes(family int) (routes []route, err error) {
	req := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
	req.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: uint8(family)}})
	messages, err := req.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil {
		return nil, err
	}
	var objects map[uint32][]int
	for _, m := range messages {
		head, attrs := nl.DeserializeRtMsg(m), parseAttributes(m[unix.SizeofRtMsg:])
		if int(head.Family) != family || head.Flags&unix.RTM_F_CLONED != 0 {
			continue
		}
		to, ok := netip.AddrFromSlice(attrs[unix.RTA_DST])
		if !ok && family == unix.AF_INET {
			to = netip.IPv4Unspecified()
		} else if !ok {
			to = netip.IPv6Unspecified()
		}
		links := linksOf(attrs)
		if id := attrs.number(rtaNexthopID); id != 0 && len(links) == 0 {
			if objects == nil {
				if objects, err = readNexthops(); err != nil {
					return nil, err
				}
			}
			links = objects[id]
		}
		for _, link := range links {
			routes = append(routes, route{
				to: netip.PrefixFrom(to, int(head.Dst_len)), kind: head.Type, link: link,
				table: int(attrs.number(unix.RTA_TABLE)), metric: attrs.number(unix.RTA_PRIORITY),
			})
		}
	}
	return routes, nil
}

// linksOf returns the links of a route's live next hops.
func linksOf(attrs attributes) (links []int) {
	if link := attrs.number(unix.RTA_OIF); link != 0 {
		return []int{int(link)}
	}
	for hops := attrs[unix.RTA_MULTIPATH]; len(hops) >= unix.SizeofRtNexthop; {
		hop := nl.DeserializeRtNexthop(hops)
		if hop.Flags&unix.RTNH_F_DEAD == 0 {
			links = append(links, int(hop.Ifindex))
		}
		hops = hops[min(max(int(hop.RtNexthop.Len), unix.SizeofRtNexthop), len(hops)):]
	}
	return links
}

// readNexthops returns the links of each nexthop object, by its id.
func readNexthops() (map[uint32][]int, error) {
	const headSize, memberSize = 8, 8 // struct nhmsg and struct nexthop_grp
	req := nl.NewNetlinkRequest(unix.RTM_GETNEXTHOP, unix.NLM_F_DUMP)
	req.AddRawData(make([]byte, headSize))
	messages, err := req.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEXTHOP)
	if err != nil {
		return nil, err
	}
	links, groups := make(map[uint32][]int), make(map[uint32][]byte)
	for _, m := range messages {
		attrs := parseAttributes(m[headSize:])
		if id, link := attrs.number(unix.NHA_ID), attrs.number(unix.NHA_OIF); link != 0 {
			links[id] = []int{int(link)}
		} else {
			groups[id] = attrs[unix.NHA_GROUP]
		}
	}
	for id, members := range groups { // a group cannot hold another
		for ; len(members) >= memberSize; members = members[memberSize:] {
			links[id] = append(links[id], links[binary.NativeEndian.Uint32(members)]...)
		}
	}
	return links, nil
}
