package settings

import (
	"hash/fnv"
	"net/netip"
)

// Alias returns the address in a stable prefix that comes from a peer's name, or
// the next one that is not taken.
func Alias(peer string, prefix netip.Prefix, taken func(netip.Addr) bool) netip.Addr {
	name := fnv.New32a()
	name.Write([]byte(peer))
	// The first address names the network, the second is ours, the last is broadcast.
	hosts := uint32(1)<<min(prefix.Addr().BitLen()-prefix.Bits(), 16) - 3
	for n := name.Sum32(); ; n++ {
		b, host := prefix.Addr().AsSlice(), 2+n%hosts
		b[len(b)-2] |= byte(host >> 8)
		b[len(b)-1] |= byte(host)
		if alias, _ := netip.AddrFromSlice(b); !taken(alias) {
			return alias
		}
	}
}
