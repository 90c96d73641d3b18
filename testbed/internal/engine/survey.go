package engine

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

const echoPort = 7

// survey measures the round trip home from each link that a host may move to.
// It comes before all traffic: after a move, the flush would add its queue.
func (w *world) survey() error {
	if err := each(w.nodesIn(scenario.AS), (*node).serveEcho); err != nil {
		return err
	}
	return each(w.nodes, func(n *node) error {
		if n.home == nil || len(n.links) == 1 {
			return nil
		}
		n.roundTrips = make([]result.Millis, len(n.links))
		return each(n.links, func(link *network.Access) error {
			if _, err := link.Attach(); err != nil {
				return err
			}
			n.roundTrips[slices.Index(n.links, link)] = roundTripHome(n, link)
			if link == n.link() {
				return nil
			}
			return link.Detach()
		})
	})
}

// serveEcho lets others measure their round trip to this host.
func (n *node) serveEcho() error {
	conn, err := n.ListenUDP(&net.UDPAddr{Port: echoPort})
	if err != nil {
		return err
	}
	go func() {
		buf := make([]byte, 64)
		for {
			size, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			_, _ = conn.WriteToUDPAddrPort(buf[:size], from)
		}
	}()
	return nil
}

// roundTripHome returns the least of a few round trips, or zero if all are lost.
func roundTripHome(n *node, link *network.Access) result.Millis {
	home, _ := link.Reach(n.home.link())
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = syscall.BindToDevice(int(fd), link.Name) })
	}}
	var conn net.Conn
	err := n.Do(func() (err error) {
		conn, err = dialer.Dial("udp", netip.AddrPortFrom(home, echoPort).String())
		return err
	})
	if err != nil {
		return 0
	}
	defer conn.Close()
	const pings = 5
	began := time.Now()
	go func() {
		for range pings {
			_, _ = conn.Write(binary.BigEndian.AppendUint64(nil, uint64(time.Since(began))))
			time.Sleep(5 * time.Millisecond)
		}
	}()
	configured := n.spec.Links[slices.Index(n.links, link)].RTT + n.home.spec.Links[0].RTT
	_ = conn.SetReadDeadline(began.Add(2*configured + 2*time.Second))
	var trips []time.Duration
	for buf := make([]byte, 8); len(trips) < pings; {
		if _, err := conn.Read(buf); err != nil {
			break
		}
		trips = append(trips, time.Since(began)-time.Duration(binary.BigEndian.Uint64(buf)))
		_ = conn.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
	}
	if len(trips) == 0 {
		return 0
	}
	return result.Ms(slices.Min(trips))
}
