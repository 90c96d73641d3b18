package probe

import (
	"context"
	"net/netip"
)

type claimKey struct{}

// WithClaim returns a context for probes that cross a NAT of their sender's, and
// so arrive from a public address. It passes unchanged through the layers of Ix.
func WithClaim(ctx context.Context, public netip.Addr) context.Context {
	return context.WithValue(ctx, claimKey{}, public)
}

// Claim returns the source that a probe from an address is to sign.
func Claim(ctx context.Context, from netip.Addr) netip.Addr {
	if public, _ := ctx.Value(claimKey{}).(netip.Addr); public.IsValid() {
		return public
	}
	return from
}
