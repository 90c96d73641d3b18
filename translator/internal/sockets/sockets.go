// Package sockets lists and aborts the TCP sockets of the calling thread's
// network namespace, through the kernel's sock_diag interface.
package sockets

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// id is struct inet_diag_sockid.
type id struct {
	LocalPort, RemotePort [2]byte
	Local, Remote         [16]byte
	Interface             uint32
	Cookie                [2]uint32
}

// request is struct inet_diag_req_v2.
type request struct {
	Family, Protocol, Extensions, _ uint8
	States                          uint32
	ID                              id
}

// report is struct inet_diag_msg.
type report struct {
	Family, State, Timer, Retransmits    uint8
	ID                                   id
	Expires, Unread, Unacked, UID, Inode uint32
}

// Socket is one end of a TCP connection. Two values are equal if they are the
// same socket, and not merely at the same addresses.
type Socket struct {
	Local, Remote netip.AddrPort

	family uint8
	id     id
}

// Waiting lists the sockets that still depend on their peer. It leaves out those
// that have received all of the peer's data and have delivered all of their own.
func Waiting() (all []Socket, err error) {
	const states = 1<<netlink.TCP_ESTABLISHED | 1<<netlink.TCP_SYN_SENT | 1<<netlink.TCP_FIN_WAIT1 |
		1<<netlink.TCP_FIN_WAIT2 | 1<<netlink.TCP_CLOSE_WAIT
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		messages, err := ask(nl.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP, request{Family: family, States: states})
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return nil, fmt.Errorf("list TCP sockets: %w", err)
		}
		for _, message := range messages {
			var r report
			if err := binary.Read(bytes.NewReader(message), binary.NativeEndian, &r); err != nil {
				return nil, fmt.Errorf("list TCP sockets: %w", err)
			}
			if r.State == netlink.TCP_CLOSE_WAIT && r.Unacked == 0 || r.State == netlink.TCP_FIN_WAIT2 && r.Inode == 0 {
				continue
			}
			all = append(all, Socket{r.address(r.ID.Local, r.ID.LocalPort), r.address(r.ID.Remote, r.ID.RemotePort), r.Family, r.ID})
		}
	}
	return all, nil
}

func (r *report) address(addr [16]byte, port [2]byte) netip.AddrPort {
	a := netip.AddrFrom16(addr).Unmap()
	if r.Family == unix.AF_INET {
		a = netip.AddrFrom4([4]byte(addr[:]))
	}
	return netip.AddrPortFrom(a, binary.BigEndian.Uint16(port[:]))
}

// Abort makes the socket fail with ECONNABORTED. It needs CAP_NET_ADMIN, and a
// kernel with CONFIG_INET_DIAG_DESTROY. A socket that has gone is no error.
func (s Socket) Abort() error {
	_, err := ask(nl.SOCK_DESTROY, unix.NLM_F_ACK, request{Family: s.family, ID: s.id})
	if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ESTALE) {
		return fmt.Errorf("abort the connection from %v to %v: %w", s.Local, s.Remote, err)
	}
	return nil
}

func ask(command, flags int, r request) ([][]byte, error) {
	r.Protocol = unix.IPPROTO_TCP
	body, err := binary.Append(nil, binary.NativeEndian, r)
	if err != nil {
		return nil, err
	}
	req := nl.NewNetlinkRequest(command, flags)
	req.AddRawData(body)
	return req.Execute(unix.NETLINK_INET_DIAG, 0)
}
