// Package sipstack moves SIP messages: sockets, then sipgo's parser and
// transactions. It hands over requests and responses in the order in which
// they arrived, and always answers on the socket that was asked. sipgo's own
// transport and transaction layers promise neither.
package sipstack

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/world"
)

const (
	// MaxMessage is the size of the largest message, in bytes.
	MaxMessage = 65535
	// defaultConnections is for Options.MaxConnections.
	defaultConnections = 20_000
)

// quiet is sipgo's log. It would print whole messages, credentials included.
var quiet = slog.New(slog.DiscardHandler)

// Options configures a Stack.
type Options struct {
	World world.World
	Log   *slog.Logger
	// Handle gets each new request, and each ACK of a 2xx. It runs on the
	// socket's goroutine and must not block.
	Handle func(*Incoming)
	// Screen, if not nil, may edit each response as it comes from one of our own sockets.
	Screen func(*sip.Response, Flow)
	// Unwanted gets a 2xx that makes a dialog for an INVITE which has been disowned.
	// It must not block.
	Unwanted func(*Outgoing, *sip.Response)
	// Carry, if not nil, serves a connection that turns out to be a tunnel's carrier, and
	// returns when it has ended. It is to be read through in.
	Carry func(conn net.Conn, in *bufio.Reader, f Flow)
	// TLS serves both directions.
	TLS            *tls.Config
	MaxConnections int
	// Advertise, if not nil, returns the address by which a flow's peer knows its listener.
	Advertise func(Flow) netip.AddrPort
	// Relay is nil outside a cluster.
	Relay Relay
	// Ready, if not nil, keeps the sockets unread until it is closed. That must
	// happen before Close.
	Ready <-chan struct{}
}

// Stack is one SIP node. It is safe for concurrent use.
type Stack struct {
	opts      Options
	tls       atomic.Pointer[tls.Config]
	malformed atomic.Uint64
	readers   sync.WaitGroup

	mu        sync.Mutex
	closed    bool
	listeners []*listener
	streams   map[Flow]*stream
	perSource map[netip.Prefix]int
	noTCP     map[netip.AddrPort]time.Time
	servers   map[txID]*served
	clients   map[txID]*Outgoing
	archive   archive
	// pending counts the servers that await a final response, and remembered
	// the bytes of the others.
	pending, remembered int
	cohort              *cohort
}

type listener struct {
	Endpoint
	io.Closer
	link  string
	realm uint8
	udp   world.UDPConn
}

// New returns a stack that listens nowhere yet.
func New(opts Options) *Stack {
	if opts.MaxConnections == 0 {
		opts.MaxConnections = defaultConnections
	}
	s := &Stack{
		opts:      opts,
		streams:   make(map[Flow]*stream),
		perSource: make(map[netip.Prefix]int),
		noTCP:     make(map[netip.AddrPort]time.Time),
		servers:   make(map[txID]*served),
		clients:   make(map[txID]*Outgoing),
		archive:   archive{records: make(map[txID][]byte)},
	}
	s.tls.Store(opts.TLS)
	return s
}

// Listen serves an endpoint, through one interface if link is not empty, and
// returns it with its port.
func (s *Stack) Listen(e Endpoint, link string) (Endpoint, error) { return s.ListenIn(0, e, link) }

