package carrier

import (
	"bufio"
	"context"
	"net"
	"sync/atomic"

	"github.com/trimplus/trimplus/internal/probe"
)

// Line is what a translator needs of a Conn.
type Line interface {
	Send(Datagram) bool
	Datagrams() <-chan Datagram
	Overflows() uint64
	Done() <-chan struct{}
}

// Conn is a device's end of a carrier. It is safe for concurrent use.
type Conn struct {
	ctx       context.Context
	end       context.CancelFunc
	out       outbox
	tunnel    chan Datagram
	overflows atomic.Uint64
	greeted   atomic.Bool
}

// Open makes a carrier of a new connection. The replies to path checks go to
// checked, which must not block, and all else to Datagrams.
func Open(conn net.Conn, checked func(Datagram)) *Conn {
	c := &Conn{out: make(outbox, queueLength), tunnel: make(chan Datagram, queueLength)}
	c.ctx, c.end = context.WithCancel(context.Background())
	context.AfterFunc(c.ctx, func() { conn.Close() })
	go func() {
		defer c.end()
		c.out.writeAll(conn, c.ctx.Done())
	}()
	go func() {
		defer c.end()
		in := bufio.NewReader(conn)
		if !readGreeting(conn, in) {
			return
		}
		c.greeted.Store(true)
		readAll(conn, in, func(d Datagram) {
			if _, isCheck := probe.ParseCheck(d.Payload); isCheck {
				checked(d)
				return
			}
			select {
			case c.tunnel <- d:
			default:
				c.overflows.Add(1)
			}
		})
	}()
	return c
}

// Send queues a copy of a datagram, and reports whether it could.
func (c *Conn) Send(d Datagram) bool { return c.ctx.Err() == nil && c.out.put(d) }

// Datagrams delivers the frames and probes that arrive.
func (c *Conn) Datagrams() <-chan Datagram { return c.tunnel }

// Overflows returns how many of those found no room since the last call.
func (c *Conn) Overflows() uint64 { return c.overflows.Swap(0) }

// Done is closed when the carrier has ended.
func (c *Conn) Done() <-chan struct{} { return c.ctx.Done() }

// Greeted reports whether the other end has shown itself to be a Relay.
func (c *Conn) Greeted() bool { return c.greeted.Load() }

// Close ends the carrier. A nil Conn is closed already.
func (c *Conn) Close() {
	if c != nil {
		c.end()
	}
}
