package probe

import (
	"net/netip"
	"testing"
)

// FuzzCheck holds that no datagram earns a reply longer than itself.
func FuzzCheck(f *testing.F) {
	for _, size := range []int{0, 53, 548, 1472} {
		f.Add(Check{ID: NewID(), Size: size, OtherPort: size%2 == 0}.Bytes())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c, ok := ParseCheck(data)
		if !ok || len(data) > 1<<15 {
			return
		}
		for _, source := range []string{"192.0.2.1:7", "[2001:db8::1]:7"} {
			c.Reply, c.Mapped = true, netip.MustParseAddrPort(source)
			reply := c.Bytes()
			got, ok := ParseCheck(reply)
			if c.Size &^= 3; !ok || got != c || len(reply) > len(data) {
				t.Errorf("%d bytes earn %d, which read as %+v; want %+v", len(data), len(reply), got, c)
			}
		}
	})
}

func TestACheckHasTheSizeAskedFor(t *testing.T) {
	for asked, want := range map[int]int{0: SmallestCheck, 1232: 1232, 1471: 1468} {
		sent := Check{ID: NewID(), Size: asked}
		if got, ok := ParseCheck(sent.Bytes()); !ok || got.Size != want || got.ID != sent.ID || got.Reply {
			t.Errorf("%d: got %+v, %t", asked, got, ok)
		}
	}
}
