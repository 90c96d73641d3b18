// Package probe proves that a media path works in both directions before a
// call relies on it. A probe is a STUN binding request (RFC 8489) whose
// integrity key came through signalling.
package probe

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/pion/stun/v3"
)

const (
	// interval and attempts bound a probe to 1.2 s, which covers a few losses
	// on any path short enough to be worth optimizing.
	interval = 150 * time.Millisecond
	attempts = 8

	// FullSize is the IP packet that a direct route must carry: the largest frame, under
	// an IPv6 header, rounded up to STUN's grain.
	FullSize = 1468
	// attrEchoes in a reply says that its sender answers a padded probe at full size.
	attrEchoes stun.AttrType = 0xc7a3
)

// Why a path is not usable.
var (
	ErrNoReply = errors.New("no reply to the probe")
	ErrNarrow  = errors.New("only small packets pass")
)

// Key authenticates the probes of one call.
type Key string

// NewKey returns a key with 128 random bits.
func NewKey() Key { return Key(rand.Text()) }

// Prove probes a path from the address source. send transmits one datagram on
// it, and replies delivers what comes back.
func Prove(ctx context.Context, key Key, source netip.Addr, send func([]byte) error, replies <-chan []byte) error {
	return prove(ctx, key, source, send, replies, false)
}

// ProveFull is Prove for a path that must also carry packets of FullSize both ways. A peer
// of an earlier release answers only the small probe, which then has to do.
func ProveFull(ctx context.Context, key Key, source netip.Addr, send func([]byte) error, replies <-chan []byte) error {
	return prove(ctx, key, source, send, replies, true)
}

func prove(ctx context.Context, key Key, source netip.Addr, send func([]byte) error, replies <-chan []byte, full bool) error {
	// The source is signed, so a copy sent from another address proves nothing.
	claim := &stun.XORMappedAddress{IP: net.IP(source.AsSlice())}
	req, err := key.build(0, stun.TransactionID, stun.BindingRequest, claim)
	if err != nil {
		return fmt.Errorf("build probe: %w", err)
	}
	const ipv4, ipv6, udp = 20, 40, 8
	size, failure := FullSize-ipv6-udp, ErrNoReply
	if source.Is4() {
		size = FullSize - ipv4 - udp
	}
	padded, _ := key.build(size, stun.TransactionID, stun.BindingRequest, claim) // the same fields have just served
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for range attempts {
		if full {
			_ = send(padded.Raw) // one that the link refuses is one that is lost
		}
		if err := send(req.Raw); err != nil {
			return fmt.Errorf("send probe: %w", err)
		}
		for waiting := true; waiting; {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-tick.C:
				waiting = false
			case data := <-replies:
				switch m, ok := key.open(data, stun.BindingSuccess); {
				case !ok:
				case m.TransactionID == req.TransactionID && full && m.Contains(attrEchoes):
					failure = ErrNarrow
				case m.TransactionID == req.TransactionID, m.TransactionID == padded.TransactionID:
					return nil
				}
			}
		}
	}
	return failure
}

// Answer returns the reply to a datagram from source, if it is a probe that
// source made with this key.
func Answer(key Key, data []byte, source netip.AddrPort) ([]byte, bool) {
	req, ok := key.open(data, stun.BindingRequest)
	if !ok {
		return nil, false
	}
	var claimed stun.XORMappedAddress
	if claimed.GetFrom(req) != nil || !claimed.IP.Equal(source.Addr().AsSlice()) {
		return nil, false
	}
	res, err := key.build(len(data), stun.NewTransactionIDSetter(req.TransactionID), stun.BindingSuccess,
		&stun.XORMappedAddress{IP: claimed.IP, Port: int(source.Port())}, stun.RawAttribute{Type: attrEchoes})
	if err != nil {
		return nil, false
	}
	return res.Raw, true
}

// build signs a message, padded to a size if it is shorter.
func (k Key) build(size int, fields ...stun.Setter) (*stun.Message, error) {
	const attrHeader, integrity = 4, 24
	m, err := stun.Build(fields...)
	if err != nil {
		return nil, err
	}
	if padding := size - len(m.Raw) - attrHeader - integrity; padding > 0 {
		m.Add(stun.AttrPadding, make([]byte, padding))
	}
	return m, k.integrity().AddTo(m)
}

func (k Key) integrity() stun.MessageIntegrity { return stun.NewShortTermIntegrity(string(k)) }

func (k Key) open(data []byte, want stun.MessageType) (*stun.Message, bool) {
	m := new(stun.Message)
	return m, stun.Decode(data, m) == nil && m.Type == want && k.integrity().Check(m) == nil
}
