package packet

import (
	"net/netip"
	"time"
)

// ACK is the TCP flag that marks the acknowledgment number as valid.
const ACK = ack

// The types of an echo request (RFC 792, RFC 4443), and the ICMPv6 code that
// stands for host4.
const (
	echo4    = 8
	echo6    = 128
	address6 = 3
)

// Segment builds a finished TCP packet that has no options and no data.
func Segment(src, dst netip.AddrPort, flags uint8, sequence, acknowledged uint32) Packet {
	const at = Headroom + ipv6Len
	buf := make([]byte, at+tcpLen)
	tcp := buf[at:]
	wire.PutUint16(tcp, src.Port())
	wire.PutUint16(tcp[2:], dst.Port())
	wire.PutUint32(tcp[tcpSequence:], sequence)
	wire.PutUint32(tcp[tcpSequence+4:], acknowledged)
	tcp[12], tcp[tcpFlags] = tcpLen/4<<4, flags
	putChecksum(tcp[tcpChecksum:], TCP, sum(tcp, pseudoSum(src.Addr(), dst.Addr(), TCP, tcpLen)))
	return Wrap(buf, at, TCP, src.Addr(), dst.Addr(), defaultHops, 0)
}

// Reset builds the answer of a closed port to the TCP segment in v (RFC 9293
// section 3.10.7.1). There is none to a reset, or to any other packet.
func (v *View) Reset() (_ Packet, ok bool) {
	flags := v.TCPFlags()
	if v.Kind != Data || v.ip.proto != TCP || flags&RST != 0 || !isUnicast(v.ip.dst) {
		return Packet{}, false
	}
	segment := v.segment()
	if flags&ACK != 0 {
		return Segment(v.Flow.Dst, v.Flow.Src, RST, wire.Uint32(segment[tcpSequence+4:]), 0), true
	}
	next := wire.Uint32(segment[tcpSequence:]) + uint32(v.length-transportLen(TCP, segment))
	for _, flag := range [...]uint8{SYN, FIN} {
		if flags&flag != 0 {
			next++
		}
	}
	return Segment(v.Flow.Dst, v.Flow.Src, RST|ACK, 0, next), true
}

// Unreachable appends a "port unreachable" about v to out.Replies, within the
// limits on errors. No other code makes a connected UDP socket fail.
func (e *Engine) Unreachable(v *View, now time.Time, out *Output) {
	m := message{kind: unreachable6, code: port6}
	if v.ip.src.Is4() {
		m = message{kind: unreachable4, code: port4}
	}
	e.reply(v, m, now, out)
}

// EchoTarget returns the destination of p if it is an ICMP echo request that
// has no IPv6 extension header. It is quick for other packets.
func EchoTarget(p Packet) (_ netip.Addr, ok bool) {
	b := p.Bytes()
	isICMP := len(b) >= ipv4Len+icmpLen && (b[0]>>4 == 4 && Proto(b[9]) == ICMP || b[0]>>4 == 6 && Proto(b[6]) == ICMPv6)
	if !isICMP {
		return netip.Addr{}, false
	}
	var ip received
	if !ip.parse(b) || ip.offset != 0 || ip.end > len(b) || ip.start+icmpLen > ip.end {
		return netip.Addr{}, false
	}
	return ip.dst, ip.dst.Is4() && b[ip.start] == echo4 || ip.dst.Is6() && b[ip.start] == echo6
}

// NoSuchHost appends a "host unreachable" about an echo request to out.Replies,
// within the limits on errors. EchoTarget must have accepted the request.
func (e *Engine) NoSuchHost(request Packet, now time.Time, out *Output) {
	v := View{Packet: request}
	v.ip.parse(request.Bytes())
	m := message{kind: unreachable6, code: address6}
	if v.ip.src.Is4() {
		m = message{kind: unreachable4, code: host4}
	}
	e.reply(&v, m, now, out)
}

// Undeliverable builds a UDP packet that a firewall takes as valid and that no
// socket receives. Its checksum is right for the whole IP payload, which is what
// Linux's connection tracking checks, and wrong for the shorter datagram that the
// UDP header describes, which is what UDP checks.
func Undeliverable(src, dst netip.AddrPort) Packet {
	const at, surplus = Headroom + ipv6Len, 2
	buf := make([]byte, at+udpLen+surplus)
	udp := buf[at:]
	wire.PutUint16(udp, src.Port())
	wire.PutUint16(udp[2:], dst.Port())
	wire.PutUint16(udp[4:], udpLen)
	// The surplus bytes are zero, so the two sums differ by the pseudo-header's length.
	putChecksum(udp[udpChecksum:], UDP, sum(udp, pseudoSum(src.Addr(), dst.Addr(), UDP, len(udp))))
	return Wrap(buf, at, UDP, src.Addr(), dst.Addr(), defaultHops, 0)
}
