package overlap

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

func TestEachOverlapGetsItsVerdict(t *testing.T) {
	stable := settings.Default().Stable
	defer func(files []string) { resolverFiles = files }(resolverFiles)
	resolverFiles = []string{filepath.Join(t.TempDir(), "resolv.conf")}
	for name, c := range map[string]struct {
		address, router, nameServer string
		commands                    []string
		strict                      bool
		want                        string
	}{
		"no overlap":         {address: "192.168.1.5/24", router: "192.168.1.1", want: "^$"},
		"a VPN's wide route": {address: "192.168.1.5/24", commands: []string{"ip route add 10.0.0.0/8 dev wlan0"}, want: "^$"},
		"the manual's guard": {address: "192.168.1.5/24", commands: []string{"ip route add unreachable 10.254.0.0/16 metric 4096"}, want: "^$"},
		"a wide network":     {address: "10.3.0.5/8", router: "10.0.0.1", want: "^warning: .*10.0.0.0/8 on wlan0.*\n$"},
		"a narrow network":   {address: "10.254.0.5/24", router: "10.254.0.254", nameServer: "10.254.0.254", strict: true, want: "^warning: .*10.254.0.0/24 on wlan0.*\n$"},
		"our router":         {address: "10.254.0.5/24", router: "10.254.0.1", want: "^problem: .*wlan0, whose router has"},
		"our IPv6 router":    {address: "fd74:7269:6d00::5/64", router: "fd74:7269:6d00::1", want: "^problem: .*wlan0, whose router has.*6d01::/64"},
		"our address":        {address: "10.254.0.1/24", want: "^problem: .*has given this host"},
		"a hidden router":    {address: "10.3.0.5/8", router: "10.254.9.9", strict: true, want: "^problem: .*ARP requests of its router 10.254.9.9"},
		"a hidden resolver":  {address: "10.3.0.5/8", nameServer: "10.254.9.9", want: "^problem: .*name server 10.254.9.9"},
		"a rule": {address: "172.29.0.5/24", commands: []string{"ip route add default dev wlan0 table 7", "ip rule add table 7"},
			want: "^problem: .*leave by wlan0.*10.231.0.0/16"},
	} {
		t.Run(name, func(t *testing.T) {
			h := nstest.New(t)
			h.Join(nstest.New(t), "wlan0")
			h.Address("wlan0", c.address)
			h.DefaultRoute("wlan0", strings.Fields(c.router)...)
			for _, command := range c.commands {
				h.Run(command)
			}
			h.Sysctl("net/ipv4/conf/all/rp_filter", map[bool]string{true: "1", false: "2"}[c.strict])
			got := ""
			h.Do(func() error {
				if err := os.WriteFile(resolverFiles[0], []byte("nameserver "+c.nameServer), 0o600); err != nil {
					return err
				}
				device, err := translator.OpenDevice(translator.DeviceConfig{Stable: []netip.Prefix{
					netip.PrefixFrom(stable.Own(settings.IPv4), 16), netip.PrefixFrom(stable.Own(settings.IPv6), 64)}})
				if err != nil {
					return err
				}
				for _, f := range Examine(stable) {
					got += fmt.Sprintf("%s: %s; %s\n", f.Verdict, f.Detail, f.Advice)
				}
				return device.Close()
			})
			if !regexp.MustCompile(c.want).MatchString(got) {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}
