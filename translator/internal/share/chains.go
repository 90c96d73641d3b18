package share

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// afterNAT is the priority of the chains that mark. What the host's own NAT has
// claimed, such as a container's connection, has another destination by then.
const afterNAT = -90

// ipVersion has what the rules need to know of IPv4 or IPv6.
type ipVersion struct {
	set         string
	addressType nftables.SetDatatype
	family      byte
	length      uint32 // of an address
	destination uint32 // its offset in the header
	icmp        byte
	errorTypes  []byte // RFC 792, RFC 4443 section 2.1
	// source is the offset of the quoted packet's source address in an ICMP error.
	source uint32
	quotes []quote
}

// quote is a form that a gateway's packet can have inside an ICMP error. It sends
// no options, and no extension header but the fragment header.
type quote struct {
	signAt         uint32
	sign           []byte
	protocol, port uint32
}

var ipVersions = []ipVersion{{
	set: "ports4", addressType: nftables.TypeIPAddr, family: unix.NFPROTO_IPV4, length: 4, destination: 16,
	icmp: unix.IPPROTO_ICMP, errorTypes: []byte{3, 11, 12}, source: 8 + 12,
	quotes: []quote{{8, []byte{0x45}, 8 + 9, 8 + 20}},
}, {
	set: "ports6", addressType: nftables.TypeIP6Addr, family: unix.NFPROTO_IPV6, length: 16, destination: 24,
	icmp: unix.IPPROTO_ICMPV6, errorTypes: []byte{1, 2, 3, 4}, source: 8 + 8,
	quotes: []quote{{0, nil, 8 + 6, 8 + 40}, {8 + 40 + 2, []byte{0, 1}, 8 + 40, 8 + 48}}, // whole, or a first fragment
}}

func versionOf(a netip.Addr) ipVersion {
	if a.Is4() {
		return ipVersions[0]
	}
	return ipVersions[1]
}

// rule is a run of nftables expressions.
type rule = []expr.Any

type chain struct {
	nftables.Chain
	rules []rule
}

// chains returns the table's chains, each after those that it jumps to.
func chains(c Config) []chain {
	base := func(name string, kind nftables.ChainType, hook *nftables.ChainHook) nftables.Chain {
		return nftables.Chain{Name: name, Type: kind, Hooknum: hook, Priority: nftables.ChainPriorityRef(afterNAT)}
	}
	notTransparent := rule{&expr.Socket{Key: expr.SocketKeyTransparent, Register: 1}, equal(0)}
	return slices.Concat([]chain{
		// Nothing jumps here. For as long as a tproxy rule exists, the kernel reassembles
		// fragments before the other chains, and it need not track connections for that.
		{nftables.Chain{Name: "reassemble"}, []rule{slices.Concat(meta(expr.MetaKeyL4PROTO, unix.IPPROTO_UDP), rule{
			&expr.Immediate{Register: 1, Data: binary.BigEndian.AppendUint16(nil, c.TunnelPort)},
			&expr.TProxy{Family: unix.NFPROTO_UNSPEC, RegPort: 1},
		})}},
		// A socket that is no guard has taken the port while no translator ran.
		{nftables.Chain{Name: "arrived"}, []rule{append(notTransparent, verdict(expr.VerdictAccept)), setMark(markRoute)}},
		{nftables.Chain{Name: "sent"}, []rule{setMark(markRoute)}},
	}, portChains("arrived"), portChains("sent"), []chain{
		{base("prerouting", nftables.ChainTypeFilter, nftables.ChainHookPrerouting), append(arrivals(c), rule{goTo("arrived_packet")})},
		{base("output", nftables.ChainTypeRoute, nftables.ChainHookOutput), []rule{{goTo("sent_packet")}}},
		{base("input", nftables.ChainTypeFilter, nftables.ChainHookInput), deliveries(c)},
		{base("forward", nftables.ChainTypeFilter, nftables.ChainHookForward), transit(c)},
	})
}

// arrivals marks what comes from the TUN device, so that its source passes
// rp_filter, and keeps a realm's address to the realm's link.
func arrivals(c Config) []rule {
	fromDevice := slices.Concat(from(c.Index), meta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV4))
	toHost := rule{&expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true}, equal(binary.NativeEndian.AppendUint32(nil, unix.RTN_LOCAL)...)}
	rules := []rule{slices.Concat(fromDevice, setMark(markRoute)), slices.Concat(fromDevice, toHost, setMark(markReply))}
	for a, link := range c.Addresses {
		if v := versionOf(a); link != "" {
			r := append(meta(expr.MetaKeyNFPROTO, v.family), load(1, expr.PayloadBaseNetworkHeader, v.destination, v.length), equal(a.AsSlice()...))
			for _, allowed := range []string{link, "lo", c.Device} {
				r = append(r, notLink(expr.MetaKeyIIFNAME, allowed+"\x00")...)
			}
			rules = append(rules, append(r, verdict(expr.VerdictAccept)))
		}
	}
	return rules
}

