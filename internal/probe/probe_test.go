package probe

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"

	"github.com/pion/stun/v3"
)

func TestProve(t *testing.T) {
	const key = Key("from signalling")
	sender, elsewhere := netip.MustParseAddrPort("[2001:db8::1]:4000"), netip.MustParseAddrPort("[2001:db8::2]:4000")
	for name, c := range map[string]struct {
		key    Key
		seenAs netip.AddrPort
		lose   int
		echo   bool
		want   error
	}{
		"a clear path":         {key: key, seenAs: sender},
		"a lossy path":         {key: key, seenAs: sender, lose: attempts - 1},
		"a dead path":          {key: key, seenAs: sender, lose: attempts, want: ErrNoReply},
		"another key":          {key: "a guess", seenAs: sender, want: ErrNoReply},
		"replayed from afar":   {key: key, seenAs: elsewhere, want: ErrNoReply},
		"reflected, unchanged": {echo: true, want: ErrNoReply},
	} {
		synctest.Test(t, func(t *testing.T) {
			replies := make(chan []byte, attempts)
			err := Prove(t.Context(), key, sender.Addr(), func(data []byte) error {
				reply, ok := Answer(c.key, data, c.seenAs)
				if c.lose--; c.echo {
					replies <- data
				} else if ok && c.lose < 0 {
					replies <- reply
				}
				return nil
			}, replies)
			if !errors.Is(err, c.want) {
				t.Errorf("%s: got %v, want %v", name, err, c.want)
			}
		})
	}
}

func TestProveFull(t *testing.T) {
	const key, headers = Key("from signalling"), 48
	sender := netip.MustParseAddrPort("[2001:db8::1]:4000")
	for name, c := range map[string]struct {
		there, back int
		released    bool // the peer reads only 256 bytes, and does not say that it echoes
		want        error
	}{
		"a wide path":          {there: FullSize, back: FullSize},
		"narrow on the way":    {there: FullSize - 1, back: FullSize, want: ErrNarrow},
		"narrow on the return": {there: FullSize, back: FullSize - 1, want: ErrNarrow},
		"an earlier release":   {there: 256, back: 256, released: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			replies := make(chan []byte, 2*attempts)
			err := ProveFull(t.Context(), key, sender.Addr(), func(data []byte) error {
				reply, _ := Answer(key, data, sender)
				if req, _ := key.open(data, stun.BindingRequest); c.released {
					reply = stun.MustBuild(stun.NewTransactionIDSetter(req.TransactionID), stun.BindingSuccess, key.integrity()).Raw
				}
				if headers+len(data) <= c.there && headers+len(reply) <= c.back {
					replies <- reply
				}
				return nil
			}, replies)
			if !errors.Is(err, c.want) {
				t.Errorf("%s: got %v, want %v", name, err, c.want)
			}
		})
	}
}
