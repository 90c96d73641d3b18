package call

import "github.com/trimplus/trimplus/translator"

// A translator that shares its host's address, or stands behind a NAT, may show a
// listener only ports of its own range, and not the client's. An agent who listens
// would then see a connection's port change with every direct route or new
// translator. So her stream goes in frames, which carry the client's own port.

// confined reports whether only the ports of its range reach the translator.
func (c *Call) confined() bool {
	return c.env.Advertised != nil || c.env.SharesHost != nil && c.env.SharesHost()
}

// listensConfined reports whether a party is the listener of stream i at such a translator.
func (c *Call) listensConfined(p *party, i int) bool {
	s := c.anchor.streams[i]
	return (s.kind == translator.TCP || s.kind == translator.UDP) && s.listener == p.side && c.confined()
}

// remapsPorts reports whether a listener knows its clients by the translator's
// ports. Only our own subscribers can be told to send frames.
func (c *Call) remapsPorts() bool {
	for i := range c.anchor.streams {
		for _, p := range c.parties {
			if !p.mobile() && c.listensConfined(p, i) && !c.anchor.history {
				return true
			}
		}
	}
	return false
}
