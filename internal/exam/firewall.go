package exam

import (
	"bytes"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// firewall looks for a forward chain that drops by default, as those of ufw and Docker
// do, in a table that has no rules for a translator's device. It sees what nft and
// today's iptables have set, and only with CAP_NET_ADMIN.
func (e *Exam) firewall(ipv4, ipv6 bool) {
	const advice = "accept what is forwarded from and to trim*: 'ufw route allow in on trim+' and 'ufw route allow out on trim+', " +
		"or 'iptables -I FORWARD -i trim+ -j ACCEPT' and the same with -o and with ip6tables"
	c, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return
	}
	defer c.CloseLasting() //nolint:errcheck // it has only read

	applies := map[nftables.TableFamily]bool{nftables.TableFamilyINet: true, nftables.TableFamilyIPv4: ipv4, nftables.TableFamilyIPv6: ipv6}
	chains, _ := c.ListChains() // Privileges reports a lack of them
	for _, chain := range chains {
		if chain.Hooknum == nil || *chain.Hooknum != *nftables.ChainHookForward || !applies[chain.Table.Family] ||
			chain.Policy == nil || *chain.Policy != nftables.ChainPolicyDrop {
			continue
		}
		switch found := acceptsIn(c, chains, chain); {
		case found.in && found.out:
			continue
		case found.other:
			e.Note("firewall", Warning, advice, "chain %s of table %s drops forwarded packets by default, and no rule names the translator's device", chain.Name, chain.Table.Name)
		default:
			e.Note("firewall", Problem, advice, "chain %s of table %s drops forwarded packets, and so the calls' media", chain.Name, chain.Table.Name)
		}
		return
	}
}

// accepts says what the rules of a chain let through: packets that come in or go out
// by a translator's device, or other ones that may be a call's.
type accepts struct{ in, out, other bool }

// acceptsIn follows a chain and those that it leads to.
func acceptsIn(c *nftables.Conn, all []*nftables.Chain, first *nftables.Chain) (found accepts) {
	queue := []*nftables.Chain{first}
	for i := 0; i < len(queue); i++ {
		rules, err := c.GetRules(first.Table, queue[i])
		found.other = found.other || err != nil
		for _, r := range rules {
			m := readRule(r.Exprs)
			if m.unrelated || m.verdict == nil {
				continue
			}
			next := slices.IndexFunc(all, func(other *nftables.Chain) bool { return other.Name == m.verdict.Chain && *other.Table == *first.Table })
			if next >= 0 && !slices.Contains(queue, all[next]) {
				queue = append(queue, all[next])
			} else if m.verdict.Kind == expr.VerdictAccept {
				found = accepts{found.in || m.in, found.out || m.out, found.other || !m.in && !m.out}
			}
		}
	}
	return found
}

type ruleMatch struct {
	in, out bool
	// unrelated says that it is for ICMP, or for connections that are tracked already.
	unrelated bool
	verdict   *expr.Verdict
}

func readRule(exprs []expr.Any) (m ruleMatch) {
	var loaded expr.Any
	for _, each := range exprs {
		switch x := each.(type) {
		case *expr.Verdict:
			m.verdict = x
		case *expr.Match:
			m.unrelated = m.unrelated || x.Name == "conntrack" || x.Name == "icmp" || x.Name == "icmp6"
		case *expr.Cmp:
			if meta, ok := loaded.(*expr.Meta); ok && x.Op == expr.CmpOpEq {
				m.compares(meta.Key, x.Data)
			}
		}
		loaded = each
	}
	return m
}

func (m *ruleMatch) compares(key expr.MetaKey, value []byte) {
	const icmp, icmp6 = 1, 58
	ours := bytes.HasPrefix(value, []byte("trim"))
	switch key {
	case expr.MetaKeyIIFNAME:
		m.in = ours
	case expr.MetaKeyOIFNAME:
		m.out = ours
	case expr.MetaKeyL4PROTO:
		m.unrelated = m.unrelated || bytes.Equal(value, []byte{icmp}) || bytes.Equal(value, []byte{icmp6})
	}
}
