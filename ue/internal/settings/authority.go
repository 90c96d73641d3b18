package settings

import (
	"crypto/tls"
	"crypto/x509"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/header"
)

// Authority is who vouches for the servers. It is written as the path of a PEM
// file, and the zero value is the system's authorities.
type Authority struct{ roots *x509.CertPool }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Authority) UnmarshalText(path []byte) (err error) {
	a.roots, err = config.Authorities(string(path))
	return err
}

// TLS returns the settings of a connection to a server. Its certificate must be
// for the name that was dialled, or for the identity's domain (RFC 5922 7.3).
func (f *File) TLS() *tls.Config {
	identity, _ := header.ParseURI(f.Identity) // the file has been validated
	authority := f.Authority
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		// The standard check takes only one name, so verify does all of it instead.
		InsecureSkipVerify: true,
		VerifyConnection:   func(state tls.ConnectionState) error { return authority.verify(state, identity.Host) },
	}
}

func (a Authority) verify(state tls.ConnectionState, domain string) error {
	leaf := state.PeerCertificates[0] // a client's handshake fails without one
	opts := x509.VerifyOptions{Roots: a.roots, Intermediates: x509.NewCertPool(), DNSName: domain}
	if state.ServerName != "" && leaf.VerifyHostname(domain) != nil {
		opts.DNSName = state.ServerName
	}
	for _, c := range state.PeerCertificates[1:] {
		opts.Intermediates.AddCert(c)
	}
	_, err := leaf.Verify(opts)
	return err
}
