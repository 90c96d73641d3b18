package settings

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/translator/remote"
)

const (
	maxRemotes = 256
	minTimeout = 20 * time.Millisecond
)

var remoteName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

// Remote is one [[translator.remote]].
type Remote struct {
	Name      string         `toml:"name"`
	Address   remote.Address `toml:"address"`
	Advertise []Public       `toml:"advertise"`
}

// BehindItsNAT reports whether the server, too, reaches the translator where it is advertised.
func (r Remote) BehindItsNAT() bool {
	host, _, _ := net.SplitHostPort(r.Address.String()) // a Unix socket has none that could match
	return slices.ContainsFunc(r.Advertise, func(p Public) bool { return strings.EqualFold(p.String(), host) })
}

// Identity returns the certificates for Ix, or nil if none is set.
func (f *File) Identity() *remote.Identity { return f.identity }

func (f *File) validateRemotes() (err error) {
	t := &f.Translator
	if f.identity, err = t.Load("translator."); err != nil {
		return err
	}
	switch {
	case len(t.Remotes) > maxRemotes:
		return config.Invalid("translator.remote", "want at most %d", maxRemotes)
	case t.Timeout < minTimeout:
		return config.Invalid("translator.timeout", "want %v or more", minTimeout)
	case len(t.Remotes) > 0 && f.MGCP.Listen.IsValid():
		return config.Invalid("mgcp.listen", "MGCP controls the embedded translator, and with translator.remote there is none")
	}
	for i, r := range t.Remotes {
		key := fmt.Sprintf("translator.remote[%d].", i)
		switch {
		case !remoteName.MatchString(r.Name) || slices.ContainsFunc(t.Remotes[:i], func(x Remote) bool { return x.Name == r.Name }):
			return config.Invalid(key+"name", `want a name of its own, from letters, digits and "._-"`)
		case r.Address == remote.Address{} || slices.ContainsFunc(t.Remotes[:i], func(x Remote) bool { return x.Address == r.Address }):
			return config.Invalid(key+"address", `want an address of its own, such as "192.0.2.1:7070"`)
		case f.identity == nil && !r.Address.Local():
			return config.Invalid(key+"address", "beyond loopback or a Unix socket, translator.certificate, key and authority must be set; `trimplus translator certs` makes them")
		}
	}
	return nil
}
