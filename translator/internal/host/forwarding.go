package host

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Forwarding records in which ways forwarding has been turned on, each with the
// links that had it on before.
type Forwarding map[string][]string

// The ways of turning on forwarding. A successor reads them, so they must not change.
const (
	// allIPv4 and allIPv6 make the host a router. Only former releases use allIPv6.
	allIPv4 = "ipv4"
	allIPv6 = "ipv6"
	// linksIPv4 sets each link, and leaves the host's own switch, ip_forward, off.
	linksIPv4 = "ipv4-links"
	// hostIPv6 sets the host's switch, which IPv6 cannot do without, and leaves each
	// link's off. On its links it then stays a host, which heeds router advertisements.
	hostIPv6 = "ipv6-host"
)

// Transit says, for IPv4 and IPv6, whether the host had not forwarded from link
// to link before a translator turned forwarding on, and nobody has asked it to since.
type Transit [2]struct {
	Refused bool
	Except  []string // the links that did forward
}

// Equal reports whether two are the same.
func (t Transit) Equal(u Transit) bool {
	return t[0].Refused == u[0].Refused && t[1].Refused == u[1].Refused && slices.Equal(t[0].Except, u[0].Except)
}

func setting(family, link, name string) string {
	return filepath.Join("/proc/sys/net", family, "conf", link, name)
}

func forwardingOf(family, link string) string { return setting(family, link, "forwarding") }

// linksOf returns the links that have settings, and "default", which is for future ones.
func linksOf(family string) (links []string) {
	entries, _ := os.ReadDir(filepath.Join("/proc/sys/net", family, "conf")) // none, without that IP version
	for _, e := range entries {
		if e.Name() != "all" {
			links = append(links, e.Name())
		}
	}
	return links
}

func forwardingLinks(family string) []string {
	return slices.DeleteFunc(append([]string{}, linksOf(family)...), func(link string) bool { return !isOn(forwardingOf(family, link)) })
}

// EnableIPv4 makes the host an IPv4 router, and reports whether it was none.
func (f Forwarding) EnableIPv4() (wasOff bool, err error) {
	if isOn(forwardingOf("ipv4", "all")) {
		return false, nil
	}
	wereOn, ok := f[linksIPv4]
	if !ok {
		wereOn = forwardingLinks("ipv4")
	}
	if err := switchIPv4("1"); err != nil {
		return true, fmt.Errorf("ipv4 forwarding is off and cannot be turned on: %w", err)
	}
	delete(f, linksIPv4)
	f[allIPv4] = wereOn
	return true, nil
}

// switchIPv4 sets ip_forward. That overwrites the forwarding of every link, and
// would also overwrite whether the host accepts redirects.
func switchIPv4(value string) error {
	redirects := setting("ipv4", "all", "accept_redirects")
	was := read(redirects)
	if err := write(forwardingOf("ipv4", "all"), value); err != nil {
		return err
	}
	return write(redirects, was)
}

// EnableIPv4Links lets IPv4 pass between a TUN device and every link, and
// reports whether it could not.
func (f Forwarding) EnableIPv4Links(tun string) (wasOff bool, err error) {
	if isOn(forwardingOf("ipv4", "all")) || isOn(forwardingOf("ipv4", "default")) && isOn(forwardingOf("ipv4", tun)) {
		return false, nil
	}
	if _, ok := f[linksIPv4]; !ok {
		f[linksIPv4] = forwardingLinks("ipv4")
	}
	if err := setForwarding("ipv4", linksOf("ipv4"), "1"); err != nil {
		return true, fmt.Errorf("ipv4 forwarding is off and cannot be turned on: %w", err)
	}
	return true, nil
}

