package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

var families = map[uint8]string{unix.NFPROTO_INET: "inet", unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6"}

// chain is one of nftables, which also holds those of today's iptables.
type chain struct {
	family            uint8
	table, name, kind string
	// inbound says that the packets for this host pass it.
	inbound bool
	// strict says that its policy is to drop, and used that it has rules.
	strict, used bool
}

func (c chain) mayDrop(ipv6 bool) bool {
	sees := c.family == unix.NFPROTO_INET || c.family == unix.NFPROTO_IPV6 && ipv6 || c.family == unix.NFPROTO_IPV4 && !ipv6
	return sees && c.inbound && c.kind == "filter" && (c.strict || c.used)
}

func (c chain) ofIptables() bool {
	return c.family != unix.NFPROTO_INET && c.table == "filter" && c.name == "INPUT"
}

// chains lists the chains of the calling thread's network namespace. A kernel
// without nftables has none.
func chains() (all []chain) {
	req := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_GETCHAIN, unix.NLM_F_DUMP)
	req.AddData(&nl.Nfgenmsg{NfgenFamily: unix.NFPROTO_UNSPEC, Version: unix.NFNETLINK_V0})
	messages, _ := req.Execute(unix.NETLINK_NETFILTER, 0)
	for _, m := range messages {
		if len(m) < nl.SizeofNfgenmsg {
			continue
		}
		const drop = 0 // NF_DROP
		a := attributesOf(m[nl.SizeofNfgenmsg:])
		hook := attributesOf(a[unix.NFTA_CHAIN_HOOK])
		all = append(all, chain{
			family: m[0], table: a.text(unix.NFTA_CHAIN_TABLE), name: a.text(unix.NFTA_CHAIN_NAME), kind: a.text(unix.NFTA_CHAIN_TYPE),
			inbound: hook.is(unix.NFTA_HOOK_HOOKNUM, unix.NF_INET_LOCAL_IN),
			strict:  a.is(unix.NFTA_CHAIN_POLICY, drop), used: !a.is(unix.NFTA_CHAIN_USE, 0),
		})
	}
	return all
}

type attributes map[uint16][]byte

func attributesOf(b []byte) attributes {
	parsed, _ := nl.ParseRouteAttr(b) // what cannot be read is absent
	a := attributes{}
	for _, attribute := range parsed {
		a[attribute.Attr.Type&nl.NLA_TYPE_MASK] = attribute.Value
	}
	return a
}

func (a attributes) text(key uint16) string { return unix.ByteSliceToString(a[key]) }

func (a attributes) is(key uint16, value uint32) bool {
	return len(a[key]) == 4 && binary.BigEndian.Uint32(a[key]) == value
}

// Follow calls changed after each change of nftables, until the result is closed.
// The legacy iptables announce nothing.
func Follow(changed func()) (io.Closer, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("follow nftables: %w", err)
	}
	events := os.NewFile(uintptr(fd), "nftables events")
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1 << (unix.NFNLGRP_NFTABLES - 1)}); err != nil {
		return nil, errors.Join(fmt.Errorf("follow nftables: %w", err), events.Close())
	}
	go func() {
		for buf := make([]byte, 64); ; changed() { // what an event says does not matter, so neither does an overrun
			if _, err := events.Read(buf); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
		}
	}()
	return events, nil
}
