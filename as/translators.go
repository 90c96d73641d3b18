package as

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/as/internal/pool"
	"github.com/trimplus/trimplus/as/internal/settings"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/standin"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/translator/remote"
)

// openTranslators gives env the remote translators, or else an embedded one.
func (s *Server) openTranslators(file *settings.File, fake standin.Host, env *call.Env) error {
	var realms [][]netip.Prefix
	for _, r := range env.Realms {
		realms = append(realms, r.Pool)
	}
	listeners, host := file.Listeners(), new(world.Host)
	own := func(a netip.Addr) bool {
		return slices.ContainsFunc(listeners, func(e sipstack.Endpoint) bool { return e.Addr.Addr() == a }) ||
			fake.World == nil && slices.Contains(host.Addresses(), a)
	}
	s.identity = file.Identity()
	if len(file.Translator.Remotes) > 0 {
		remotes, err := s.openRemotes(file, fake, realms, env.Advertised)
		env.Translator, env.Pool, env.OnHost = remotes, remotes, func(a netip.Addr) bool { return own(a) || remotes.OnHost(a) }
		env.SharesHost = remotes.SharesHost
		return err
	}
	if fake.Translator != nil {
		env.Translator = fake.Translator.(call.Translator)
	} else {
		gateway, err := translator.OpenGateway(gatewayConfig(file, s.log))
		if err != nil {
			return fmt.Errorf("open the translator: %w", err)
		}
		env.Translator, s.closers = gateway, append(s.closers, gateway.Close)
	}
	env.Pool, env.OnHost = pool.Embedded(env.Translator, realms), own
	shares := slices.ContainsFunc(slices.Concat(realms...), func(p netip.Prefix) bool {
		return own(p.Addr()) || fake.World == nil && slices.ContainsFunc(host.Addresses(), p.Contains)
	})
	env.SharesHost = func() bool { return shares }
	return nil
}

func (s *Server) openRemotes(file *settings.File, fake standin.Host, realms [][]netip.Prefix, advertised *advertise.Map) (*pool.Remote, error) {
	c := pool.Config{Realms: realms, Advertised: advertised, Timeout: file.Translator.Timeout, Log: s.log, Wake: func(id string) {
		if calls := s.calls.Load(); calls != nil {
			calls.Wake(id)
		}
	}}
	for _, r := range file.Translator.Remotes {
		var member pool.Member
		if model := fake.Remotes[r.Name]; model != nil {
			member = model.(pool.Member)
		} else {
			client, err := remote.Dial(r.Address, s.identity)
			if err != nil {
				return nil, fmt.Errorf("translator %s: %w", r.Name, err)
			}
			member, s.closers = client, append(s.closers, client.Close)
		}
		entry := pool.Entry{Name: r.Name, Address: r.Address.String(), Member: member}
		for _, public := range r.Advertise {
			entry.Advertise = append(entry.Advertise, public.Addr)
		}
		c.Members = append(c.Members, entry)
	}
	remotes := pool.Open(c)
	s.closers = append(s.closers, remotes.Close)
	return remotes, nil
}

// gatewayConfig gives the embedded translator the server's realms, under the same numbers.
func gatewayConfig(f *settings.File, log *slog.Logger) translator.GatewayConfig {
	t, realms := f.Translator, f.AllRealms()
	c := translator.GatewayConfig{
		Pool: config.Prefixes(t.Pool), Link: realms[0].Link, Table: realms[0].Table, Ports: t.Ports, Datapath: t.Datapath, Rules: t.Rules,
		ZeroTrafficClass: t.TrafficClass == config.ZeroClass, Grace: t.Grace, Buffer: f.Buffer.Limits(), Log: log,
		Persist: true, Embedded: true, Name: "as",
	}
	for _, r := range realms[1:] {
		c.Realms = append(c.Realms, translator.Realm{Pool: config.Prefixes(r.Pool), Link: r.Link, Table: r.Table})
	}
	return c
}
