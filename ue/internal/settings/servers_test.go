package settings

import (
	"crypto/tls"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trimplus/trimplus/internal/certs"
	"github.com/trimplus/trimplus/internal/config"
)

func parse(text string) (*File, error) {
	f := Default()
	return &f, config.Parse("ue.toml", []byte("identity = 'sip:alice@home.test'\npassword = 'secret'\n"+text), &f)
}

func TestServerIsANameOrAnAddress(t *testing.T) {
	for text, want := range map[string]string{
		"TLS:SIP.Example.org:443": "tls:sip.example.org:443",
		"tls:sip.example.org.":    "tls:sip.example.org.:5061",
		"udp:home":                "udp:home:5060",
		"udp:192.0.2.1":           "udp:192.0.2.1:5060",
		"tcp:[2001:db8::1]:443":   "tcp:[2001:db8::1]:443",

		"udp:10.1.1": "", "udp:192.0.2.300": "", "udp:0.0.0.0": "", "udp:fd00::1": "", "udp:": "", "sip.example.org:5060": "",
		"sctp:home": "", "udp:home:0": "", "udp:home:70000": "", "udp:home:": "", "udp:a..b": "", "udp:a b": "", "udp:home\r\nVia": "",
		"udp:" + strings.Repeat("a.", 127) + "org": "",
	} {
		var s Server
		if err := s.UnmarshalText([]byte(text)); (err != nil) != (want == "") || err == nil && s.String() != want {
			t.Errorf("%q: got %v, %v", text, s, err)
		}
	}
}

func TestLinkServersByPattern(t *testing.T) {
	f, err := parse(`servers = ["udp:any"]
link_servers = {"en*" = ["udp:short"], "enx*" = ["udp:long"], enx1 = ["udp:own"]}`)
	got := fmt.Sprint(f.ServersOf("wlan0"), f.ServersOf("eno1"), f.ServersOf("enx0"), f.ServersOf("enx1"), err)
	if got != "[udp:any:5060] [udp:short:5060] [udp:long:5060] [udp:own:5060] <nil>" {
		t.Error(got)
	}
}

func TestMistakesInLinksAreNamed(t *testing.T) {
	const servers = "servers = ['udp:home']\n"
	for text, want := range map[string]string{
		servers: "<nil>",
		"links = ['enx*']\nlink_servers.enx1 = ['udp:home']":  "<nil>",
		"links = ['enx1']\nlink_servers.'en*' = ['udp:home']": "<nil>",

		"":                           "servers: want at least one",
		servers + "links = []":       "leave the key out",
		servers + "links = ['wl[0']": "is not a pattern",
		servers + "link_servers.'[' = ['udp:home']":                     "is not a pattern",
		servers + "links = ['enx*']\nlink_servers.wlan0 = ['udp:home']": "not one of the links",
	} {
		if _, err := parse(text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s\ngot %v, want %q", text, err, want)
		}
	}
}

func TestCertificateIsForTheNameOrTheDomain(t *testing.T) {
	ours, theirs := t.TempDir(), t.TempDir()
	for _, dir := range []string{ours, theirs} {
		if _, err := certs.Make(dir, "sip.example.org", "home.test", "other.test"); err != nil {
			t.Fatal(err)
		}
	}
	f, err := parse(fmt.Sprintf("servers = ['tls:sip.example.org']\nauthority = %q", filepath.Join(ours, certs.Authority+".pem")))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		dir, shown, dialled string
		good                bool
	}{
		{ours, "sip.example.org", "sip.example.org", true},
		{ours, "home.test", "sip.example.org", true},
		{ours, "home.test", "home.test", true},
		{ours, "sip.example.org", "home.test", false},
		{ours, "other.test", "sip.example.org", false},
		{ours, "other.test", "192.0.2.1", false},
		{theirs, "sip.example.org", "sip.example.org", false},
		{theirs, "home.test", "home.test", false},
	} {
		base := filepath.Join(c.dir, certs.Name(c.shown))
		certificate, err := tls.LoadX509KeyPair(base+".pem", base+".key")
		if err != nil {
			t.Fatal(err)
		}
		listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{certificate}})
		if err != nil {
			t.Fatal(err)
		}
		go func() {
			if conn, err := listener.Accept(); err == nil {
				_ = conn.(*tls.Conn).Handshake() // the client judges it
				conn.Close()
			}
		}()
		client := f.TLS()
		client.ServerName = c.dialled
		conn, err := tls.Dial("tcp", listener.Addr().String(), client)
		if listener.Close(); err == nil {
			conn.Close()
		}
		if (err == nil) != c.good {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
