package sipstack

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/trimplus/trimplus/internal/carrier"
	"github.com/trimplus/trimplus/internal/limit"
	"github.com/trimplus/trimplus/internal/world"
)

const (
	// dialTimeout allows one lost SYN, and keeps the fallback to UDP short.
	dialTimeout = 2500 * time.Millisecond
	// A peer gets messageTimeout to send its first message or finish a later
	// one, and idleTimeout, longer than any registration, between them.
	messageTimeout = 30 * time.Second
	idleTimeout    = 2 * time.Hour
	// sendQueue is how many messages wait for a peer that does not read.
	sendQueue = 4096
	// sourceShare keeps one source to a part of all connections.
	sourceShare = 8
	acceptPause = 50 * time.Millisecond
	// lastWords is how long a 400 or a BYE gets to leave before its connection closes.
	lastWords = 200 * time.Millisecond
)

var errCongested = errors.New("too many connections, or a peer that does not read")

// stream is a TCP or TLS connection. Senders only queue, so a slow peer never
// holds up a call.
type stream struct {
	flow  Flow
	ctx   context.Context
	stop  context.CancelFunc
	wake  chan struct{}
	queue []outbound // guarded by Stack.mu
	// chain is set, before the first message is read, if the peer showed a
	// certificate from one of our authorities. It is guarded by Stack.mu.
	chain []*x509.Certificate
}

type outbound struct {
	data   []byte
	failed func(error)
}

func (s *Stack) listenStream(l *listener) (serve func(), err error) {
	if l.Transport == TLS && s.tls.Load() == nil {
		return nil, errors.New("TLS needs a certificate")
	}
	lc := net.ListenConfig{Control: world.OnLink(l.link)}
	socket, err := lc.Listen(context.Background(), "tcp", l.Addr.String())
	if err != nil {
		return nil, err
	}
	l.Closer, l.Addr = socket, world.Plain(socket.Addr().(*net.TCPAddr).AddrPort())
	return func() { s.accept(l, socket) }, nil
}

func (s *Stack) accept(l *listener, socket net.Listener) {
	for {
		conn, err := socket.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of descriptors, most likely
			s.opts.Log.Warn("cannot accept a connection", "error", err)
			time.Sleep(acceptPause)
			continue
		}
		remote := world.Plain(conn.RemoteAddr().(*net.TCPAddr).AddrPort())
		s.mu.Lock()
		st := s.openStream(Flow{Transport: l.Transport, Local: l.Addr, Remote: remote, Realm: l.realm},
			func(_ context.Context, config *tls.Config) (net.Conn, error) {
				if l.Transport == TLS {
					return tls.Server(conn, config), nil
				}
				return conn, nil
			})
		s.mu.Unlock()
		if st == nil {
			conn.Close()
		}
	}
}

// enqueue needs s.mu held.
func (s *Stack) enqueue(l *listener, f Flow, out outbound) error {
	st := s.streams[f.key()]
	if st == nil {
		st = s.openStream(f, func(ctx context.Context, config *tls.Config) (net.Conn, error) { return s.dial(ctx, l.link, f, config) })
	}
	if st == nil || len(st.queue) >= sendQueue {
		return errCongested
	}
	st.queue = append(st.queue, out)
	select {
	case st.wake <- struct{}{}:
	default:
	}
	return nil
}

func (s *Stack) dial(ctx context.Context, link string, f Flow, config *tls.Config) (net.Conn, error) {
	if _, ok := s.opts.World.(world.Real); !ok {
		return nil, errors.New("a simulated network has only datagrams")
	}
	d := &net.Dialer{
		Timeout:   dialTimeout,
		LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(f.Local.Addr(), 0)),
		Control:   world.NarrowOnLink(link),
	}
	if f.Transport == TCP {
		return d.DialContext(ctx, "tcp", f.Remote.String())
	}
	if config = config.Clone(); config == nil {
		config = new(tls.Config)
	}
	if f.Name != "" {
		config.ServerName = f.Name
	}
	return (&tls.Dialer{NetDialer: d, Config: config}).DialContext(ctx, "tcp", f.Remote.String())
}

