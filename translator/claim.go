package translator

import (
	"net/netip"
	"time"
)

const (
	// A NAT may give a flow another outer address at any time, or forget it, and the
	// Device then hears nothing. So it looks at each claim every claimLook, and probes
	// once it has heard nothing for claimQuiet, until the stream has rested for claimRest.
	claimLook  = 500 * time.Millisecond
	claimQuiet = instant(700 * time.Millisecond)
	claimRest  = instant(time.Minute)
)

// Claim is a Gateway's answer to a Device that asks to be sent a stream by the first
// of its Ways.
type Claim struct {
	// Key and Binding are the Tunnel's, and Local is the Way's.
	Key     string
	Binding int
	Local   netip.Addr
	// Outer is the address from which the Gateway sees the Device's datagrams come.
	Outer netip.Addr
	// Granted says that it sends the stream there.
	Granted bool
}

// WatchClaims has each answer that differs from the last passed to f, which must
// not block. It must be called before the first Apply.
func (d *Device) WatchClaims(f func(Claim)) { d.claimAnswered = f }

// vigil is a Device's watch over the way that it has been granted.
type vigil struct {
	// confirmed is when the party last said that she sends there.
	confirmed instant
	// sent is the end's count of packets at the last look, and stirred when that last rose.
	sent    uint64
	stirred instant
	// announced is what the Device's owner has been told.
	announced Claim
}

// inDoubt reports whether the way in use is to be probed now.
func (tn *tunnel) inDoubt(now instant) bool {
	v, heard := &tn.vigil, instant(tn.heard.Load())
	if sent := tn.end.packets.Load(); sent != v.sent {
		v.sent, v.stirred = sent, now
	}
	active := now-max(heard, v.stirred) < claimRest
	return now-v.confirmed >= instant(keepAlive) || active && now-max(heard, v.confirmed) >= claimQuiet
}

// announce tells the Device's owner how the first way stands, if that is news.
func (t *table) announce(tn *tunnel) {
	w := tn.ways[0]
	c := Claim{Key: tn.Key, Binding: tn.Binding, Local: w.Local, Outer: w.mapped.Addr(), Granted: w.inUse}
	if c != tn.vigil.announced && t.claimAnswered != nil {
		tn.vigil.announced = c
		t.claimAnswered(c)
	}
}
