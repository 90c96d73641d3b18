// Package mgcp lends a translator to an outside call agent, as a media gateway
// of packet relay endpoints (RFC 3435, whose clauses the comments cite). An
// endpoint joins two connections, of either IP version, by one binding.
package mgcp

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/trimplus/trimplus/as/internal/advertise"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/translator"
)

// ixTimeout bounds the work on one command.
const ixTimeout = 2 * time.Second

// Config sets up a Gateway.
type Config struct {
	Listen netip.AddrPort
	// Link, if set, is the only interface that is listened on.
	Link string
	// Agents are the only sources that are heard.
	Agents []netip.Prefix
	// Notify, if set, is the agent that is told when the gateway starts and stops.
	Notify netip.AddrPort
	// The endpoints are named from trgw/1@Domain to trgw/Endpoints@Domain.
	Domain    string
	Endpoints int
	// Pool holds the translator's addresses, and OnHost knows those of its machine.
	Pool   []netip.Prefix
	OnHost func(netip.Addr) bool
	// Advertised is nil unless the pool is behind a NAT.
	Advertised *advertise.Map

	Translator translator.Ix
	World      world.World
	Log        *slog.Logger
}

// Status describes a Gateway.
type Status struct {
	// Endpoints counts those that have a connection.
	Endpoints int    `json:"endpoints"`
	Commands  uint64 `json:"commands"`
	// Unlisted and Unreadable count the messages that were dropped.
	Unlisted   uint64 `json:"unlisted"`
	Unreadable uint64 `json:"unreadable"`
}

// Gateway executes commands one at a time, in the order in which they come.
type Gateway struct {
	Config
	conn    world.UDPConn
	done    chan struct{}
	workers sync.WaitGroup

	mu        sync.Mutex
	endpoints map[int]*endpoint // those that have a connection
	lastFree  int
	history   history
	restart   restart
	status    Status
	// generation is of all endpoints, whose sessions come back under the same
	// names. It starts from the clock, to be above those of an earlier process.
	generation uint64
}

// Open starts a Gateway.
func Open(c Config) (*Gateway, error) {
	conn, err := c.World.ListenUDP(c.Listen, c.Link)
	if err != nil {
		return nil, err
	}
	g := &Gateway{Config: c, conn: conn, done: make(chan struct{}), endpoints: map[int]*endpoint{}}
	g.generation = uint64(time.Now().UnixNano())
	g.restart = restart{agent: c.Notify, transaction: rand.N[uint32](maxTransaction), answers: make(chan *message, 1)}
	g.workers.Go(g.serve)
	if c.Notify.IsValid() {
		g.workers.Go(g.announce)
	}
	return g, nil
}

// Status reports on the gateway.
func (g *Gateway) Status() Status {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.status.Endpoints = len(g.endpoints)
	return g.status
}

// Close tells the agent that all connections are lost, and frees them.
func (g *Gateway) Close() error {
	close(g.done)
	if g.Notify.IsValid() {
		g.send(g.nextRestart("forced"))
	}
	err := g.conn.Close()
	g.workers.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), ixTimeout)
	defer cancel()
	for _, e := range g.endpoints {
		err = errors.Join(err, g.Translator.Release(ctx, e.session(), g.generation))
	}
	return err
}

func (g *Gateway) serve() {
	buf := make([]byte, 1<<16)
	for {
		n, from, err := g.conn.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			g.receive(buf[:n], world.Plain(from))
		}
	}
}

func (g *Gateway) send(datagram []byte, to netip.AddrPort) {
	if _, err := g.conn.WriteToUDPAddrPort(datagram, to); err != nil {
		g.Log.Debug("MGCP message not sent", "to", to, "error", err)
	}
}

func (g *Gateway) listed(a netip.Addr) bool { return holds(g.Agents, a) }

func holds(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

func (g *Gateway) receive(datagram []byte, from netip.AddrPort) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.listed(from.Addr()) {
		if g.status.Unlisted++; g.status.Unlisted == 1 {
			g.Log.Warn("MGCP from an address that mgcp.agents does not list; further ones are only counted", "from", from)
		}
		return
	}
	messages, unreadable := parse(datagram)
	g.status.Unreadable += uint64(unreadable)
	for _, m := range messages {
		if c, isResponse := m.code(); isResponse {
			g.restart.hear(m, c)
		} else if response := g.transact(m, from.Addr(), time.Now()); response != nil {
			g.send(response, from)
		}
	}
}

// transact returns the response to a command, which it executes at most once.
func (g *Gateway) transact(m *message, agent netip.Addr, now time.Time) []byte {
	t := transaction{agent, m.transaction}
	g.history.expire(now)
	if response, repeated := g.history.responses[t]; repeated {
		return response
	}
	if g.history.acknowledge(agent, m.params["K"]); g.history.full() {
		return refuse(overloaded, "Too many transactions").bytes(t.id)
	}
	ctx, cancel := context.WithTimeout(context.Background(), ixTimeout)
	defer cancel()
	r := g.execute(ctx, m)
	g.status.Commands++
	g.Log.Debug("MGCP", "agent", agent, "verb", m.verb, "endpoint", m.endpoint, "code", r.code, "text", r.text)
	response := r.bytes(t.id)
	g.history.record(t, response, now)
	return response
}
