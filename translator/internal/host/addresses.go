package host

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// Own returns those of the host's addresses that lie in a pool, in order.
func Own(pool []netip.Prefix) (own []netip.Addr, err error) {
	all, err := Whole(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list this host's addresses: %w", err)
	}
	for _, each := range all {
		a, _ := netip.AddrFromSlice(each.IP) // the zero value is in no pool
		if slices.ContainsFunc(pool, func(p netip.Prefix) bool { return p.Contains(a.Unmap()) }) {
			own = append(own, a.Unmap())
		}
	}
	slices.SortFunc(own, netip.Addr.Compare)
	return slices.Compact(own), nil
}

// Whole repeats a netlink dump that a change has interrupted.
func Whole[T any](dump func() ([]T, error)) ([]T, error) {
	all, err := dump()
	for retries := 10; retries > 0 && errors.Is(err, netlink.ErrDumpInterrupted); retries-- {
		all, err = dump()
	}
	return all, err
}
