package remote

import (
	"cmp"
	"context"
	"encoding"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/translator/internal/ixv1"
)

// refusals are the errors that keep their identity on the wire.
var refusals = map[ixv1.Refusal_Cause]struct {
	err  error
	code codes.Code
}{
	ixv1.Refusal_CAUSE_EXHAUSTED:   {translator.ErrExhausted, codes.ResourceExhausted},
	ixv1.Refusal_CAUSE_FAMILY:      {translator.ErrFamily, codes.FailedPrecondition},
	ixv1.Refusal_CAUSE_IN_USE:      {translator.ErrInUse, codes.AlreadyExists},
	ixv1.Refusal_CAUSE_NOT_IN_POOL: {translator.ErrNotInPool, codes.OutOfRange},
	ixv1.Refusal_CAUSE_STALE:       {translator.ErrStale, codes.Aborted},
	ixv1.Refusal_CAUSE_MISSING:     {ErrMissing, codes.NotFound},
	ixv1.Refusal_CAUSE_DRAINING:    {ErrDraining, codes.FailedPrecondition},
}

func encodeError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	for cause, r := range refusals {
		if errors.Is(err, r.err) {
			s, _ := status.New(r.code, err.Error()).WithDetails(&ixv1.Refusal{Cause: cause}) // fails only for OK
			return s.Err()
		}
	}
	if ctx.Err() != nil {
		return status.FromContextError(ctx.Err()).Err()
	}
	return status.Error(codes.InvalidArgument, err.Error())
}

// refusal is an error in the translator's own words.
type refusal struct {
	text  string
	cause error
}

func (r refusal) Error() string { return r.text }
func (r refusal) Unwrap() error { return r.cause }

func decodeError(err error) error {
	if err == nil {
		return nil
	}
	s := status.Convert(err)
	for _, detail := range s.Details() {
		if r, ok := detail.(*ixv1.Refusal); ok {
			return refusal{s.Message(), refusals[r.GetCause()].err}
		}
	}
	if s.Code() == codes.InvalidArgument {
		return refusal{text: s.Message()}
	}
	return fmt.Errorf("%w: %s", ErrNoAnswer, s.Message())
}

func encodeAddr(a netip.Addr) []byte { return a.AsSlice() }

func encodeSocket(a netip.AddrPort) []byte {
	if !a.IsValid() {
		return nil
	}
	b, _ := netip.AddrPortFrom(a.Addr().WithZone(""), a.Port()).MarshalBinary() // never fails
	return b
}

// decoder keeps the first fault of a message.
type decoder struct{ err error }

func (d *decoder) want(ok bool, what string) {
	if !ok && d.err == nil {
		d.err = errors.New("malformed message: want " + what)
	}
}

func (d *decoder) binary(into encoding.BinaryUnmarshaler, b []byte, port int) {
	if len(b) > 0 {
		d.want((len(b) == 4+port || len(b) == 16+port) && into.UnmarshalBinary(b) == nil, "an address of 4 or 16 bytes")
	}
}

func (d *decoder) addr(b []byte) (a netip.Addr)       { d.binary(&a, b, 0); return a }
func (d *decoder) socket(b []byte) (a netip.AddrPort) { d.binary(&a, b, 2); return a }

func (d *decoder) small(n int64) uint8 {
	d.want(n >= 0 && n <= math.MaxUint8, "a number below 256")
	return uint8(n)
}

// encodeSession leaves out the fields that only a Device has.
func encodeSession(s translator.Session) *ixv1.Session {
	m := &ixv1.Session{Id: s.ID, Generation: s.Generation}
	for _, b := range s.Bindings {
		binding := &ixv1.Binding{Id: int32(b.ID), Kind: ixv1.Binding_Kind(b.Kind), Listener: int32(b.Listener)}
		for _, e := range b.Ends {
			binding.Ends = append(binding.Ends, &ixv1.End{
				Local: encodeSocket(e.Local), Remote: encodeSocket(e.Remote), Rtcp: encodeSocket(e.RTCP),
				Hold: e.Hold, Expect: e.Expect, Linger: e.Linger, Mute: e.Mute, Confine: e.Confine, Learn: ixv1.End_Learning(e.Learn),
				Realm: uint32(e.Realm), Owner: []byte(e.Owner), Weight: int32(e.Weight),
			})
		}
		m.Bindings = append(m.Bindings, binding)
	}
	for _, t := range s.Tunnels {
		tunnel := &ixv1.Tunnel{
			Binding: int32(t.Binding), End: int32(t.End), Key: []byte(t.Key), PeerKey: []byte(t.PeerKey),
			Wrap: t.Wrap, History: t.History, Fresh: t.Fresh, Roam: t.Roam,
			LocalIpv4: encodeSocket(t.Local[0]), LocalIpv6: encodeSocket(t.Local[1]),
		}
		for _, w := range t.Ways {
			tunnel.Ways = append(tunnel.Ways, encodeSocket(w.Remote))
		}
		m.Tunnels = append(m.Tunnels, tunnel)
	}
	return m
}

