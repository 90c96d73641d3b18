package probe

import (
	"net/netip"

	"github.com/pion/stun/v3"
)

const (
	// TunnelPort is where a gateway takes frames, probes and checks. It is STUN's,
	// which firewalls tend to let through.
	TunnelPort = 3478
	// OtherPort is where the replies to a filter test come from.
	OtherPort = TunnelPort + 1

	// PathField is the SIP field in which a server names the places to check.
	PathField = "Trim-Path"
	// PathTag asks for that field, when a REGISTER or an OPTIONS lists it as Supported.
	PathTag = "trim-path"

	// attrCheck has one byte of flags. The rest of it is padding.
	attrCheck stun.AttrType = 0xc7a2

	flagOtherPort = 0x01

	// SmallestCheck has room for the reply to an IPv6 address.
	SmallestCheck = 52
)

// Check asks a gateway whether a path carries datagrams of some size, or is the
// reply. It needs no call and no key. A reply is as long as its request, so one
// exchange proves both directions, and the gateway amplifies nothing.
type Check struct {
	Reply bool
	ID    ID
	// Size is that of the whole message. It is rounded down to a multiple of 4.
	Size int
	// OtherPort asks for the reply to come from OtherPort, which a stateful
	// firewall does not let in (RFC 5780 4.4).
	OtherPort bool
	// Mapped, in a reply, is where the request came from.
	Mapped netip.AddrPort
}

// Bytes returns the check as it is sent.
func (c Check) Bytes() []byte {
	const attrHeader = 4
	fields := []stun.Setter{stun.NewTransactionIDSetter(c.ID), stun.BindingRequest}
	if c.Reply {
		fields = []stun.Setter{fields[0], stun.BindingSuccess, &stun.XORMappedAddress{IP: c.Mapped.Addr().AsSlice(), Port: int(c.Mapped.Port())}}
	}
	m := stun.MustBuild(fields...) // only an invalid address could fail it
	value := make([]byte, max(c.Size, SmallestCheck)&^3-len(m.Raw)-attrHeader)
	if c.OtherPort {
		value[0] = flagOtherPort
	}
	m.Add(attrCheck, value)
	return m.Raw
}

// ParseCheck reads a datagram if it is a check or the reply to one.
func ParseCheck(data []byte) (c Check, ok bool) {
	if len(data) < SmallestCheck || !stun.IsMessage(data) {
		return c, false
	}
	m := &stun.Message{Raw: data} // Decode only reads it
	if m.Decode() != nil || m.Type != stun.BindingRequest && m.Type != stun.BindingSuccess {
		return c, false
	}
	value, _ := m.Get(attrCheck) // none is empty
	if len(value) == 0 {
		return c, false
	}
	c = Check{Reply: m.Type == stun.BindingSuccess, ID: m.TransactionID, Size: len(data), OtherPort: value[0]&flagOtherPort != 0}
	if c.Reply {
		var mapped stun.XORMappedAddress
		if mapped.GetFrom(m) != nil {
			return c, false
		}
		addr, _ := netip.AddrFromSlice(mapped.IP)
		c.Mapped = netip.AddrPortFrom(addr.Unmap(), uint16(mapped.Port))
	}
	return c, true
}
