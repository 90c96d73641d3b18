// Package certs is a small certificate authority for Ix, kept in one folder.
package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// The files that are not named after a translator, less ".pem" and ".key".
const (
	Authority = "authority"
	Server    = "as"
)

const (
	year = 365 * 24 * time.Hour
	// skew lets a host whose clock is behind take a new certificate.
	skew = time.Hour
)

var hostName = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9.-]{0,200}[A-Za-z0-9])?$`)

// Name returns that of a translator's files.
func Name(host string) string { return strings.ReplaceAll(host, ":", "_") }

// Check refuses what cannot be a translator's host.
func Check(host string) error {
	if net.ParseIP(host) == nil && !hostName.MatchString(host) || host == Authority || host == Server {
		return fmt.Errorf("%q: want a translator's IP address or DNS name, without a port, and other than %q and %q", host, Authority, Server)
	}
	return nil
}

// Make fills a folder with an authority, a certificate for application servers,
// and one for each translator's host. It keeps those that are there, and returns
// the files that it wrote.
func Make(dir string, hosts ...string) (written []string, err error) {
	for _, host := range hosts {
		if err := Check(host); err != nil {
			return nil, err
		}
	}
	if err := makeFolder(dir); err != nil {
		return nil, err
	}
	f := &folder{dir: dir}
	err = f.issue(Authority, 20*year, &x509.Certificate{IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign})
	if err == nil {
		err = f.issue(Server, 5*year, leaf(x509.ExtKeyUsageClientAuth))
	}
	for _, host := range hosts {
		// A translator's certificate is of no use for giving orders to another.
		c := leaf(x509.ExtKeyUsageServerAuth)
		if ip := net.ParseIP(host); ip != nil {
			c.IPAddresses = []net.IP{ip}
		} else {
			c.DNSNames = []string{host}
		}
		if err == nil {
			err = f.issue(Name(host), 5*year, c)
		}
	}
	return f.written, err
}

// makeFolder makes folders that everyone may enter, whatever the umask is. A server and
// a translator run as different users, and each key has its own permissions.
func makeFolder(dir string) error {
	dir = filepath.Clean(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
		return err
	}
	if err := makeFolder(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	return os.Chmod(dir, 0o755)
}

func leaf(usage x509.ExtKeyUsage) *x509.Certificate {
	return &x509.Certificate{KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{usage}}
}

type folder struct {
	dir     string
	written []string
}

func (f *folder) path(name, ending string) string { return filepath.Join(f.dir, name+ending) }

func (f *folder) issue(name string, life time.Duration, c *x509.Certificate) error {
	if _, err := os.Stat(f.path(name, ".pem")); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	c.Subject, c.NotBefore, c.NotAfter = pkix.Name{CommonName: "trimplus " + name}, time.Now().Add(-skew), time.Now().Add(life)
	signer := tls.Certificate{Leaf: c, PrivateKey: key}
	if !c.IsCA {
		if signer, err = tls.LoadX509KeyPair(f.path(Authority, ".pem"), f.path(Authority, ".key")); err != nil {
			return fmt.Errorf("read the authority: %w", err)
		}
	}
	public, err := x509.CreateCertificate(rand.Reader, c, signer.Leaf, key.Public(), signer.PrivateKey)
	if err != nil {
		return err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	if err := f.write(f.path(name, ".key"), "PRIVATE KEY", private, 0o600); err != nil {
		return err
	}
	return f.write(f.path(name, ".pem"), "CERTIFICATE", public, 0o644)
}

// write never replaces a file, and ignores the umask.
func (f *folder) write(path, kind string, der []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	f.written = append(f.written, path)
	return errors.Join(file.Chmod(mode), pem.Encode(file, &pem.Block{Type: kind, Bytes: der}), file.Close())
}
