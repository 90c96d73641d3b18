package network

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// TAYGA translates without state, between the host's IPv6 address and
// translatedHost. The gateway's NAT then makes that an outer address.
var translatedHost = netip.MustParseAddr("192.168.255.2")

const taygaConfig = `tun-device %s
ipv4-addr 192.168.255.1
prefix %v
map %v %v
`

func (g *Gateway) startNAT64() error {
	if g.site.NAT64 == "" {
		return nil
	}
	tayga, err := Program("tayga", "tayga")
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "tayga")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	file := filepath.Join(dir, "tayga.conf")
	text := fmt.Sprintf(taygaConfig, nat64Name, g.site.NAT64Prefix, translatedHost, g.access.Addresses[0])
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		return err
	}
	if err := g.host.Run(exec.Command(tayga, "--config", file, "--mktun")); err != nil {
		return err
	}
	device := End{Host: g.host, Name: nat64Name}
	if device.Device, err = g.host.Netlink.LinkByName(nat64Name); err != nil {
		return err
	}
	err = errors.Join(g.host.Netlink.LinkSetTxQLen(device.Device, deviceQueue), device.Up(),
		device.Route(g.site.NAT64Prefix, netip.Addr{}, 0), device.Route(single(translatedHost), netip.Addr{}, 0))
	if err != nil {
		return err
	}
	p, err := g.host.Start(exec.Command(tayga, "--config", file, "-d"))
	if err != nil {
		return err
	}
	g.stops = append(g.stops, p.Kill)
	return device.awaitReader(p)
}

// awaitReader waits until a process has opened a TUN device.
func (e End) awaitReader(p *Process) error {
	for deadline := time.Now().Add(20 * time.Second); time.Now().Before(deadline); {
		device, err := e.Host.Netlink.LinkByIndex(e.Device.Attrs().Index)
		if err != nil || device.Attrs().RawFlags&unix.IFF_RUNNING != 0 && device.Attrs().RawFlags&unix.IFF_LOWER_UP != 0 {
			return err
		}
		select {
		case <-p.Done():
			return fmt.Errorf("%s ended: %s%s", p.cmd.Args[0], p.Stdout(), p.Stderr())
		case <-time.After(time.Millisecond):
		}
	}
	return fmt.Errorf("%s did not open its device", p.cmd.Args[0])
}

// embed puts an IPv4 address into a NAT64 prefix, around the byte that RFC 6052
// 2.2 reserves.
func embed(prefix netip.Prefix, addr netip.Addr) netip.Addr {
	const reserved = 8
	out, at := prefix.Addr().As16(), prefix.Bits()/8
	for _, b := range addr.As4() {
		if at == reserved {
			at++
		}
		out[at] = b
		at++
	}
	return netip.AddrFrom16(out)
}