func decodeSession(m *ixv1.Session) (translator.Session, error) {
	var d decoder
	s := translator.Session{ID: m.GetId(), Generation: m.GetGeneration()}
	for _, b := range m.GetBindings() {
		binding := translator.Binding{ID: int(b.GetId()), Kind: translator.Kind(d.small(int64(b.GetKind()))), Listener: int(b.GetListener())}
		if d.want(len(b.GetEnds()) == len(binding.Ends), "two ends"); d.err != nil {
			break
		}
		for i, e := range b.GetEnds() {
			binding.Ends[i] = translator.End{
				Local: d.socket(e.GetLocal()), Remote: d.socket(e.GetRemote()), RTCP: d.socket(e.GetRtcp()),
				Hold: e.GetHold(), Expect: e.GetExpect(), Linger: e.GetLinger(), Mute: e.GetMute(), Confine: e.GetConfine(),
				Learn: translator.Learning(d.small(int64(e.GetLearn()))), Realm: d.small(int64(e.GetRealm())),
				Owner: string(e.GetOwner()), Weight: int(e.GetWeight()),
			}
		}
		s.Bindings = append(s.Bindings, binding)
	}
	for _, t := range m.GetTunnels() {
		tunnel := translator.Tunnel{
			Binding: int(t.GetBinding()), End: int(t.GetEnd()), Key: string(t.GetKey()), PeerKey: string(t.GetPeerKey()),
			Wrap: t.GetWrap(), History: t.GetHistory(), Fresh: t.GetFresh(), Roam: t.GetRoam(),
			Local: [2]netip.AddrPort{d.socket(t.GetLocalIpv4()), d.socket(t.GetLocalIpv6())},
		}
		for _, w := range t.GetWays() {
			tunnel.Ways = append(tunnel.Ways, translator.Way{Remote: d.socket(w)})
		}
		s.Tunnels = append(s.Tunnels, tunnel)
	}
	return s, d.err
}

func encodeCounters(all []translator.Counters) *ixv1.CountersReply {
	m := &ixv1.CountersReply{}
	for _, c := range all {
		b := &ixv1.CountersReply_Binding{Id: int32(c.ID)}
		for i := range c.Packets {
			b.Ends = append(b.Ends, &ixv1.CountersReply_Flow{Packets: c.Packets[i], Bytes: c.Bytes[i], Queued: c.Queued[i], Dropped: c.Dropped[i], Buffered: c.Buffered[i]})
		}
		m.Bindings = append(m.Bindings, b)
	}
	return m
}

func decodeCounters(m *ixv1.CountersReply) (all []translator.Counters) {
	for _, b := range m.GetBindings() {
		c := translator.Counters{ID: int(b.GetId())}
		for i, f := range b.GetEnds()[:min(len(b.GetEnds()), len(c.Packets))] {
			c.Packets[i], c.Bytes[i], c.Queued[i], c.Dropped[i] = f.GetPackets(), f.GetBytes(), f.GetQueued(), f.GetDropped()
			c.Buffered[i] = f.GetBuffered()
		}
		all = append(all, c)
	}
	return all
}

func encodeHealth(h Health) *ixv1.HealthReply {
	m := &ixv1.HealthReply{Instance: h.Instance, Draining: h.Draining, Sessions: uint32(h.Sessions), OrphanMs: uint64(h.Orphan.Milliseconds())}
	for _, pool := range h.Realms {
		realm := &ixv1.HealthReply_Realm{}
		for _, p := range pool {
			realm.Pool = append(realm.Pool, p.String())
		}
		m.Realms = append(m.Realms, realm)
	}
	for _, a := range h.Host {
		m.Host = append(m.Host, encodeAddr(a))
	}
	return m
}

func decodeHealth(m *ixv1.HealthReply) (Health, error) {
	var d decoder
	h := Health{Instance: m.GetInstance(), Draining: m.GetDraining(), Sessions: int(m.GetSessions()), Orphan: time.Duration(m.GetOrphanMs()) * time.Millisecond}
	for _, realm := range m.GetRealms() {
		var pool []netip.Prefix
		for _, text := range realm.GetPool() {
			p, err := netip.ParsePrefix(text)
			pool, d.err = append(pool, p), cmp.Or(d.err, err)
		}
		d.want(len(pool) > 0, "a pool in each realm")
		h.Realms = append(h.Realms, pool)
	}
	d.want(len(h.Realms) > 0 && len(h.Realms) <= math.MaxUint8+1, "1 to 256 realms")
	for _, b := range m.GetHost() {
		h.Host = append(h.Host, d.addr(b))
	}
	return h, d.err
}

func encodeStatus(s translator.Status) *ixv1.StatusReply {
	return &ixv1.StatusReply{
		Datapath: s.Datapath, Fallback: s.Fallback, Sessions: uint64(s.Sessions), Bindings: uint64(s.Bindings), Ports: uint64(s.Ports),
		Connections: uint64(s.Connections), QueuedBytes: uint64(s.QueuedBytes), Packets: s.Packets, Bytes: s.Bytes, Drops: s.Drops, Events: s.Events,
		Capacity: uint64(s.Capacity), Unclaimed: uint64(s.Unclaimed),
	}
}

func decodeStatus(m *ixv1.StatusReply) translator.Status {
	return translator.Status{
		Datapath: m.GetDatapath(), Fallback: m.GetFallback(), Sessions: int(m.GetSessions()), Bindings: int(m.GetBindings()), Ports: int(m.GetPorts()),
		Connections: int(m.GetConnections()), QueuedBytes: int64(m.GetQueuedBytes()), Packets: m.GetPackets(), Bytes: m.GetBytes(),
		Drops: m.GetDrops(), Events: m.GetEvents(), Capacity: int(m.GetCapacity()), Unclaimed: int(m.GetUnclaimed()),
	}
}
