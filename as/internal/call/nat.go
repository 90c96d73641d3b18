package call

import (
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/translator"
)

// Learn says where the media of a legacy phone behind a NAT may come from. Her
// description names an address that is of no use outside (RFC 7362).
type Learn string

// The policies.
const (
	LearnNever Learn = "never"
	// LearnSignalling takes any port at the address that her SIP comes from.
	LearnSignalling Learn = "signalling"
	// LearnAny takes any source, for a NAT that has several addresses.
	LearnAny Learn = "any"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Learn) UnmarshalText(text []byte) error {
	return config.OneOf(l, text, LearnNever, LearnSignalling, LearnAny)
}

// sharedSpace is the inside of a carrier's NAT (RFC 6598).
var sharedSpace = netip.MustParsePrefix("100.64.0.0/10")

func private(a netip.Addr) bool { return a.IsPrivate() || sharedSpace.Contains(a) }

// behindNAT reports whether the peer's requests come from another address than
// she thinks. Behind a core, that is for the core's edge to deal with.
func (l *leg) behindNAT() bool { return l.Flow.Only && !l.party.trusted }

// hidden reports whether a media address of the peer's lies behind the NAT that
// her signalling comes through. Some phones learn their outer address for SIP only.
func (l *leg) hidden(media netip.Addr) bool {
	if l.party.trusted || l.trim() || len(l.Routes) > 0 || !media.IsValid() {
		return false
	}
	source := l.Flow.Remote.Addr()
	if private(media) && !private(source) && media.Is4() && source.Is4() {
		return true
	}
	if !l.behindNAT() || media.Is4() != source.Is4() {
		return false
	}
	target, _ := header.ParseURI(l.Target) // a bad one has no address
	own, _ := target.Addr()
	return media == own || media == source
}

// throughNAT aims an end at the outside of the peer's NAT, and lets it learn the
// rest from her packets.
func (c *Call) throughNAT(l *leg, e *translator.End) {
	source := l.Flow.Remote.Addr()
	if c.env.Learn == LearnNever || !l.hidden(e.Remote.Addr()) || !routable(source) || c.ours(source) {
		return
	}
	e.Remote, e.Learn = netip.AddrPortFrom(source, e.Remote.Port()), translator.LearnPort
	if e.RTCP.IsValid() {
		e.RTCP = netip.AddrPortFrom(source, e.RTCP.Port())
	}
	if c.env.Learn == LearnAny {
		e.Learn = translator.LearnSource
	}
}

// keepNATsOpen makes sure that a BYE still reaches a party behind a NAT.
func (c *Call) keepNATsOpen() {
	needs := func(l *leg) bool { return l.behindNAT() && l.Flow.Transport == sipstack.UDP }
	if c.keepAlive.Running() || !slices.ContainsFunc(c.parties[Caller].legs, needs) && !slices.ContainsFunc(c.parties[Callee].legs, needs) {
		return
	}
	c.keepAlive = c.loop.After(sipstack.KeepAliveInterval, func() {
		for _, l := range c.inUse() {
			if needs(l) && l.reachable() {
				c.env.Stack.KeepAlive(l.Target, l.Flow)
			}
		}
	})
}
