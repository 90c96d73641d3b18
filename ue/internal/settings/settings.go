// Package settings is the agent's configuration file. docs/configuration.md
// describes each key.
package settings

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/user"
	"slices"
	"strconv"
	"time"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/header"
)

const (
	// DefaultControl is where the control socket is unless the file says otherwise.
	DefaultControl = "/run/trimplus/ue.sock"
	// Anyone in accept.callers lets every caller in.
	Anyone = "*"
)

// File is ue.toml.
type File struct {
	Identity   string        `toml:"identity"`
	Password   config.Secret `toml:"password"`
	Servers    []Server      `toml:"servers"`
	Authority  Authority     `toml:"authority,path"`
	Links      []string      `toml:"links"`
	Hysteresis time.Duration `toml:"hysteresis"`
	Register   bool          `toml:"register"`
	Port       uint16        `toml:"port"`
	Control    string        `toml:"control"`
	Users      []User        `toml:"users"`
	Log        slog.Level    `toml:"log"`
	Stable     Stable        `toml:"stable"`
	Accept     Accept        `toml:"accept"`
	Phone      Phone         `toml:"phone"`
	Buffer     config.Buffer `toml:"buffer"`
	IMS        IMS           `toml:"ims"`

	LinkServers map[string][]Server `toml:"link_servers"`
}

// Live lists the keys and tables that a reload puts in force. The others wait
// for a restart.
var Live = []string{"log", "password", "authority", "accept", "phone.callers", "hysteresis"}

// Stable is the [stable] table.
type Stable struct {
	IPv4 netip.Prefix `toml:"ipv4"`
	IPv6 netip.Prefix `toml:"ipv6"`
}

// Accept is the [accept] table.
type Accept struct {
	Callers []string `toml:"callers"`
	TCP     []uint16 `toml:"tcp"`
	UDP     []uint16 `toml:"udp"`
	Family  Family   `toml:"family"`
}

// Phone is the [phone] table.
type Phone struct {
	Port    uint16   `toml:"port"`
	Callers []string `toml:"callers"`
}

// Family is the IP version of the stable addresses that a call uses.
type Family string

// The families.
const (
	IPv4 Family = "ipv4"
	IPv6 Family = "ipv6"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (f *Family) UnmarshalText(text []byte) error { return config.OneOf(f, text, IPv4, IPv6) }

// User is a local user's id, written as her name or number.
type User uint32

// UnmarshalText implements encoding.TextUnmarshaler.
func (u *User) UnmarshalText(text []byte) error {
	id := string(text)
	if found, err := user.Lookup(id); err == nil {
		id = found.Uid
	}
	n, err := strconv.ParseUint(id, 10, 32)
	if err != nil {
		return fmt.Errorf("this machine has no user %q", text)
	}
	*u = User(n)
	return nil
}

// Default returns the settings of an empty file.
func Default() File {
	return File{
		Register: true, Control: DefaultControl, Accept: Accept{Family: IPv4},
		Hysteresis: 5 * time.Second, Phone: Phone{Callers: []string{Anyone}},
		Stable: Stable{netip.MustParsePrefix("10.254.0.0/16"), netip.MustParsePrefix("fd74:7269:6d00::/64")},
	}
}

// Permitted returns the local users who may use the agent.
func (f *File) Permitted() []uint32 {
	ids := []uint32{0, uint32(os.Geteuid())}
	for _, u := range f.Users {
		ids = append(ids, uint32(u))
	}
	return ids
}

// Prefix returns the stable prefix of a family.
func (s Stable) Prefix(f Family) netip.Prefix {
	if f == IPv6 {
		return s.IPv6.Masked()
	}
	return s.IPv4.Masked()
}

// Own returns the address that applications see as this device's.
func (s Stable) Own(f Family) netip.Addr { return s.Prefix(f).Addr().Next() }

// Validate finds what no single key shows.
func (f *File) Validate() error {
	switch u, err := header.ParseURI(f.Identity); {
	case err != nil || u.Scheme != "sip" || u.User == "":
		return config.Invalid("identity", `want your SIP address, such as "sip:alice@home.test"`)
	case f.Register && f.Password == "" && f.IMS.K == nil:
		return config.Invalid("password", "missing; set register = false for a fixed host that has no server of its own")
	case !f.Register && f.Port == 0:
		return config.Invalid("register", "without registration, port must say where calls arrive")
	case f.Hysteresis < 100*time.Millisecond || f.Hysteresis > time.Hour:
		return config.Invalid("hysteresis", "want from 100ms to 1h")
	case f.Control == "":
		return config.Invalid("control", "want the path of a socket")
	}
	return cmp.Or(f.validateLinks(), f.validateServers(), f.IMS.validate(), validateCallers("phone", f.Phone.Callers),
		f.validateStable("stable.ipv4", f.Stable.IPv4, 32), f.validateStable("stable.ipv6", f.Stable.IPv6, 128), f.Accept.validate())
}

func (f *File) validateStable(key string, p netip.Prefix, bits int) error {
	const hostBits = 8
	if p.Addr().BitLen() != bits || p.Bits() > bits-hostBits || !p.Addr().IsGlobalUnicast() {
		return config.Invalid(key, "want a private prefix of that IP version, /%d or larger", bits-hostBits)
	}
	if slices.ContainsFunc(f.AllServers(), func(s Server) bool { return p.Contains(s.Addr) }) {
		return config.Invalid(key, "%v holds a server's address; choose a prefix that no network of yours uses", p)
	}
	return nil
}

func validateCallers(table string, callers []string) error {
	for i, caller := range callers {
		if u, err := header.ParseURI(caller); caller != Anyone && (err != nil || u.User == "") {
			return config.Invalid(fmt.Sprintf("%s.callers[%d]", table, i), `want an address such as "sip:bob@home.test", or "*"`)
		}
	}
	return nil
}

func (a *Accept) validate() error {
	for key, ports := range map[string][]uint16{"accept.tcp": a.TCP, "accept.udp": a.UDP} {
		if slices.Contains(ports, 0) {
			return config.Invalid(key, "want ports from 1 to 65535")
		}
	}
	return validateCallers("accept", a.Callers)
}
