package carrier

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var pool = netip.MustParsePrefix("192.0.2.0/24")

// relay serves one connection, with an echo on loopback for each address of the pool.
func relay(t *testing.T) (r *Relay, device net.Conn, served <-chan struct{}) {
	echo, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		for buf := make([]byte, maxDatagram); ; {
			n, from, err := echo.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			_, _ = echo.WriteToUDPAddrPort(buf[:n], from)
		}
	}()
	r, done := new(Relay), make(chan struct{})
	device, server := net.Pipe()
	go func() {
		defer close(done)
		r.Serve(server, bufio.NewReader(server), func(a netip.Addr) (netip.AddrPort, bool) {
			return echo.LocalAddr().(*net.UDPAddr).AddrPort(), pool.Contains(a)
		})
	}()
	t.Cleanup(func() { device.Close(); <-done; echo.Close() })
	return r, device, done
}

func TestRelayReachesOnlyThePool(t *testing.T) {
	r, stream, _ := relay(t)
	conn := Open(stream, nil)
	conn.Send(Datagram{netip.MustParseAddr("198.51.100.1"), []byte("elsewhere")})
	for n, addr := 0, pool.Addr(); n < 2*maxTranslators; n, addr = n+1, addr.Next() {
		sent := Datagram{addr, bytes.Repeat([]byte{byte(n)}, 1+n*60)}
		conn.Send(sent)
		select {
		case got := <-conn.Datagrams():
			if got.Translator != addr || !bytes.Equal(got.Payload, sent.Payload) {
				t.Fatalf("got %v, want %v", got, sent)
			}
		case <-time.After(10 * time.Second):
			t.Fatalf("no echo from %v", addr)
		}
	}
	if got := r.Stats(); got != (Stats{Connections: 1, Refused: 1}) || !conn.Greeted() {
		t.Errorf("got %+v", got)
	}
}

func TestRelayHangsUpOnNonsense(t *testing.T) {
	for name, sent := range map[string]string{
		"another greeting":  "\xd2TRIM/9\n",
		"too long a record": greeting + "\xff\xff" + string(make([]byte, 16)),
	} {
		_, stream, served := relay(t)
		go io.Copy(io.Discard, stream) //nolint:errcheck // It ends with the connection.
		_, _ = stream.Write([]byte(sent))
		select {
		case <-served:
		case <-time.After(10 * time.Second):
			t.Errorf("%s: the connection stays", name)
		}
	}
}

func TestSendNeverWaitsForAPeer(t *testing.T) {
	near, far := net.Pipe()
	defer far.Close()
	conn := Open(near, nil)
	defer conn.Close()
	queued := 0
	for range 3 * queueLength {
		if conn.Send(Datagram{pool.Addr(), make([]byte, 1400)}) {
			queued++
		}
	}
	if queued < queueLength || queued > queueLength+16 {
		t.Errorf("%d datagrams were queued", queued)
	}
}
