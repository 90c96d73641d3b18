package traffic

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/testbed/internal/result"
)

const (
	// A paced sender writes once in a tick, and no less than leastWrite bytes.
	tick        = 4 * time.Millisecond
	leastWrite  = 500
	chunk       = 64 << 10
	dialTimeout = 10 * time.Second
)

// end is one side's end of a byte stream.
type end struct {
	io.ReadWriteCloser
	// peer is the other side's address, as this one sees it.
	peer netip.Addr
}

func endOf(conn *net.TCPConn) end {
	peer, _ := conn.RemoteAddr().(*net.TCPAddr) // nil gives the zero address
	return end{conn, peer.AddrPort().Addr()}
}

type tcp struct {
	*Flow
	// ssh is nil for plain TCP.
	ssh      *ssh
	listener *net.TCPListener
	server   atomic.Pointer[netip.AddrPort]
	redial   chan struct{}
	// life ends with the flow.
	life        context.Context
	cancel      context.CancelFunc
	connections atomic.Int32
	began       time.Time
	// written[s] and read[s] digest what side s sends, under its meter's lock.
	written, read [2]hash.Hash
}

func listenTCP(f *Flow) (*tcp, error) {
	t := &tcp{Flow: f, redial: make(chan struct{}, 1)}
	for side := range 2 {
		t.written[side], t.read[side] = sha256.New(), sha256.New()
	}
	t.life, t.cancel = context.WithCancel(context.Background())
	// Go listens with Multipath TCP unless told not to.
	config := net.ListenConfig{Control: t.control}
	config.SetMultipathTCP(false)
	err := f.spec.Hosts[Server].Do(func() error {
		l, err := config.Listen(t.life, "tcp", fmt.Sprint(":", f.spec.Port))
		t.listener, _ = l.(*net.TCPListener)
		return err
	})
	if err != nil {
		t.cancel()
		return nil, fmt.Errorf("%s: %w", f.spec.Hosts[Server].Name, err)
	}
	if f.spec.SSH {
		if t.ssh, err = newSSH(f.spec.Hosts); err != nil {
			t.close()
			return nil, err
		}
	}
	return t, nil
}

func (t *tcp) control(_, _ string, raw syscall.RawConn) (err error) {
	if t.spec.Congestion == "" {
		return nil
	}
	_ = raw.Control(func(fd uintptr) {
		err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, t.spec.Congestion)
	})
	if err != nil {
		return fmt.Errorf("congestion control %q is not available: %w", t.spec.Congestion, err)
	}
	return nil
}

func (t *tcp) start(server netip.AddrPort) error {
	t.server.Store(&server)
	conns, err := t.connect()
	if err != nil {
		return fmt.Errorf("%s: %w", t.spec.Hosts[Client].Name, err)
	}
	t.began = time.Now()
	t.workers.Go(func() {
		// Like a well-made application, it connects again after a reset.
		for ; t.life.Err() == nil; conns, err = t.connect() {
			if err == nil {
				t.carry(conns)
			} else {
				time.Sleep(50 * time.Millisecond)
			}
		}
	})
	return nil
}

func (t *tcp) connect() (ends [2]end, err error) {
	if t.ssh != nil {
		ends, err = t.ssh.open(t.life, *t.server.Load(), t.accept)
	} else {
		ends, err = t.dial()
	}
	if err == nil {
		t.connections.Add(1)
	}
	return ends, err
}

func (t *tcp) dial() ([2]end, error) {
	var client *net.TCPConn
	err := t.spec.Hosts[Client].Do(func() (err error) {
		dialer := net.Dialer{Timeout: dialTimeout, Control: t.control}
		client, err = dialer.DialTCP(t.life, "tcp", netip.AddrPort{}, *t.server.Load())
		return err
	})
	if err != nil {
		return [2]end{}, err
	}
	server, err := t.accept()
	if err != nil {
		client.Close()
		return [2]end{}, err
	}
	return [2]end{endOf(client), endOf(server)}, nil
}

func (t *tcp) accept() (*net.TCPConn, error) {
	_ = t.listener.SetDeadline(time.Now().Add(dialTimeout))
	return t.listener.AcceptTCP()
}