// ListenIn is Listen for the flows of one realm.
func (s *Stack) ListenIn(realm uint8, e Endpoint, link string) (Endpoint, error) {
	l := &listener{Endpoint: e, link: link, realm: realm}
	open := s.listenStream
	if e.Transport == UDP {
		open = s.listenUDP
	}
	serve, err := open(l)
	if err != nil {
		return e, fmt.Errorf("listen on %v: %w", e, err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		l.Close()
		return e, net.ErrClosed
	}
	s.listeners = append(s.listeners, l)
	s.readers.Go(func() {
		if s.opts.Ready != nil {
			<-s.opts.Ready
		}
		serve()
	})
	return l.Endpoint, nil
}

// Unlisten closes every socket on a local address and port.
func (s *Stack) Unlisten(local netip.AddrPort) {
	s.closeWhere(func(a netip.AddrPort) bool { return a == local })
}

func (s *Stack) closeWhere(match func(local netip.AddrPort) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = slices.DeleteFunc(s.listeners, func(l *listener) bool {
		if match(l.Addr) {
			l.Close()
		}
		return match(l.Addr)
	})
	for flow, st := range s.streams {
		if match(flow.Local) {
			st.stop()
			delete(s.streams, flow)
		}
	}
}

// Close ends all sockets and transactions.
func (s *Stack) Close() {
	s.mu.Lock()
	s.closed = true
	clients := slices.Collect(maps.Values(s.clients))
	s.mu.Unlock()
	s.closeWhere(func(netip.AddrPort) bool { return true }) // a refusal that is being repeated ends with its socket
	for _, o := range clients {
		o.Abandon()
	}
	s.readers.Wait()
}

// FlowTo picks the listener from which to reach a peer.
func (s *Stack) FlowTo(to Endpoint) (Flow, error) { return s.FlowIn(0, to) }

// FlowIn is FlowTo for a peer in a realm.
func (s *Stack) FlowIn(realm uint8, to Endpoint) (Flow, error) {
	s.mu.Lock()
	var exact, other []netip.AddrPort
	for _, l := range s.listeners {
		switch {
		case l.realm != realm, l.Addr.Addr().Is4() != to.Addr.Addr().Is4():
		case l.Transport == to.Transport:
			exact = append(exact, l.Addr)
		case to.Transport != UDP: // a connection needs only a source address
			other = append(other, l.Addr)
		}
	}
	s.mu.Unlock()
	candidates := append(exact, other...)
	if len(candidates) == 0 {
		return Flow{}, fmt.Errorf("no listener of the IP version of %v", to)
	}
	return Flow{Transport: to.Transport, Local: routedSource(candidates, to.Addr), Remote: to.Addr, Realm: realm}, nil
}

// SentBy returns how Via and Contact name our end of a flow.
func (s *Stack) SentBy(f Flow) netip.AddrPort {
	if s.opts.Advertise == nil {
		return f.Local
	}
	return s.opts.Advertise(f)
}

// URI returns the address of a user at our end of a flow, as its peer can reach it.
func (s *Stack) URI(f Flow, user string) string { return f.URIAt(user, s.SentBy(f).String()) }

// routedSource prefers the address that the kernel would send from.
func routedSource(candidates []netip.AddrPort, to netip.AddrPort) netip.AddrPort {
	first := candidates[0]
	if !slices.ContainsFunc(candidates, func(a netip.AddrPort) bool { return a.Addr() != first.Addr() }) {
		return first
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to)) // sends nothing
	if err != nil {
		return first
	}
	defer conn.Close()
	source := world.LocalAddr(conn).Addr()
	return candidates[max(0, slices.IndexFunc(candidates, func(a netip.AddrPort) bool { return a.Addr() == source }))]
}

// Connected reports whether the flow is a connection that is still open. One of
// another node's is taken to be.
func (s *Stack) Connected(f Flow) bool {
	if f.Transport != UDP && s.relayed(f) {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.streams[f.key()] != nil
}

// Behind reports whether the stack has so much in hand that new calls should wait:
// a flow's socket is filling up, or too many requests await their answers.
func (s *Stack) Behind(f Flow) bool {
	s.mu.Lock()
	l, pending := s.listener(f), s.pending
	s.mu.Unlock()
	return pending >= busyPending || f.Transport == UDP && l != nil && world.HalfFull(l.udp)
}

// Stats counts what a stack holds, and the messages that it could not read.
type Stats struct {
	Transactions int
	Connections  int
	Malformed    uint64
}

// Stats reports on the stack.
func (s *Stack) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{len(s.servers) + len(s.clients) + len(s.archive.records), len(s.streams), s.malformed.Load()}
}

var errNoListener = errors.New("the local address is gone")

// listener needs s.mu held.
func (s *Stack) listener(f Flow) *listener {
	for _, l := range s.listeners {
		if l.Addr == f.Local && l.realm == f.Realm && (f.Transport != UDP || l.udp != nil) {
			return l
		}
	}
	return nil
}

// writeHere is write for our own listeners.
func (s *Stack) writeHere(f Flow, data []byte, failed func(error)) error {
	if len(data) > MaxMessage {
		return fmt.Errorf("message of %d bytes is over the limit of %d", len(data), MaxMessage)
	}
	s.mu.Lock()
	l := s.listener(f)
	if l == nil {
		s.mu.Unlock()
		return errNoListener
	}
	if f.Transport != UDP {
		defer s.mu.Unlock()
		return s.enqueue(l, f, outbound{data, failed})
	}
	s.mu.Unlock()
	_, err := l.udp.WriteToUDPAddrPort(data, f.Remote)
	return err
}

// receive takes a parsed message, or what there is of one that is damaged.
func (s *Stack) receive(msg sip.Message, f Flow, damage error) {
	switch m := msg.(type) {
	case *sip.Request:
		damage = s.receiveRequest(m, f, damage)
	case *sip.Response:
		if damage != nil {
			break
		}
		if s.opts.Screen != nil {
			s.opts.Screen(m, f)
		}
		damage = s.receiveResponse(m, f)
	}
	if damage != nil {
		s.malformed.Add(1)
		s.opts.Log.Debug("malformed SIP message", "from", f.Remote, "error", damage)
	}
}

// writer is what a sipgo transaction calls to send its one message, each time.
type writer func() error

func (w writer) WriteMsg(sip.Message) error { return w() }
func (writer) LocalAddr() net.Addr          { return nil }
func (writer) Ref(int) int                  { return 0 }
func (writer) TryClose() (int, error)       { return 0, nil }
func (writer) Close() error                 { return nil }
