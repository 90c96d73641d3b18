package packet

// A train is every fragment of one datagram, in order, in one buffer. The
// caller looks it up, queues it and rewrites it as a single packet, so a
// handover cannot send its pieces different ways. They leave as they were cut.

// measureTrain checks that a train is whole, and sets v.length.
func (v *View) measureTrain() bool {
	v.Offload, v.length = Offload{GSO: gsoTrain}, 0
	var piece received
	for rest := v.Bytes(); ; rest = rest[piece.end:] {
		if !piece.parse(rest) || piece.end > len(rest) || !piece.partial() ||
			piece.offset != v.length || piece.src != v.ip.src || piece.proto != v.ip.proto {
			return false
		}
		v.length += piece.end - piece.start
		if !piece.more {
			return piece.end == len(rest) && v.length <= maxLen
		}
	}
}

// Reassemble makes one packet of a train, with DF set. It is for the fragments that
// a tunnel has made, which the hosts at either end should never see.
func (v *View) Reassemble() Reason {
	if ipv4Len+v.length > maxLen {
		return TooBig
	}
	buf := make([]byte, Headroom, Headroom+v.length)
	var piece received
	for rest := v.Bytes(); len(rest) > 0; rest = rest[piece.end:] {
		piece.parse(rest)
		buf = append(buf, rest[piece.start:piece.end]...)
	}
	return v.Parse(Wrap(buf, Headroom, v.ip.proto, v.ip.src, v.ip.dst, v.ip.hops, v.ip.class))
}

func (e *Engine) rewriteTrain(v *View, r *Route, out *Output) Reason {
	if r.Src.Addr().Is4() && ipv4Len+v.length > maxLen {
		return TooBig
	}
	e.rewriteTransport(v, r)
	id := e.fragmentID(&header{src: r.Src.Addr(), dst: r.Dst.Addr()})
	before := len(out.Packets)
	var piece received
	for rest := v.Bytes(); len(rest) > 0; rest = rest[piece.end:] {
		piece.parse(rest)
		if int(piece.hops)+r.Hops <= 0 {
			out.Packets = out.Packets[:before]
			return HopLimit // only a first fragment earns an error (RFC 1812 section 4.3.2.7)
		}
		payload := rest[piece.start:piece.end]
		h := e.translate(&piece, r, payload, len(payload))
		h.id = id
		e.split(h, payload, sizeLimit(&piece, &h, r.MTU), out)
	}
	return None
}

// fragmentID returns the next identification for the addresses of h. Senders
// that share our address choose theirs independently, so none can be copied.
// It is a counter with a secret offset (RFC 7739 section 5.3).
func (e *Engine) fragmentID(h *header) uint32 {
	x := e.hash(h.src, h.dst)
	id := uint32(x>>32) + e.ids[x%peerBuckets].Add(1)
	if h.src.Is4() {
		return id&0xffff | fragmentIDs
	}
	return id
}

// split appends a payload, which may itself be a fragment, as fragments no
// longer than limit.
func (e *Engine) split(h header, payload []byte, limit int, out *Output) {
	h.fragment, h.df = true, false
	size, more := limit-h.size(), h.more
	if len(payload) > size {
		e.note(Fragmented)
	}
	for len(payload) > 0 {
		n := len(payload)
		if n > size {
			n = size &^ 7
		}
		h.more = more || n < len(payload)
		out.Packets = append(out.Packets, h.prepend(out.stage(payload[:n]), Headroom))
		h.offset, payload = h.offset+n, payload[n:]
	}
}
