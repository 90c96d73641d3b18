// Package settings is the application server's configuration file.
// docs/configuration.md describes each key.
package settings

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"time"

	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/internal/auth"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/translator/remote"
)

// File is as.toml.
type File struct {
	Domain       string           `toml:"domain"`
	State        string           `toml:"state,secret"`
	Log          slog.Level       `toml:"log"`
	LogFormat    config.LogFormat `toml:"log_format"`
	Records      string           `toml:"records,path"`
	Cluster      Cluster          `toml:"cluster"`
	SIP          SIP              `toml:"sip"`
	IMS          IMS              `toml:"ims"`
	Translator   Translator       `toml:"translator"`
	Buffer       Buffer           `toml:"buffer"`
	Optimize     Optimize         `toml:"optimize"`
	Limits       Limits           `toml:"limits"`
	Admin        config.Admin     `toml:"admin"`
	Interworking Interworking     `toml:"interworking"`
	MGCP         MGCP             `toml:"mgcp"`
	Realms       []Realm          `toml:"realm"`
	Routes       []Route          `toml:"route"`
	Subscribers  []Subscriber     `toml:"subscriber"`

	SubscriberFile string `toml:"subscriber_file,path"`

	Advertise []Public `toml:"advertise"`
	// LocalNetworks is nil if it is left out, which is not the same as empty.
	LocalNetworks []config.Network `toml:"local_networks"`

	// Validate makes these.
	directory map[string]*Subscriber
	roster    *roster
	tls       *tls.Config
	identity  *remote.Identity
}

// Live lists the keys and tables that a reload puts in force. The others wait
// for a restart.
var Live = []string{
	"log", "subscriber", "subscriber_file", "route", "ims", "optimize", "sip.certificate", "sip.key", "sip.authority", "sip.proxies",
	"buffer.hold", "translator.learn", "translator.patience", "translator.certificate", "translator.key", "translator.authority",
	"limits.calls", "limits.subscriber_calls", "limits.streams",
	"limits.request_rate", "limits.call_rate", "limits.ring", "limits.silence", "limits.offline", "admin.token",
}

// SIP is the [sip] table.
type SIP struct {
	Listen      []sipstack.Endpoint `toml:"listen"`
	Digest      []auth.Algorithm    `toml:"digest"`
	Certificate string              `toml:"certificate,path"`
	Key         string              `toml:"key,path"`
	Authority   string              `toml:"authority,path"`
	DNS         netip.AddrPort      `toml:"dns"`
	Proxies     []config.Network    `toml:"proxies"`
}

// IMS is the [ims] table.
type IMS struct {
	Trusted  []config.Network `toml:"trusted"`
	TrustTLS bool             `toml:"trust_tls"`
	Case     SessionCase      `toml:"case"`
	ServeAll bool             `toml:"serve_all"`
}

// Translator is the [translator] table.
type Translator struct {
	Pool         []config.Network    `toml:"pool"`
	Ports        [2]uint16           `toml:"ports"`
	Datapath     translator.Datapath `toml:"datapath"`
	Rules        translator.Rules    `toml:"rules"`
	TrafficClass config.TrafficClass `toml:"traffic_class"`
	Grace        time.Duration       `toml:"grace"`
	Learn        call.Learn          `toml:"learn"`
	Remotes      []Remote            `toml:"remote"`
	remote.Credentials
	Timeout  time.Duration `toml:"timeout"`
	Patience time.Duration `toml:"patience"`
}

// PortRange returns Ports, or the translator's default.
func (t *Translator) PortRange() [2]uint16 { return cmp.Or(t.Ports, [2]uint16{16384, 65535}) }

// Buffer is the [buffer] table.
type Buffer struct {
	config.Buffer
	Hold time.Duration `toml:"hold"`
}

// Optimize is the [optimize] table.
type Optimize struct {
	When   call.Policy   `toml:"when"`
	Delay  time.Duration `toml:"delay"`
	Spread time.Duration `toml:"spread"`
}

// Limits is the [limits] table.
type Limits struct {
	Calls           int           `toml:"calls"`
	SubscriberCalls int           `toml:"subscriber_calls"`
	Contacts        int           `toml:"contacts"`
	Streams         int           `toml:"streams"`
	Connections     int           `toml:"connections"`
	RequestRate     int           `toml:"request_rate"`
	CallRate        int           `toml:"call_rate"`
	Ring            time.Duration `toml:"ring"`
	Silence         time.Duration `toml:"silence"`
	Offline         time.Duration `toml:"offline"`
}

// Route is one [[route]].
type Route struct {
	Domain  string            `toml:"domain"`
	NextHop sipstack.Endpoint `toml:"next_hop"`
	Numbers []Numbers         `toml:"numbers"`
	Realm   string            `toml:"realm"`
	From    []string          `toml:"from"`
}

// Subscriber is one [[subscriber]].
type Subscriber struct {
	User         string        `toml:"user"`
	Password     config.Secret `toml:"password"`
	Mobility     bool          `toml:"mobility"`
	Aliases      []string      `toml:"aliases"`
	Optimize     call.Policy   `toml:"optimize"`
	BufferWeight int           `toml:"buffer_weight"`
	FollowProbes bool          `toml:"follow_probes"`
	History      bool          `toml:"history"`
}

// Default returns the settings of an empty file.
func Default() File {
	return File{
		Cluster: Cluster{Lease: 3 * time.Second, Drain: time.Minute},
		// Much equipment reads only the first challenge, and knows only MD5.
		SIP:          SIP{Digest: []auth.Algorithm{auth.MD5, auth.SHA256}},
		IMS:          IMS{Case: Terminating, ServeAll: true},
		Translator:   Translator{Grace: 2 * time.Second, Learn: call.LearnSignalling, Timeout: 150 * time.Millisecond, Patience: 30 * time.Second},
		Buffer:       Buffer{Hold: 10 * time.Second},
		Optimize:     Optimize{When: call.OptimizeOnCommand, Delay: 5 * time.Second, Spread: time.Second},
		Interworking: Interworking{Alternatives: call.ANAT},
		MGCP:         MGCP{Endpoints: 1024},
		Limits: Limits{
			Calls: 200_000, SubscriberCalls: 10_000, Contacts: 16, Streams: call.MaxStreams, Connections: 20_000,
			RequestRate: 20_000, CallRate: 10_000, Ring: 3 * time.Minute, Silence: time.Minute, Offline: 25 * time.Hour,
		},
	}
}

// SessionCase says which party a request from the core is served for (RFC 5502).
type SessionCase string

// The cases.
const (
	Originating SessionCase = "orig"
	Terminating SessionCase = "term"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *SessionCase) UnmarshalText(text []byte) error {
	return config.OneOf(c, text, Originating, Terminating)
}

// TLS returns the certificates, or nil if none is set.
func (f *File) TLS() *tls.Config { return f.tls }

func loadTLS(table, certificate, key, authority string) (*tls.Config, error) {
	if certificate == "" && authority == "" {
		return nil, nil
	}
	c := &tls.Config{MinVersion: tls.VersionTLS12}
	if certificate != "" {
		pair, err := tls.LoadX509KeyPair(certificate, key)
		if err != nil {
			return nil, config.Invalid(table+".certificate", "with %s.key: %w", table, err)
		}
		c.Certificates = []tls.Certificate{pair}
	}
	if authority != "" {
		pool, err := config.Authorities(authority)
		if err != nil {
			return nil, config.Invalid(table+".authority", "%w", err)
		}
		c.RootCAs, c.ClientCAs, c.ClientAuth = pool, pool, tls.VerifyClientCertIfGiven
	}
	return c, nil
}
