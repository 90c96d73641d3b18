package translator

import (
	"net/netip"

	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

// checkRate is how many path checks one source gets in a second. A source may be a
// carrier's NAT or a server's relay, with thousands of devices behind it.
const checkRate = 2000

// checked answers a datagram if it is a path check for a Gateway. The reply goes
// the way that frames go, so it proves that they would pass.
func (f *forwarder) checked(from *side, outer packet.Tuple, data []byte) (taken bool) {
	if from.roams {
		return false
	}
	c, ok := probe.ParseCheck(data)
	if !ok || c.Reply {
		return false
	}
	out, err := from.outlet(End{Remote: outer.Src})
	switch {
	case err != nil || out == nil:
		f.drop(nil, packet.NoRemote)
	case !f.checks.Allow(limit.Source(outer.Src.Addr()), f.now):
		f.drop(nil, packet.CheckLimit)
	default:
		source := outer.Dst
		if c.OtherPort {
			source = netip.AddrPortFrom(source.Addr(), probe.OtherPort)
		}
		c.Reply, c.Mapped = true, outer.Src
		f.note(packet.PathChecked)
		f.transmit(out, []packet.Packet{packet.Datagram(source, outer.Src, c.Bytes())})
	}
	return true
}