// openStream needs s.mu held. It returns nil at a limit.
func (s *Stack) openStream(f Flow, connect func(context.Context, *tls.Config) (net.Conn, error)) *stream {
	source := limit.Source(f.Remote.Addr())
	if s.closed || len(s.streams) >= s.opts.MaxConnections || s.perSource[source] >= max(1, s.opts.MaxConnections/sourceShare) {
		return nil
	}
	st := &stream{flow: f.key(), wake: make(chan struct{}, 1)}
	st.ctx, st.stop = context.WithCancel(context.Background())
	s.streams[st.flow] = st
	s.perSource[source]++
	s.readers.Go(func() {
		config := s.tls.Load()
		conn, err := connect(st.ctx, config)
		if err == nil {
			s.readers.Go(func() { s.readStream(st, conn, config) })
			err = s.writeStream(st, conn)
		}
		st.stop()
		s.mu.Lock()
		if s.streams[st.flow] == st {
			delete(s.streams, st.flow)
		}
		if s.perSource[source]--; s.perSource[source] == 0 {
			delete(s.perSource, source)
		}
		s.mu.Unlock()
		for _, out := range s.takeQueue(st) {
			if out.failed != nil {
				out.failed(err)
			}
		}
	})
	return st
}

// Disconnect closes the connection of a flow, so that the next message opens another.
func (s *Stack) Disconnect(f Flow) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if st := s.streams[f.key()]; st != nil {
		st.stop()
		delete(s.streams, st.flow)
	}
}

func (s *Stack) takeQueue(st *stream) []outbound {
	s.mu.Lock()
	defer s.mu.Unlock()
	queue := st.queue
	st.queue = nil
	return queue
}

func (s *Stack) writeStream(st *stream, conn net.Conn) error {
	defer conn.Close()
	defer context.AfterFunc(st.ctx, func() { _ = conn.SetWriteDeadline(time.Now().Add(lastWords)) })()
	for st.ctx.Err() == nil {
		select {
		case <-st.wake:
			_ = conn.SetWriteDeadline(time.Now().Add(messageTimeout)) // Write reports a closed socket
		case <-st.ctx.Done():
		}
		var batch net.Buffers
		for _, out := range s.takeQueue(st) {
			batch = append(batch, out.data)
		}
		if _, err := batch.WriteTo(conn); err != nil {
			return err
		}
	}
	return net.ErrClosed
}

func (s *Stack) readStream(st *stream, conn net.Conn, config *tls.Config) {
	defer st.stop()
	_ = conn.SetReadDeadline(time.Now().Add(messageTimeout)) // Read reports a closed socket
	if secure, ok := conn.(*tls.Conn); ok {
		if secure.HandshakeContext(st.ctx) != nil {
			return
		}
		s.noteChain(st, secure.ConnectionState().VerifiedChains, config)
	}
	r := bufio.NewReader(conn)
	if first, err := r.Peek(1); err == nil && first[0] == carrier.Lead && s.opts.Carry != nil {
		s.opts.Carry(conn, r, st.flow)
		return
	}
	for spoke := false; s.skipKeepAlives(st, conn, r, spoke) == nil; spoke = true {
		_ = conn.SetReadDeadline(time.Now().Add(messageTimeout))
		msg, damage, err := readMessage(r)
		if err != nil {
			return
		}
		if s.receive(msg, st.flow, damage); damage != nil {
			// There is no telling where the next message starts. Closing with data
			// unread would reset the connection, and lose our response.
			_ = conn.SetReadDeadline(time.Now().Add(lastWords))
			_, _ = io.CopyN(io.Discard, r, 16*MaxMessage)
			return
		}
	}
}

// skipKeepAlives waits for a message to start. Two blank lines are a ping, which
// gets one as its pong (RFC 5626 4.4.1), and keep open a connection that has spoken.
func (s *Stack) skipKeepAlives(st *stream, conn net.Conn, r *bufio.Reader, spoke bool) error {
	for blank := 0; ; {
		if spoke {
			_ = conn.SetReadDeadline(time.Now().Add(idleTimeout))
		}
		c, err := r.ReadByte()
		switch {
		case err != nil:
			return err
		case c == '\n':
			if blank++; blank%2 == 0 {
				_ = s.write(st.flow, []byte("\r\n"), nil) // the peer pings again
			}
		case c != '\r':
			return r.UnreadByte()
		}
	}
}
