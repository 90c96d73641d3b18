package network

import (
	"fmt"
	"os/exec"
	"strings"
)

// ruleset replaces all of a gateway's rules at once.
const ruleset = `flush ruleset
table inet site {
	chain unassembled {
		type filter hook prerouting priority -450 # before fragments are put together
		%s
	}
	chain arriving {
		type nat hook prerouting priority dstnat
		%s
	}
	chain through {
		type filter hook forward priority filter
		%s
	}
	chain leaving {
		type nat hook postrouting priority srcnat
		%s
	}
	chain own {
		type filter hook output priority filter
		%s
	}
}
`

func (g *Gateway) loadRules() error {
	nft, err := Program("nft", "nftables")
	if err != nil {
		return err
	}
	lines := func(rules []string) string { return strings.Join(rules, "\n") }
	cmd := exec.Command(nft, "-f", "-")
	cmd.Stdin = strings.NewReader(fmt.Sprintf(ruleset,
		lines(g.unassembled()), lines(g.arriving()), lines(g.through()), lines(g.leaving()), lines(g.own())))
	return g.host.Run(cmd)
}

func (g *Gateway) unassembled() []string {
	if !g.site.NoFragmenting || g.site.MTU == 0 {
		return nil
	}
	const dontFragment = 0x4000
	return []string{fmt.Sprintf("iifname != %s ip frag-off & %d == 0 ip length > %d drop", nat64Name, dontFragment, g.site.MTU)}
}

func (g *Gateway) arriving() (rules []string) {
	if g.site.NAT == OneToOneNAT {
		rules = append(rules, fmt.Sprintf("iifname %s ip daddr %v dnat ip to %v", outsideName, g.outer()[0], g.access.Addresses[0]))
	}
	if g.site.Portal {
		rules = append(rules, fmt.Sprintf("iifname %s tcp dport { 80, 443 } redirect to :%d", insideName, portalPort))
	}
	return rules
}

func (g *Gateway) through() []string {
	if g.site.Portal {
		return []string{"drop"}
	}
	// What comes to an outer address and belongs to no flow would go round in circles.
	rules := []string{fmt.Sprintf("iifname %s oifname %[1]s drop", outsideName)}
	translates := len(g.outer()) > 0
	if translates {
		rules = append(rules, "ct state invalid drop") // or it would leave untranslated
	}
	if g.site.Firewall || translates && g.site.NAT != OneToOneNAT {
		rules = append(rules, fmt.Sprintf("iifname %s ct state != { established, related } drop", outsideName))
	}
	if g.site.NAT == StrictNAT {
		rules = append(rules, fmt.Sprintf("iifname %s tcp flags & syn == 0 ct state != established drop", insideName))
	}
	if g.site.Passes == nil {
		return rules
	}
	rules = append(rules, "ct state related accept")
	if g.site.NAT == OneToOneNAT {
		rules = append(rules, "ct status & dnat == 0 accept")
	}
	for _, p := range g.site.Passes {
		rules = append(rules, fmt.Sprintf("meta l4proto %s ct original proto-dst %s accept", p.Protocol, p.span()))
	}
	if g.site.Reject {
		return append(rules, "meta l4proto tcp reject with tcp reset", "reject")
	}
	return append(rules, "drop")
}

func (g *Gateway) leaving() []string {
	outer := g.outer()
	if len(outer) == 0 {
		return nil
	}
	choices := make([]string, len(outer))
	for i, addr := range outer {
		choices[i] = fmt.Sprintf("%d : %v", i, addr)
	}
	rule := fmt.Sprintf("oifname %s meta nfproto ipv4 snat ip to numgen inc mod %d map { %s }", outsideName, len(outer), strings.Join(choices, ", "))
	if g.site.NAT == StrictNAT {
		rule += " fully-random"
	}
	return []string{rule}
}

func (g *Gateway) own() []string {
	if !g.site.NoICMP {
		return nil
	}
	return []string{"icmp type destination-unreachable icmp code frag-needed drop", "icmpv6 type packet-too-big drop"}
}
