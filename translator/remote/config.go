package remote

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/translator"
)

// Config is a translator.toml that has been read and checked.
type Config struct {
	path string
	file file
}

// LoadConfig reads a configuration file. An error names the line and the key.
func LoadConfig(path string) (*Config, error) {
	c := &Config{path, defaults()}
	return c, config.Load(path, &c.file)
}

// file is translator.toml. docs/configuration.md describes each key.
type file struct {
	Listen Address `toml:"listen"`
	Credentials
	Pool         []config.Network    `toml:"pool"`
	Link         string              `toml:"link"`
	Table        int                 `toml:"table"`
	Realms       []realm             `toml:"realm"`
	Ports        [2]uint16           `toml:"ports"`
	Datapath     translator.Datapath `toml:"datapath"`
	Rules        translator.Rules    `toml:"rules"`
	TrafficClass config.TrafficClass `toml:"traffic_class"`
	Grace        time.Duration       `toml:"grace"`
	Orphan       time.Duration       `toml:"orphan"`
	Buffer       config.Buffer       `toml:"buffer"`
	Admin        config.Admin        `toml:"admin"`
	Log          slog.Level          `toml:"log"`

	identity *Identity // made by Validate
}

type realm struct {
	Pool  []config.Network `toml:"pool"`
	Link  string           `toml:"link"`
	Table int              `toml:"table"`
}

// live lists the keys that a reload puts in force.
var live = []string{"log", "certificate", "key", "authority"}

func defaults() file { return file{Grace: 2 * time.Second, Orphan: 5 * time.Minute} }

func (f *file) realms() []realm { return append([]realm{{f.Pool, f.Link, f.Table}}, f.Realms...) }

// Validate finds what no single key shows.
func (f *file) Validate() (err error) {
	if f.identity, err = f.Load(""); err != nil {
		return err
	}
	switch {
	case f.Listen == Address{}:
		return config.Invalid("listen", `want where servers reach this translator, such as "192.0.2.1:7070"`)
	case f.identity == nil && !f.Listen.Local():
		return config.Invalid("listen", "beyond loopback or a Unix socket, certificate, key and authority must be set; `trimplus translator certs` makes them")
	case f.Grace <= 0:
		return config.Invalid("grace", "want more than zero")
	case f.Orphan < time.Second:
		return config.Invalid("orphan", "want a second or more")
	case len(f.Realms) > math.MaxUint8:
		return config.Invalid("realm", "want at most %d", math.MaxUint8)
	}
	return cmp.Or(f.Admin.Check(), config.CheckPorts("ports", f.Ports), f.validateRealms())
}

func (f *file) validateRealms() error {
	var earlier []netip.Prefix
	for n, r := range f.realms() {
		key := ""
		if n > 0 {
			key = fmt.Sprintf("realm[%d].", n-1)
		}
		if err := config.CheckPool(key+"pool", r.Pool); err != nil {
			return err
		}
		if r.Table < 0 || r.Table != 0 && r.Link == "" {
			return config.Invalid(key+"table", "want the number of a routing table, and a link with it")
		}
		own, _ := netip.ParseAddr(f.Listen.host()) // a name is in no pool
		for i, p := range r.Pool {
			if at := fmt.Sprintf("%spool[%d]", key, i); slices.ContainsFunc(earlier, p.Overlaps) {
				return config.Invalid(at, "%v overlaps the pool of another realm", p)
			} else if p.Contains(own) && !p.IsSingleIP() {
				return config.Invalid(at, "%v holds the address of listen; give that one address alone, or a range without it", p)
			}
		}
		earlier = append(earlier, config.Prefixes(r.Pool)...)
	}
	return nil
}

func (f *file) gateway(log *slog.Logger) translator.GatewayConfig {
	c := translator.GatewayConfig{
		Pool: config.Prefixes(f.Pool), Link: f.Link, Table: f.Table, Ports: f.Ports, Datapath: f.Datapath, Rules: f.Rules,
		ZeroTrafficClass: f.TrafficClass == config.ZeroClass, Grace: f.Grace, Log: log,
		Persist: true, Name: fmt.Sprint("translator ", f.Listen),
		Buffer: f.Buffer.Limits(),
	}
	for _, r := range f.Realms {
		c.Realms = append(c.Realms, translator.Realm{Pool: config.Prefixes(r.Pool), Link: r.Link, Table: r.Table})
	}
	return c
}

// Dial returns a Client of the translator that runs with this file, on this machine.
func (c *Config) Dial() (*Client, error) {
	if c.file.identity == nil {
		return dial(c.file.Listen, nil)
	}
	return dial(c.file.Listen, c.file.identity.self())
}
