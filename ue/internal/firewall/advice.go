package firewall

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/google/nftables"
)

// maxMultiport is the most ports in one rule of iptables, and so of ufw.
const maxMultiport = 15

// advise returns the commands that let packets in. A packet must pass every chain
// on its way, so each chain that could drop it gets a rule.
func advise(o opening) string {
	all := chains()
	var commands []string
	for _, c := range all {
		if !mayDrop(c, o.ipv6) {
			continue
		}
		var command string
		switch {
		case c.Table.Name == "firewalld":
			command = o.forFirewalld()
		case !ofIptables(c):
			command = o.forNftables(c)
		case slices.ContainsFunc(all, func(other *nftables.Chain) bool { return strings.HasPrefix(other.Name, "ufw") }):
			command = o.forUFW()
		default:
			command = o.forIptables()
		}
		if !slices.Contains(commands, command) {
			commands = append(commands, command)
		}
	}
	if len(commands) > 0 {
		return strings.Join(commands, " && ")
	}
	// The legacy iptables show nothing in nftables.
	if config, _ := os.ReadFile("/etc/ufw/ufw.conf"); slices.Contains(strings.Fields(string(config)), "ENABLED=yes") {
		return o.forUFW()
	}
	return o.forIptables()
}

func (o opening) forUFW() string {
	return o.inChunks(func(ports string) string {
		return fmt.Sprintf("ufw allow in on %s to any port %s proto %s", o.link, ports, o.protocol)
	})
}

// forFirewalld trusts the whole interface. A port opened in the default zone would
// be open on the real links too, and the agent passes only what it accepts.
func (o opening) forFirewalld() string {
	return "firewall-cmd --permanent --zone=trusted --change-interface=" + o.link + " && firewall-cmd --reload"
}

func (o opening) forNftables(c *nftables.Chain) string {
	ports := join(o.ports, ", ")
	if len(o.ports) > 1 {
		ports = "'{ " + ports + " }'"
	}
	return fmt.Sprintf("nft insert rule %s %s %s iifname %s %s dport %s accept", families[c.Table.Family], c.Table.Name, c.Name, o.link, o.protocol, ports)
}

func (o opening) forIptables() string {
	program := "iptables"
	if o.ipv6 {
		program = "ip6tables"
	}
	return o.inChunks(func(ports string) string {
		match := "--dport"
		if strings.Contains(ports, ",") {
			match = "-m multiport --dports"
		}
		return fmt.Sprintf("%s -I INPUT -i %s -p %s %s %s -j ACCEPT", program, o.link, o.protocol, match, ports)
	})
}

func (o opening) inChunks(command func(ports string) string) string {
	var commands []string
	for ports := range slices.Chunk(o.ports, maxMultiport) {
		commands = append(commands, command(join(ports, ",")))
	}
	return strings.Join(commands, " && ")
}