// carry uses one connection until it breaks or is given up.
func (t *tcp) carry(conns [2]end) {
	broken := make(chan struct{}, 4)
	var pumps sync.WaitGroup
	for side, m := range t.meters {
		if m == nil {
			continue
		}
		m.mu.Lock()
		offset := m.received
		m.mu.Unlock()
		pumps.Go(func() {
			t.receive(Side(side), conns[1-side])
			broken <- struct{}{}
		})
		pumps.Go(func() {
			if t.send(Side(side), conns[side], offset) != nil {
				broken <- struct{}{}
			}
		})
	}
	select {
	case <-broken:
	case <-t.redial:
	case <-t.life.Done():
	}
	conns[Client].Close()
	conns[Server].Close()
	pumps.Wait()
}

// send writes a side's bytes from offset on.
func (t *tcp) send(side Side, conn io.Writer, offset uint64) error {
	m := t.meters[side]
	content := rand.NewChaCha8([32]byte{byte(side), byte(t.spec.Port), byte(t.spec.Port >> 8)})
	_, _ = io.CopyN(io.Discard, content, int64(offset))
	buf := make([]byte, chunk)
	for {
		m.mu.Lock()
		sent := m.sent
		m.mu.Unlock()
		// What an earlier connection swallowed is owed whatever the clock says.
		goal := sent
		if offset == sent {
			var more bool
			if goal, more = t.await(offset); !more {
				m.update(func() { m.ended = true })
				return nil
			}
		}
		data := buf[:min(goal-offset, chunk)]
		_, _ = content.Read(data)
		if offset == sent {
			m.update(func() {
				t.written[side].Write(data)
				m.sent, m.lastSent = sent+uint64(len(data)), t.now()
			})
		}
		if _, err := conn.Write(data); err != nil {
			return err
		}
		offset += uint64(len(data))
	}
}

// await waits until bytes beyond offset are due, and returns how far they go.
func (t *tcp) await(offset uint64) (goal uint64, more bool) {
	if t.spec.Bytes > 0 && offset >= t.spec.Bytes {
		return 0, false
	}
	goal, due := offset+chunk, time.Now()
	if perSecond := t.spec.Rate / 8; perSecond > 0 {
		least := float64(leastWrite)
		if t.ssh != nil {
			least = leastSSHWrite
		}
		goal = offset + uint64(max(least, perSecond*tick.Seconds()))
		due = t.began.Add(time.Duration(float64(goal) / perSecond * float64(time.Second)))
		goal = max(goal, uint64(perSecond*time.Since(t.began).Seconds()))
	}
	if t.spec.Bytes > 0 {
		goal = min(goal, t.spec.Bytes)
	}
	return goal, t.sleepUntil(due)
}

// receive reads until the connection breaks.
func (t *tcp) receive(from Side, conn end) {
	m := t.meters[from]
	buf := make([]byte, chunk)
	for {
		n, err := conn.Read(buf)
		if err != nil {
			return
		}
		now := t.now()
		m.update(func() {
			t.read[from].Write(buf[:n])
			m.arrive(result.Arrival{At: now, Seq: m.received, Size: n}, conn.peer, uint64(n))
		})
	}
}

func (t *tcp) moved(side Side, to netip.Addr) {
	if side == Server {
		t.server.Store(new(netip.AddrPortFrom(to, t.server.Load().Port())))
	}
	select {
	case t.redial <- struct{}{}:
	default:
	}
}

// patience outlasts the retransmission timer after an outage of ten seconds.
func (t *tcp) patience() time.Duration { return 15 * time.Second }

func (t *tcp) account(from Side, s *result.Stream, _ bool) {
	m := t.meters[from]
	if s.Protocol = "tcp"; t.ssh != nil {
		s.Protocol = "ssh"
	}
	s.Transfer = &result.Transfer{
		Bytes: m.received, Reconnects: max(0, int(t.connections.Load())-1), Finished: m.last,
		Intact: m.received == m.sent && m.received >= t.spec.Bytes && bytes.Equal(t.written[from].Sum(nil), t.read[from].Sum(nil)),
	}
}

func (t *tcp) close() {
	t.cancel()
	t.listener.Close()
	if t.ssh != nil {
		t.ssh.close()
	}
}
