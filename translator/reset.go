package translator

import (
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trimplus/trimplus/translator/internal/host"
	"github.com/trimplus/trimplus/translator/internal/packet"
	"github.com/trimplus/trimplus/translator/internal/sockets"
	"github.com/trimplus/trimplus/translator/internal/stabletun"
)

// resetRounds of resetInterval outlast the half second within which Linux sends
// a socket's challenge ACK only once (tcp_invalid_ratelimit).
const (
	resetInterval = 50 * time.Millisecond
	resetRounds   = 14
)

// resetter ends the applications' TCP connections that have lost their call.
//
// TCP accepts a reset only at the exact sequence number, which nobody knows after
// a crash. So the socket is sent a SYN, which it answers with a challenge ACK (RFC
// 5961 section 4), and that ACK gives the number. A socket that a firewall shields
// from the SYN is aborted through the kernel instead.
type resetter struct {
	namespace *host.Namespace
	tun       *stabletun.Interface
	log       *slog.Logger

	mu      sync.Mutex
	doomed  map[packet.Tuple]*doomed // by the flow of the socket's own packets
	busy    atomic.Bool              // doomed is not empty
	running chan struct{}            // closed when the rounds end; nil between them

	ended atomic.Uint64
}

type doomed struct {
	socket sockets.Socket
	rounds int
}

func flowOf(s sockets.Socket) packet.Tuple {
	return packet.Tuple{Src: s.Local, Dst: s.Remote, Proto: packet.TCP}
}

// connections lists the open connections between a stable address and an alias.
func (r *resetter) connections() (all []sockets.Socket) {
	if err := r.namespace.Do(func() (err error) { all, err = sockets.Waiting(); return err }); err != nil {
		r.log.Warn("an idle connection will notice the end of its call only when it sends", "error", err)
	}
	return slices.DeleteFunc(all, func(s sockets.Socket) bool {
		own, ok := r.tun.Own(s.Remote.Addr())
		return !ok || s.Local.Addr() != own || s.Remote.Addr() == own
	})
}

// reset begins to end connections, and does not wait for that.
func (r *resetter) reset(connections []sockets.Socket) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range connections {
		if r.doomed[flowOf(s)] == nil {
			r.tun.Pin(s.Remote.Addr()) // for the challenge ACK
		}
		r.doomed[flowOf(s)] = &doomed{socket: s}
		r.busy.Store(true)
		r.provoke(s)
	}
	if r.running == nil && len(r.doomed) > 0 {
		r.running = make(chan struct{})
		go r.run()
	}
}

// provoke asks for a challenge ACK. Connection tracking takes a SYN as valid only
// from a connection's client, and a SYN-ACK only from its server, so both are sent.
func (r *resetter) provoke(s sockets.Socket) {
	r.tun.Send([]packet.Packet{ // if this fails, the next round tries again
		packet.Segment(s.Remote, s.Local, packet.SYN|packet.ACK, rand.Uint32(), rand.Uint32()),
		packet.Segment(s.Remote, s.Local, packet.SYN, rand.Uint32(), 0),
	})
}

// claims reports whether a flow is that of a connection which is being reset.
func (r *resetter) claims(flow packet.Tuple) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.doomed[flow] != nil
}

func (r *resetter) run() {
	for more := true; more; {
		time.Sleep(resetInterval)
		more = r.round()
	}
}

// round forgets the sockets that have ended, and presses the others.
func (r *resetter) round() (more bool) {
	r.mu.Lock()
	listed := maps.Clone(r.doomed) // one that is doomed later may be missing from the list below
	r.mu.Unlock()
	open := map[sockets.Socket]bool{}
	for _, s := range r.connections() {
		open[s] = true
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	for flow, d := range listed {
		if d.rounds++; r.doomed[flow] != d {
			continue
		}
		var err error
		if open[d.socket] && d.rounds < resetRounds {
			r.provoke(d.socket)
			continue
		} else if open[d.socket] {
			err = r.namespace.Do(d.socket.Abort)
		}
		if err != nil {
			r.log.Warn("a connection has outlived its call, and will notice only when it sends", "error", err)
		} else {
			r.ended.Add(1)
		}
		delete(r.doomed, flow)
		r.tun.Unpin(flow.Dst.Addr())
	}
	if len(r.doomed) > 0 {
		return true
	}
	r.busy.Store(false)
	close(r.running)
	r.running = nil
	return false
}

// wait returns when no connection is being reset.
func (r *resetter) wait() {
	r.mu.Lock()
	running := r.running
	r.mu.Unlock()
	if running != nil {
		<-running
	}
}
