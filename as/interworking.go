package as

import (
	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/as/internal/mgcp"
	"github.com/trimplus/trimplus/as/internal/settings"
	"github.com/trimplus/trimplus/internal/config"
)

func interworking(f *settings.File) call.Interworking {
	w := f.Interworking
	all := call.Interworking{Role: w.Role, TypeB: w.Access == settings.TypeB, Alternatives: w.Alternatives, Border: w.Border}
	for _, r := range f.AllRealms() {
		all.Realms = append(all.Realms, call.Realm{Name: r.Name, Pool: config.Prefixes(r.Pool)})
	}
	return all
}

// openMGCP returns nil if the file does not ask for it.
func (s *Server) openMGCP(f *settings.File, env *call.Env) (*mgcp.Gateway, error) {
	m := f.MGCP
	if !m.Listen.IsValid() {
		return nil, nil
	}
	gateway, err := mgcp.Open(mgcp.Config{
		Listen: m.Listen, Agents: config.Prefixes(m.Agents), Notify: m.Notify, Domain: f.Domain, Endpoints: m.Endpoints,
		Link: f.AllRealms()[0].Link, Pool: env.Realms[0].Pool, OnHost: env.OnHost, Advertised: env.Advertised,
		Translator: env.Translator, World: env.World, Log: s.log,
	})
	if err == nil {
		s.closers = append(s.closers, gateway.Close)
	}
	return gateway, err
}
