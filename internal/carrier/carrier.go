// Package carrier takes a tunnel's datagrams over a TCP or TLS connection, for
// networks that block UDP. A device connects to any stream listener of its server,
// which relays the datagrams to its translators. docs/protocol.md has the format.
//
//	Device ── Conn ══ TCP or TLS ══ Relay ── UDP ── Gateway
package carrier

import (
	"bufio"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"time"
)

const (
	// Lead is the first byte of a carrier. No SIP message begins with it.
	Lead = 0xd2
	// greeting is what each end sends first.
	greeting = "\xd2TRIM/1\n"

	// maxDatagram is above the largest frame, probe or check.
	maxDatagram = 2048
	// recordHeader is a datagram's length and the translator's address.
	recordHeader = 2 + 16
	// queueLength is how many datagrams wait for a connection, and for whoever
	// reads from it: a second at 10 Mbit/s.
	queueLength = 1024
	// idleLimit ends a connection whose peer says nothing, or reads nothing. A device
	// checks its path far more often.
	idleLimit = 2 * time.Minute
)

// Datagram is a UDP payload to or from the tunnel port of a translator.
type Datagram struct {
	Translator netip.Addr
	Payload    []byte
}

func (d Datagram) record() []byte {
	addr := d.Translator.As16()
	b := binary.BigEndian.AppendUint16(make([]byte, 0, recordHeader+len(d.Payload)), uint16(len(d.Payload)))
	return append(append(b, addr[:]...), d.Payload...)
}

// readGreeting reports whether the other end speaks this protocol.
func readGreeting(conn net.Conn, r *bufio.Reader) bool {
	_ = conn.SetReadDeadline(time.Now().Add(idleLimit)) // Read reports a closed socket
	for _, want := range []byte(greeting) {
		if got, err := r.ReadByte(); err != nil || got != want {
			return false
		}
	}
	return true
}

// readAll hands over a connection's datagrams until it ends, or a record is too long.
func readAll(conn net.Conn, r *bufio.Reader, each func(Datagram)) {
	for header := make([]byte, recordHeader); ; {
		_ = conn.SetReadDeadline(time.Now().Add(idleLimit))
		if _, err := io.ReadFull(r, header); err != nil || binary.BigEndian.Uint16(header) > maxDatagram {
			return
		}
		d := Datagram{netip.AddrFrom16([16]byte(header[2:])).Unmap(), make([]byte, binary.BigEndian.Uint16(header))}
		if _, err := io.ReadFull(r, d.Payload); err != nil {
			return
		}
		each(d)
	}
}

// outbox has the records that wait for a connection. Senders never wait for it.
type outbox chan []byte

// put reports whether there was room.
func (o outbox) put(d Datagram) bool {
	if len(d.Payload) > maxDatagram {
		return false
	}
	select {
	case o <- d.record():
		return true
	default:
		return false
	}
}

// writeAll sends the greeting and then the records, until the connection fails or done is closed.
func (o outbox) writeAll(conn net.Conn, done <-chan struct{}) {
	const largestWrite = 16 << 10 // one TLS record
	w := bufio.NewWriterSize(conn, largestWrite)
	for next := []byte(greeting); ; {
		_ = conn.SetWriteDeadline(time.Now().Add(idleLimit)) // Write reports a closed socket
		_, err := w.Write(next)
		if err == nil && len(o) == 0 {
			err = w.Flush()
		}
		if err != nil {
			return
		}
		select {
		case next = <-o:
		case <-done:
			return
		}
	}
}
