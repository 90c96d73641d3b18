package settings

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/publicname"
)

// Public is how the outside knows a host: by an address, or by a name whose IPv4
// address may change.
type Public struct {
	Addr netip.Addr
	Name string
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Public) UnmarshalText(text []byte) error {
	addr, err := netip.ParseAddr(string(text))
	switch name := strings.ToLower(string(text)); {
	case err == nil && (!addr.IsGlobalUnicast() || addr.Zone() != ""):
		return fmt.Errorf("%v is not an address at which other hosts could reach this one", addr)
	case err == nil:
		*p = Public{Addr: addr.Unmap()}
	case publicname.Valid(name):
		*p = Public{Name: name}
	default:
		return errors.New(`want an address or a name with no port, such as "203.0.113.10" or "home.example.org"`)
	}
	return nil
}

func (p Public) String() string {
	if p.Name != "" {
		return p.Name
	}
	return p.Addr.String()
}

// Is4 reports whether it stands for an IPv4 address.
func (p Public) Is4() bool { return p.Name != "" || p.Addr.Is4() }

// Behind returns the addresses of this host that an entry of Advertise stands for:
// that of the listeners, and that of an embedded translator's pool.
func (f *File) Behind(p Public) []netip.Addr {
	listeners, pool := f.listenerAddresses(p.Is4()), f.embeddedPool(p.Is4())
	if len(pool) == 0 {
		return listeners
	}
	if own := pool[0].Addr(); !slices.Contains(listeners, own) {
		return append(listeners, own)
	}
	return []netip.Addr{pool[0].Addr()}
}

// listenerAddresses leaves out loopback, unless there is nothing else.
func (f *File) listenerAddresses(v4 bool) (all []netip.Addr) {
	for _, e := range f.SIP.Listen {
		if a := e.Addr.Addr(); a.Is4() == v4 && !slices.Contains(all, a) {
			all = append(all, a)
		}
	}
	if others := slices.DeleteFunc(slices.Clone(all), netip.Addr.IsLoopback); len(others) > 0 {
		return others
	}
	return all
}

func (f *File) embeddedPool(v4 bool) []netip.Prefix {
	if len(f.Translator.Remotes) > 0 {
		return nil
	}
	return slices.DeleteFunc(config.Prefixes(f.Translator.Pool), func(p netip.Prefix) bool { return p.Addr().Is4() != v4 })
}

// Advertises reports whether the server or any of its translators is behind a NAT.
func (f *File) Advertises() bool {
	return len(f.Advertise) > 0 || slices.ContainsFunc(f.Translator.Remotes, func(r Remote) bool { return len(r.Advertise) > 0 })
}

// AdvertisesName reports whether Advertise has a name, given in lower case with no final dot.
func (f *File) AdvertisesName(name string) bool {
	return slices.ContainsFunc(f.Advertise, func(p Public) bool { return p.Name != "" && strings.TrimSuffix(p.Name, ".") == name })
}

func (f *File) validateAdvertise() error {
	if err := onePerVersion("advertise", f.Advertise); err != nil {
		return err
	}
	for i, p := range f.Advertise {
		key := fmt.Sprintf("advertise[%d]", i)
		listeners, pool := f.listenerAddresses(p.Is4()), f.embeddedPool(p.Is4())
		switch {
		case len(listeners)+len(pool) == 0:
			return config.Invalid(key, "%v needs an address of its IP version in sip.listen or translator.pool", p)
		case len(pool) > 1 || len(pool) == 1 && !pool[0].IsSingleIP():
			return config.Invalid(key, "%v can stand for one address, but translator.pool has more of its IP version: %v", p, pool)
		case len(listeners) > 1 && (len(pool) == 0 || !slices.Contains(listeners, pool[0].Addr())):
			return config.Invalid(key, "%v can stand for one address, but sip.listen has more of its IP version: %v", p, listeners)
		}
	}
	for i, r := range f.Translator.Remotes {
		key := fmt.Sprintf("translator.remote[%d].advertise", i)
		if err := onePerVersion(key, r.Advertise); err != nil {
			return err
		}
		if n := slices.IndexFunc(r.Advertise, func(p Public) bool { return p.Name != "" }); n >= 0 {
			return config.Invalid(fmt.Sprintf("%s[%d]", key, n), "want an address; only the server's own advertise takes a name")
		}
	}
	if f.LocalNetworks != nil && !f.Advertises() {
		return config.Invalid("local_networks", "has no meaning without advertise")
	}
	return nil
}

func onePerVersion(key string, all []Public) error {
	for i, p := range all {
		if n := slices.IndexFunc(all[:i], func(q Public) bool { return q.Is4() == p.Is4() }); n >= 0 {
			return config.Invalid(fmt.Sprintf("%s[%d]", key, i), "want at most one for each IP version, and %v has that of %v", p, all[n])
		}
	}
	return nil
}
