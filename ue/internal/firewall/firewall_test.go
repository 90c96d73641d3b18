package firewall

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

func TestAdviceFitsTheFirewallInUse(t *testing.T) {
	const (
		bob   = "sip:bob@home.test"
		hook  = " { type filter hook input priority 0 ; policy drop ; }"
		plain = "add table inet wall ; add chain inet wall in" + hook
		ufw   = "add table ip filter ; add chain ip filter INPUT" + hook + " ; add chain ip filter ufw-user-input"
		idle  = "add table inet filter ; add chain inet filter input { type filter hook input priority 0 ; }"
	)
	stable := settings.Default().Stable
	onlyBob := plain + " ; add rule inet wall in ip saddr " + settings.Alias(bob, stable.IPv4, func(netip.Addr) bool { return false }).String() + " accept"
	accept := func(family settings.Family, callers ...string) settings.Accept {
		return settings.Accept{Callers: callers, TCP: []uint16{80, 22}, Family: family}
	}
	for name, c := range map[string]struct {
		rules  string
		accept settings.Accept
		advice string
	}{
		"nothing in the way": {idle, accept(settings.IPv4, "*"), ""},
		"nobody may call":    {plain, accept(settings.IPv4), ""},
		"the other version":  {ufw, accept(settings.IPv6, "*"), ""},
		"the one caller":     {onlyBob, accept(settings.IPv4, bob), ""},
		"a further caller": {onlyBob, accept(settings.IPv4, bob, "sip:carol@home.test"),
			"nft insert rule inet wall in iifname trim0 tcp dport '{ 22, 80 }' accept"},
		"ufw": {ufw + " ; " + idle, accept(settings.IPv4, "*"), "ufw allow in on trim0 to any port 22,80 proto tcp"},
		"ip6tables": {"add table ip6 filter ; add chain ip6 filter INPUT" + hook, accept(settings.IPv6, "*"),
			"ip6tables -I INPUT -i trim0 -p tcp -m multiport --dports 22,80 -j ACCEPT"},
		"firewalld": {"add table inet firewalld ; add chain inet firewalld filter_INPUT" + hook, accept(settings.IPv6, "*"),
			"firewall-cmd --permanent --zone=trusted --change-interface=trim0 && firewall-cmd --reload"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := nstest.New(t)
			h.Run("nft " + c.rules)
			var findings []exam.Finding
			h.Do(func() error {
				device, err := translator.OpenDevice(translator.DeviceConfig{Stable: []netip.Prefix{
					netip.PrefixFrom(stable.Own(settings.IPv4), 16), netip.PrefixFrom(stable.Own(settings.IPv6), 64)}})
				if err != nil {
					return err
				}
				findings = Examine(device, Ports{Stable: stable, Accept: c.accept})
				return device.Close()
			})
			var want []exam.Finding
			if c.advice != "" {
				want = append(want, exam.Finding{Check: "firewall", Verdict: exam.Problem, Advice: c.advice,
					Detail: "this host's firewall blocks tcp ports 22, 80 on trim0, so callers cannot reach what [accept] offers"})
			}
			if !slices.Equal(findings, want) {
				t.Errorf("got %+v\nwant %+v", findings, want)
			}
		})
	}
}
