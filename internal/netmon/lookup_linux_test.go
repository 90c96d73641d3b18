package netmon

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"
	"github.com/godbus/dbus/v5/prop"
	"golang.org/x/net/dns/dnsmessage"
	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/internal/nstest"
)

const (
	insideKey  = "TRIMPLUS_TEST_INSIDE"
	serverName = "sip.home.test"
)

// inOwnHost runs the test again in a process with a network and mounts of its own,
// and reports whether this is that process. A resolver works on many threads, so a
// namespace for one of them would not do.
func inOwnHost(t *testing.T) bool {
	if os.Getenv(insideKey) != "" {
		return true
	}
	if _, err := exec.LookPath("dbus-daemon"); err != nil {
		nstest.Unavailable(t, err)
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.timeout=2m", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), insideKey+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET, Unshareflags: unix.CLONE_NEWNS}
	if output, err := cmd.CombinedOutput(); errors.Is(err, os.ErrPermission) {
		nstest.Unavailable(t, err)
	} else if err != nil {
		t.Errorf("%v\n%s", err, output)
	}
	return false
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// replaceFile covers a file of the host, for this process only.
func replaceFile(t *testing.T, path, text string) {
	own := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(own, []byte(text), 0o644))
	must(t, unix.Mount(own, path, "", unix.MS_BIND, ""))
	t.Cleanup(func() { _ = unix.Unmount(path, unix.MNT_DETACH) }) // it goes with the process anyway
}

// serveDNS gives the server an IPv4 address. A deaf resolver never answers for IPv6.
func serveDNS(conn *net.UDPConn, answer string, deaf bool) {
	for buf := make([]byte, 1500); ; {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		var m dnsmessage.Message
		if err != nil || m.Unpack(buf[:n]) != nil {
			return
		}
		q := m.Questions[0]
		switch m.Response, m.RecursionAvailable = true, true; {
		case q.Name.String() != serverName+".":
			m.RCode = dnsmessage.RCodeNameError
		case q.Type == dnsmessage.TypeA:
			m.Answers = []dnsmessage.Resource{{
				Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: netip.MustParseAddr(answer).As4()},
			}}
		case deaf:
			continue
		}
		reply, _ := m.Pack() // without a reply the test fails
		_, _ = conn.WriteToUDPAddrPort(reply, from)
	}
}

// startBus makes a system bus for this process alone.
func startBus(t *testing.T) *dbus.Conn {
	daemon := exec.CommandContext(t.Context(), "dbus-daemon", "--session", "--print-address", "--address=unix:abstract=bus")
	out, err := daemon.StdoutPipe()
	must(t, errors.Join(err, daemon.Start()))
	t.Cleanup(func() { _ = daemon.Wait() }) // it has been killed
	_, err = bufio.NewReader(out).ReadString('\n')
	must(t, err)
	bus, err := dbus.ConnectSystemBus()
	must(t, err)
	t.Cleanup(func() { bus.Close() })
	return bus
}

func publish(t *testing.T, bus *dbus.Conn, service, path, owner, name string, value any) {
	_, err := prop.Export(bus, dbus.ObjectPath(path), prop.Map{owner: {name: {Value: value}}})
	must(t, err)
	_, err = bus.RequestName(service, 0)
	must(t, err)
}

func TestEachLinkAsksItsOwnResolvers(t *testing.T) {
	if !inOwnHost(t) {
		return
	}
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:abstract=bus")
	replaceFile(t, "/etc/resolv.conf", "nameserver 10.53.0.1\nnameserver 127.0.0.53\n")
	replaceFile(t, "/etc/hosts", "192.0.2.99 listed.home.test\n")
	ip := func(line string) { must(t, exec.Command("ip", strings.Fields(line)...).Run()) }
	ip("link set lo up")
	// On link n, the resolver 10.53.0.k answers 192.0.n.k.
	for n := 1; n <= 2; n++ {
		router, link := nstest.New(t), fmt.Sprint("eth", n)
		router.Run(fmt.Sprintf("ip link add inside up type veth peer name %s netns %d", link, os.Getpid()))
		router.Address("inside", fmt.Sprintf("10.0.%d.1/24", n), "10.53.0.1/32", "10.53.0.2/32", "10.53.0.3/32", "fd00:1::53/64")
		ip("link set " + link + " up")
		ip(fmt.Sprintf("address add 10.0.%d.2/24 dev %s", n, link))
		ip(fmt.Sprintf("route add default via 10.0.%d.1 metric %d", n, n))
		for k, at := range []string{"10.53.0.1", "10.53.0.2", "10.53.0.3", "fd00:1::53"} {
			go serveDNS(router.UDP(netip.AddrPortFrom(netip.MustParseAddr(at), dnsPort)), fmt.Sprintf("192.0.%d.%d", n, k+1), false)
		}
	}
	stub, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 53), Port: dnsPort})
	must(t, err)
	defer stub.Close()
	go serveDNS(stub, "192.0.0.53", true)
	links, err := Open()
	must(t, err)
	defer links.Close()
	// On a busy machine a later resolver may overtake the first, so it asks until it is told.
	want := func(link, name, want string) {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), nstest.Patience)
		defer cancel()
		for got := ""; got != want; {
			if ctx.Err() != nil {
				t.Fatalf("%s on %q: got %s, want %s", name, link, got, want)
			}
			got = fmt.Sprint(links.Lookup(ctx, link, name))
		}
	}

	want("eth1", serverName, "[192.0.1.1] <nil>")
	want("eth2", serverName, "[192.0.2.1] <nil>")
	want("", serverName, "[192.0.1.1] <nil>")
	want("eth2", "listed.home.test", "[192.0.2.99] <nil>")
	want("eth2", "other.home.test.", "[] "+ErrNoSuchName.Error())

	eth1, err := net.InterfaceByName("eth1")
	must(t, err)
	ip("address add fd00:1::2/64 dev eth1 nodad")
	links.adverts.hear(eth1.Index, advert(rdnss), time.Now())
	want("eth1", serverName, "[192.0.1.4] <nil>")

	bus := startBus(t)
	type server struct {
		Link, Family int32
		Addr         []byte
	}
	publish(t, bus, "org.freedesktop.resolve1", "/org/freedesktop/resolve1", "org.freedesktop.resolve1.Manager", "DNS",
		[]server{{0, unix.AF_INET, []byte{10, 53, 0, 1}}, {int32(eth1.Index), unix.AF_INET, []byte{10, 53, 0, 2}}})
	publish(t, bus, "org.freedesktop.NetworkManager", "/org/freedesktop/NetworkManager/DnsManager", "org.freedesktop.NetworkManager.DnsManager", "Configuration",
		[]map[string]dbus.Variant{
			{"nameservers": dbus.MakeVariant([]string{"10.53.0.1"})},
			{"nameservers": dbus.MakeVariant([]string{"10.53.0.3"}), "interface": dbus.MakeVariant("eth2")},
		})
	want("eth1", serverName, "[192.0.1.2] <nil>")
	want("eth2", serverName, "[192.0.2.3] <nil>")

	ip("route del default dev eth2")
	want("eth2", serverName, "[192.0.0.53] <nil>")
}
