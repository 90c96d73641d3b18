package publicname

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/trimplus/trimplus/internal/nstest"
)

// serve gives every name a loopback address and a public one.
func serve(conn *net.UDPConn) {
	for buf := make([]byte, 512); ; {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		var m dnsmessage.Message
		if err != nil || m.Unpack(buf[:n]) != nil {
			return
		}
		m.Response = true
		for _, a := range [][4]byte{{127, 0, 1, 1}, {203, 0, 113, 10}} {
			if q := m.Questions[0]; q.Type == dnsmessage.TypeA {
				m.Answers = append(m.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: a}})
			}
		}
		if reply, err := m.Pack(); err == nil {
			_, _ = conn.WriteToUDPAddrPort(reply, from) // the look-up then fails
		}
	}
}

// localhost stands for a name that /etc/hosts maps to loopback.
func TestLookupPassesOverLoopbackInTheHostsFile(t *testing.T) {
	h, path := nstest.New(t), filepath.Join(t.TempDir(), "resolv.conf")
	if err := os.WriteFile(path, []byte("# the first is down\nnameserver 127.0.0.2\nnameserver 127.0.0.3\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	defer func(files []string) { resolverFiles = files }(resolverFiles)
	resolverFiles = []string{path + ".missing", path}
	lookup := func() (got string) {
		h.Do(func() error {
			got = fmt.Sprint(Lookup(t.Context(), "ip", "localhost", netip.AddrPort{}))
			return nil
		})
		return got
	}
	if got := lookup(); !strings.Contains(got, "/etc/hosts") {
		t.Errorf("with no DNS: %s", got)
	}
	go serve(h.UDP(netip.MustParseAddrPort("127.0.0.3:53")))
	if got := lookup(); got != "[203.0.113.10] <nil>" {
		t.Error(got)
	}
}
