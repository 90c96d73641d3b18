package firewall

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

var families = map[nftables.TableFamily]string{
	nftables.TableFamilyINet: "inet", nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6",
}

// chains lists the chains in the calling thread's network namespace, which include
// those of today's iptables. A kernel without nftables has none.
func chains() []*nftables.Chain {
	all, _ := new(nftables.Conn).ListChains()
	return all
}

// mayDrop reports whether a chain can drop a packet that is bound for this host.
func mayDrop(c *nftables.Chain, ipv6 bool) bool {
	version := nftables.TableFamilyIPv4
	if ipv6 {
		version = nftables.TableFamilyIPv6
	}
	switch {
	case c.Table.Family != nftables.TableFamilyINet && c.Table.Family != version:
		return false
	case c.Type != nftables.ChainTypeFilter || c.Hooknum == nil || *c.Hooknum != *nftables.ChainHookInput:
		return false
	case c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop:
		return true
	}
	rules, err := new(nftables.Conn).GetRules(c.Table, c)
	return err != nil || len(rules) > 0
}

func ofIptables(c *nftables.Chain) bool {
	return c.Table.Family != nftables.TableFamilyINet && c.Table.Name == "filter" && c.Name == "INPUT"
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