// EnableIPv6 lets IPv6 pass between a TUN device and every link, and reports
// whether it could not.
func (f Forwarding) EnableIPv6(tun string) (wasOff bool, err error) {
	wasOff = !isOn(forwardingOf("ipv6", "all"))
	if !wasOff && isOn(forwardingOf("ipv6", tun)) { // which eBPF asks
		return false, nil
	}
	err = keepingRouters(func() error {
		if wasOff {
			wereOn := forwardingLinks("ipv6")
			if err := write(forwardingOf("ipv6", "all"), "1"); err != nil {
				return err
			}
			if _, ok := f[hostIPv6]; !ok {
				f[hostIPv6] = wereOn
			}
			if err := setForwarding("ipv6", without(linksOf("ipv6"), wereOn), "0"); err != nil {
				return err
			}
		}
		return write(forwardingOf("ipv6", tun), "1")
	})
	if err != nil {
		return wasOff, fmt.Errorf("ipv6 forwarding is off and cannot be turned on: %w", err)
	}
	return wasOff, nil
}

// keepingRouters runs a change of IPv6 forwarding. Whenever that is turned on
// anywhere, the kernel deletes the routes that advertisements have given it, but
// for those of links whose accept_ra is 2.
func keepingRouters(change func() error) (err error) {
	for _, link := range linksOf("ipv6") {
		if accept := setting("ipv6", link, "accept_ra"); link != "default" && read(accept) == "1" && write(accept, "2") == nil {
			defer func() { err = errors.Join(err, ignoreGone(write(accept, "1"))) }()
		}
	}
	return change()
}

// Transit tells where forwarding is on for the translator alone. Another program
// that turns it on for the whole host sets what the translator has left off.
func (f Forwarding) Transit() (t Transit) {
	wereOn, ours := f[linksIPv4]
	t[0].Refused, t[0].Except = ours && !isOn(forwardingOf("ipv4", "all")), wereOn
	wereOn, ours = f[hostIPv6]
	t[1].Refused = ours && (slices.Contains(wereOn, "default") || !isOn(forwardingOf("ipv6", "default")))
	return t
}

// Restore puts back what has been changed, unless another program is seen to
// rely on it by now. It must run in the same namespace.
func (f Forwarding) Restore() (err error) {
	transit := f.Transit()
	for way, wereOn := range f {
		switch {
		case way == allIPv4:
			err = errors.Join(err, switchIPv4("0"), setForwarding("ipv4", wereOn, "1"))
		case way == linksIPv4 && transit[0].Refused:
			err = errors.Join(err, setForwarding("ipv4", without(linksOf("ipv4"), wereOn), "0"))
		case way == allIPv6, way == hostIPv6 && transit[1].Refused:
			err = errors.Join(err, write(forwardingOf("ipv6", "all"), "0"), keepingRouters(func() error { return setForwarding("ipv6", wereOn, "1") }))
		}
	}
	return err
}

// AcceptOwn lets packets from an address of the host come out of a TUN device,
// and takes the device's routes out of force while nobody reads it.
func AcceptOwn(tun string, a netip.Addr) error {
	if a.Is6() {
		return write(setting("ipv6", tun, "ignore_routes_with_linkdown"), "1")
	}
	var err error
	for _, name := range []string{"accept_local", "src_valid_mark", "ignore_routes_with_linkdown"} {
		err = errors.Join(err, write(setting("ipv4", tun, name), "1"))
	}
	return err
}

func setForwarding(family string, links []string, value string) (err error) {
	for _, link := range links {
		err = errors.Join(err, ignoreGone(write(forwardingOf(family, link), value)))
	}
	return err
}

func without(all, some []string) []string {
	return slices.DeleteFunc(all, func(s string) bool { return slices.Contains(some, s) })
}

// ignoreGone passes over the error of a link that has been deleted.
func ignoreGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func write(setting, value string) error { return os.WriteFile(setting, []byte(value), 0) }

// read returns "" for a setting that does not exist.
func read(setting string) string {
	value, _ := os.ReadFile(setting)
	return strings.TrimSpace(string(value))
}

func isOn(setting string) bool {
	value := read(setting)
	return value != "" && value != "0"
}
