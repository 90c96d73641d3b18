package settings

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/trimplus/trimplus/as/internal/call"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// Validate finds what no single key shows, and tidies the domain names.
func (f *File) Validate() error {
	f.Domain = strings.ToLower(strings.TrimSpace(f.Domain))
	if u, err := header.ParseURI("sip:" + f.Domain); err != nil || u.Host != f.Domain {
		return config.Invalid("domain", `want the subscribers' domain, such as "home.test"`)
	}
	return cmp.Or(f.Admin.Check(), f.validateSIP(), f.validateState(), f.validateTranslator(), f.validateLimits(), f.validateRealms(), f.validateRoutes(),
		f.validateAdvertise(), f.validateInterworking(), f.validateMGCP(), f.validateSubscribers())
}

func (f *File) validateListeners(key string, listen []sipstack.Endpoint) error {
	if len(listen) == 0 {
		return config.Invalid(key, `want at least one listener, such as ["udp:192.0.2.1:5060"]`)
	}
	for i, e := range listen {
		key := fmt.Sprintf("%s[%d]", key, i)
		if slices.Contains(listen[:i], e) {
			return config.Invalid(key, "%v is listed twice", e)
		}
		if e.Transport == sipstack.TLS && f.SIP.Certificate == "" {
			return config.Invalid(key, "TLS needs sip.certificate and sip.key")
		}
	}
	return nil
}

func (f *File) validateSIP() error {
	if err := f.validateListeners("sip.listen", f.SIP.Listen); err != nil {
		return err
	}
	if len(f.SIP.Digest) == 0 {
		return config.Invalid("sip.digest", "want at least one algorithm")
	}
	if f.IMS.TrustTLS && f.SIP.Authority == "" {
		return config.Invalid("ims.trust_tls", "needs sip.authority, or any certificate on the web would do")
	}
	var err error
	f.tls, err = loadTLS("sip", f.SIP.Certificate, f.SIP.Key, f.SIP.Authority)
	return err
}

func (f *File) validatePool(key string, pool []config.Network) error {
	for i, n := range pool {
		if !n.IsSingleIP() && slices.ContainsFunc(f.Listeners(), func(e sipstack.Endpoint) bool { return n.Contains(e.Addr.Addr()) }) {
			return config.Invalid(fmt.Sprintf("%s[%d]", key, i), "%v holds a SIP listener; give that one address alone, or a range without it", n)
		}
	}
	return config.CheckPool(key, pool)
}

func (f *File) validateTranslator() error {
	return cmp.Or(f.validatePool("translator.pool", f.Translator.Pool), config.CheckPorts("translator.ports", f.Translator.Ports), f.validateRemotes())
}

func (f *File) validateLimits() error {
	l := f.Limits
	for key, n := range map[string]int{
		"calls": l.Calls, "subscriber_calls": l.SubscriberCalls, "contacts": l.Contacts, "streams": l.Streams,
		"connections": l.Connections, "request_rate": l.RequestRate, "call_rate": l.CallRate,
	} {
		if n < 1 {
			return config.Invalid("limits."+key, "want 1 or more")
		}
	}
	for key, d := range map[string]time.Duration{"limits.ring": l.Ring, "buffer.hold": f.Buffer.Hold, "translator.grace": f.Translator.Grace} {
		if d <= 0 {
			return config.Invalid(key, "want more than zero")
		}
	}
	if l.Streams > call.MaxStreams {
		return config.Invalid("limits.streams", "want at most %d", call.MaxStreams)
	}
	return nil
}

func (f *File) validateRoutes() error {
	for i := range f.Routes {
		r, key := &f.Routes[i], fmt.Sprintf("route[%d].", i)
		r.Domain = strings.ToLower(strings.TrimSpace(r.Domain))
		switch {
		case len(r.Numbers) > 0 && r.Domain != "":
			return config.Invalid(key+"numbers", "a route is for a domain or for numbers, not both")
		case len(r.Numbers) == 0 && (r.Domain == "" || r.Domain == f.Domain):
			return config.Invalid(key+"domain", `want a domain other than our own, or "*"`)
		case r.Domain != "" && slices.ContainsFunc(f.Routes[:i], func(x Route) bool { return x.Domain == r.Domain && slices.Equal(x.From, r.From) }):
			return config.Invalid(key+"domain", "%q has a route already", r.Domain)
		case !r.NextHop.Addr.IsValid():
			return config.Invalid(key+"next_hop", `want a server, such as "udp:192.0.2.7:5060"`)
		}
		if err := f.validateRoute(r, key); err != nil {
			return err
		}
	}
	return nil
}
