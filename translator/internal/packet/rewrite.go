package packet

import (
	"math"
	"net/netip"
	"time"
)

// Route is where a packet goes and what the way there allows.
type Route struct {
	// Src and Dst replace those of View.Flow. They are of one IP version.
	Src, Dst netip.AddrPort
	// Hops is added to the hop count: -1 for a translator that is the only hop,
	// +1 behind a TUN device that the kernel forwards both into and out of.
	Hops int
	// MTU is that of the outgoing link. 0 sets no limit.
	MTU int
	// MSS is the most that a TCP SYN may announce. 0 sets no limit.
	MSS uint16
	// Offloads is what may be left unfinished. The rest is done here.
	Offloads Offloads
	// IgnoreDF splits an IPv4 UDP datagram that fits MTU until it gets its IPv6
	// header, instead of refusing it. Few UDP applications survive the error.
	IgnoreDF bool
	// Split does so for any packet, on a route to IPv4.
	Split bool
}

// Rewrite translates a packet and appends the result to out: one packet as a
// rule, several if it had to be segmented or fragmented. Whether or not it
// drops the packet, it may add a reply. The packet's bytes and v are spent.
func (e *Engine) Rewrite(v *View, r *Route, now time.Time, out *Output) Reason {
	ip := &v.ip
	if v.Kind == Fragment {
		return Malformed
	}
	if !r.Src.IsValid() || !r.Dst.IsValid() || r.Src.Addr().Is4() != r.Dst.Addr().Is4() {
		return NoRemote
	}
	if ip.unrouted != 0 {
		e.reply(v, sourceRouteFailed(ip), now, out)
		if ip.src.Is4() || e.config.Rules != TS29162 {
			return SourceRoute
		}
	}
	if int(ip.hops)+r.Hops <= 0 {
		e.reply(v, timeExceeded(ip), now, out)
		return HopLimit
	}
	switch {
	case v.Kind == Error:
		return e.rewriteError(v, r, out)
	case v.Offload.GSO == gsoTrain:
		return e.rewriteTrain(v, r, out)
	}

	// An offloaded packet is judged by the segments that it stands for.
	segment := v.segment()
	unit := len(segment)
	if v.Offload.GSO != 0 {
		unit += int(v.Offload.SegmentSize) - len(v.Payload())
	}
	if r.IgnoreDF && ip.proto == UDP && r.Src.Addr().Is6() && ip.start+unit <= r.MTU && ipv6Len+unit > r.MTU {
		ip.df = false
	}
	h := e.translate(ip, r, segment, unit)
	limit := sizeLimit(ip, &h, r.MTU)
	if h.size()+unit > limit && !mayFragment(ip, &h, unit) && !r.Split {
		e.reply(v, tooBig(ip, limit-h.size()), now, out)
		return TooBig
	}
	if h.src.Is4() && ipv4Len+unit > maxLen {
		return TooBig
	}
	e.rewriteTransport(v, r)

	if v.Offload.GSO != 0 {
		passes := r.Offloads.segments(h.proto) && !h.fragment && h.size()+unit <= limit
		if !passes || h.size()+len(segment) > maxLen {
			e.cut(v, h, limit, r.Offloads, out)
			return None
		}
		limit = math.MaxInt
	}
	var pending Offload
	if v.pending() {
		pending = v.offloadUnder(&h)
	}
	e.emit(h, v.Buf, v.Off+ip.start, pending, limit, r.Offloads, out)
	return None
}

// Identifications are split in two halves, so that a datagram which we fragment
// never shares one with a datagram that an IPv4 router fragments further on.
const fragmentIDs = 0x8000