// deliveries drops what must not reach the host: a packet for the translator
// while nobody reads the TUN device, and a stream that a description has aimed at one
// of the host's own ports. A program here may still talk to the tunnel port, whose
// replies also come from the port above it.
func deliveries(c Config) []rule {
	drop := rule{&expr.Counter{}, verdict(expr.VerdictDrop)}
	rules := []rule{slices.Concat(meta(expr.MetaKeyMARK, binary.NativeEndian.AppendUint32(nil, markRoute)...), notLink(expr.MetaKeyIIFNAME, "lo\x00"), drop)}
	notTunnel := rule{load(1, expr.PayloadBaseTransportHeader, 0, 2), &expr.Range{
		Op: expr.CmpOpNeq, Register: 1,
		FromData: binary.BigEndian.AppendUint16(nil, c.TunnelPort), ToData: binary.BigEndian.AppendUint16(nil, c.TunnelPort+1),
	}}
	return append(rules,
		slices.Concat(from(c.Index), meta(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP), drop),
		slices.Concat(from(c.Index), meta(expr.MetaKeyL4PROTO, unix.IPPROTO_UDP), notTunnel, drop))
}

func from(link int) rule {
	return meta(expr.MetaKeyIIF, binary.NativeEndian.AppendUint32(nil, uint32(link))...)
}

// portChains returns the chain target_packet, and one that it uses. It goes to
// target with a packet for a port of the set, or an ICMP error about one from there.
func portChains(target string) []chain {
	icmp, packet := chain{Chain: nftables.Chain{Name: target + "_error"}}, chain{Chain: nftables.Chain{Name: target + "_packet"}}
	for _, v := range ipVersions {
		// The fields of a key go in consecutive registers of four bytes.
		protocol := unix.NFT_REG32_00 + v.length/4
		family, found := meta(expr.MetaKeyNFPROTO, v.family), rule{&expr.Lookup{SourceRegister: 1, SetName: v.set}, goTo(target)}
		packet.rules = append(packet.rules, slices.Concat(family, rule{
			load(1, expr.PayloadBaseNetworkHeader, v.destination, v.length),
			&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: protocol},
			load(protocol+1, expr.PayloadBaseTransportHeader, 2, 2),
		}, found))
		for _, kind := range v.errorTypes {
			packet.rules = append(packet.rules, slices.Concat(family, meta(expr.MetaKeyL4PROTO, v.icmp),
				rule{load(1, expr.PayloadBaseTransportHeader, 0, 1), equal(kind), goTo(icmp.Name)}))
		}
		for _, q := range v.quotes {
			var form rule
			if q.sign != nil {
				form = rule{load(1, expr.PayloadBaseTransportHeader, q.signAt, uint32(len(q.sign))), equal(q.sign...)}
			}
			icmp.rules = append(icmp.rules, slices.Concat(family, form, rule{
				load(1, expr.PayloadBaseTransportHeader, v.source, v.length),
				load(protocol, expr.PayloadBaseTransportHeader, q.protocol, 1),
				load(protocol+1, expr.PayloadBaseTransportHeader, q.port, 2),
			}, found))
		}
	}
	return []chain{icmp, packet}
}

// transit keeps a host that forwards only for a translator from becoming a router.
// The frames of a bridge may pass this hook too, and are left alone.
func transit(c Config) (rules []rule) {
	for i, v := range ipVersions {
		if t := c.Transit[i]; t.Refused {
			r := slices.Concat(meta(expr.MetaKeyNFPROTO, v.family), notLink(expr.MetaKeyIIFNAME, "trim"), notLink(expr.MetaKeyOIFNAME, "trim"))
			for _, link := range t.Except {
				r = append(r, notLink(expr.MetaKeyIIFNAME, link+"\x00")...)
			}
			rules = append(rules, append(r, &expr.Counter{}, verdict(expr.VerdictDrop)))
		}
	}
	const inputKind = 26 // NFT_META_IIFKIND
	return append([]rule{append(meta(inputKind, []byte("bridge\x00")...), verdict(expr.VerdictAccept))}, rules...)
}

func equal(value ...byte) expr.Any { return &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value} }

func meta(key expr.MetaKey, value ...byte) rule {
	return rule{&expr.Meta{Key: key, Register: 1}, equal(value...)}
}

// notLink matches a link whose name does not begin so. A whole name ends in a zero byte.
func notLink(key expr.MetaKey, prefix string) rule {
	return rule{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: []byte(prefix)}}
}

func load(register uint32, base expr.PayloadBase, offset, length uint32) expr.Any {
	return &expr.Payload{DestRegister: register, Base: base, Offset: offset, Len: length}
}

func setMark(mark uint32) rule {
	return rule{
		&expr.Immediate{Register: 1, Data: binary.NativeEndian.AppendUint32(nil, mark)},
		&expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1},
	}
}

func verdict(kind expr.VerdictKind) expr.Any { return &expr.Verdict{Kind: kind} }

func goTo(chain string) expr.Any { return &expr.Verdict{Kind: expr.VerdictGoto, Chain: chain} }
