package advertise

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestNameMovesOnlyWhenItsAddressIsGone(t *testing.T) {
	a, b, c := netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("203.0.113.2"), netip.MustParseAddr("203.0.113.3")
	synctest.Test(t, func(t *testing.T) {
		answers := [][]netip.Addr{{a, b}, nil, {b}, {c}, nil, {c}, {a}}
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(len(answers))*Refresh+time.Second)
		defer cancel()
		var moves []netip.Addr
		Name{
			Log:   slog.New(slog.DiscardHandler),
			Moved: func(to netip.Addr) { moves = append(moves, to) },
			Lookup: func(context.Context) (addrs []netip.Addr, err error) {
				if addrs, answers = answers[0], answers[1:]; addrs == nil {
					err = errors.New("the resolver is down")
				}
				return addrs, err
			},
		}.Follow(ctx, b)
		if !slices.Equal(moves, []netip.Addr{c, a}) {
			t.Errorf("moved to %v", moves)
		}
	})
}
