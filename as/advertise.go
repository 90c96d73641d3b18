package as

import (
	"context"
	"fmt"
	"net/netip"
	"sync"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/as/internal/settings"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/publicname"
	"github.com/trimplus/trimplus/internal/standin"
)

// openAdvertised returns how the outside knows our addresses, or nil if there is no NAT.
func (s *Server) openAdvertised(file *settings.File, fake standin.Host) (*advertise.Map, error) {
	if !file.Advertises() {
		return nil, nil
	}
	local := config.Prefixes(file.LocalNetworks)
	if file.LocalNetworks == nil && fake.World == nil {
		var listeners []netip.Addr
		for _, e := range file.SIP.Listen {
			listeners = append(listeners, e.Addr.Addr())
		}
		var err error
		if local, err = advertise.OnLink(listeners); err != nil {
			return nil, err
		}
	}
	m := advertise.New(config.Prefixes(file.Translator.Pool), local)
	m.Set(advertise.Host, advertisedPairs(file, netip.Addr{}))
	for _, public := range file.Advertise {
		if public.Name != "" {
			return m, s.followName(file, public.Name, m)
		}
	}
	return m, nil
}

// advertisedPairs takes the address that an advertised name has, if there is one.
func advertisedPairs(file *settings.File, named netip.Addr) (pairs []advertise.Pair) {
	for _, public := range file.Advertise {
		addr := public.Addr
		if public.Name != "" {
			addr = named
		}
		for _, own := range file.Behind(public) {
			pairs = append(pairs, advertise.Pair{Own: own, Public: addr})
		}
	}
	return pairs
}

// followName keeps the map at a name's address until the server stops.
func (s *Server) followName(file *settings.File, name string, m *advertise.Map) error {
	n := advertise.Name{
		Log: s.log,
		Lookup: func(ctx context.Context) ([]netip.Addr, error) {
			return publicname.Lookup(ctx, "ip4", name, file.SIP.DNS)
		},
		Moved: func(to netip.Addr) {
			m.Set(advertise.Host, advertisedPairs(file, to))
			if calls := s.calls.Load(); calls != nil {
				calls.Readvertise()
			}
		},
	}
	addrs, err := n.Lookup(context.Background())
	if err != nil {
		return fmt.Errorf("look up the name in advertise: %w", err)
	}
	m.Set(advertise.Host, advertisedPairs(file, addrs[0]))
	s.log.Info("advertising", "name", name, "address", addrs[0])
	ctx, cancel := context.WithCancel(context.Background())
	var following sync.WaitGroup
	following.Go(func() { n.Follow(ctx, addrs[0]) })
	s.closers = append(s.closers, func() error { cancel(); following.Wait(); return nil })
	return nil
}