// translate derives the outgoing header (TS 29.162 tables 1 to 4; RFC 7915
// sections 4.1 and 5.1) for a payload of the given length. It leaves the
// identification of a fragment to whoever emits it.
func (e *Engine) translate(in *received, r *Route, segment []byte, length int) header {
	h := header{
		src: r.Src.Addr(), dst: r.Dst.Addr(), proto: in.proto,
		hops: uint8(min(int(in.hops)+r.Hops, 255)), offset: in.offset, more: in.more,
	}
	if !e.config.ZeroClass {
		h.class = in.class
	}
	switch from4, to4 := in.src.Is4(), h.src.Is4(); {
	case !from4 && !to4:
		h.label, h.fragment = in.label, in.partial()
	case !to4:
		h.fragment = in.fragment || !in.df && e.config.Rules == TS29162
	case in.fragment:
		h.fragment = true
	case from4:
		h.df, h.id = in.df, in.id
		if !h.df {
			h.id &^= fragmentIDs
		}
	case e.config.Rules == TS29162 || ipv4Len+length > minMTU6-(ipv6Len-ipv4Len):
		h.df = true
	default:
		// The sender cannot be told to go below 1280, so IPv4 routers must be free
		// to fragment.
		h.id = contentID(in.proto, segment)
	}
	return h
}

// contentID draws an identification from the packet itself, which takes no state
// and lets the eBPF path arrive at the same one. The first 20 bytes hold the
// sequence number of TCP and of RTP. The checksum stands for the rest, and counts
// twice, because once would cancel those bytes.
func contentID(p Proto, segment []byte) uint32 {
	var head [20]byte
	copy(head[:], segment)
	return uint32(sum(head[:], wire.Uint16(head[checksumAt(p):]))) &^ fragmentIDs
}

// sizeLimit is the largest packet that may leave with the header h.
func sizeLimit(in *received, h *header, mtu int) int {
	switch {
	case h.src.Is4() && mtu == 0:
		return maxLen
	case h.src.Is4():
		return min(max(mtu, minMTU4), maxLen)
	case in.src.Is4() && (!in.df || in.fragment):
		return minMTU6 // the sender does no path MTU discovery (TS 29.162 clause 9.2.3)
	case mtu == 0:
		return ipv6Len + maxLen
	}
	return max(mtu, minMTU6)
}

// mayFragment reports whether a packet that is too big is split, not refused.
func mayFragment(in *received, h *header, length int) bool {
	if in.src.Is4() {
		return !in.df
	}
	return h.src.Is4() && (!h.df || ipv6Len+length <= minMTU6)
}

// rewriteTransport gives the transport header its new ports and checksum.
func (e *Engine) rewriteTransport(v *View, r *Route) {
	segment := v.segment()
	readdress(segment, v.length, &v.ip, Tuple{Src: r.Src, Dst: r.Dst}, v.pending())
	switch {
	case (r.Src.Addr().Is6() || r.Split) && v.lacksChecksum() && !v.ip.partial():
		datagram := segment[:wire.Uint16(segment[4:])]
		pseudo := pseudoSum(r.Src.Addr(), r.Dst.Addr(), UDP, len(datagram))
		putChecksum(segment[udpChecksum:], UDP, sum(datagram, pseudo))
		e.note(ChecksumComputed)
	case r.MSS != 0 && v.TCPFlags()&SYN != 0 && clampMSS(segment, r.MSS, v.pending()):
		e.note(MSSClamped)
	}
}

// emit appends the whole datagram whose payload is buf[off:], in fragments if it
// is longer than limit.
func (e *Engine) emit(h header, buf []byte, off int, pending Offload, limit int, accepts Offloads, out *Output) {
	payload := buf[off:]
	splits := h.size()+len(payload) > limit
	if pending.Flags != 0 && (accepts&Checksums == 0 || splits || h.fragment) {
		finishChecksum(payload, int(pending.ChecksumOffset), h.proto)
		pending = Offload{}
	}
	if splits || h.fragment {
		h.id = e.fragmentID(&h)
		e.split(h, payload, limit, out)
		return
	}
	if off < OffloadLen+h.size() {
		buf, off = out.stage(payload), Headroom
	}
	p := h.prepend(buf, off)
	p.Offload = pending
	out.Packets = append(out.Packets, p)
}
