package remote

import (
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"iter"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/translator/internal/ixv1"
)

const (
	// deadLink gives up a connection whose data goes unacknowledged, so that a host
	// which has come back is not left waiting for TCP's ever rarer retransmissions.
	deadLink = 3 * time.Second
	redial   = 200 * time.Millisecond
	// window is large enough for any burst, and being fixed it spares the pings
	// with which gRPC would measure the link.
	window = 1 << 20
)

// Client reaches a Server. It connects when it is first used, and again whenever
// it must. It is safe for concurrent use.
type Client struct {
	conn *grpc.ClientConn
	ix   ixv1.IxClient

	answersChecks atomic.Bool
}

// Dial returns a Client. Without an identity it speaks in the clear, which a
// translator allows only on its own machine.
func Dial(to Address, id *Identity) (*Client, error) {
	if id == nil {
		return dial(to, nil)
	}
	return dial(to, id.client(to.host()))
}

func dial(to Address, secure *tls.Config) (*Client, error) {
	transport := insecure.NewCredentials()
	if secure != nil {
		transport = credentials.NewTLS(secure)
	}
	conn, err := grpc.NewClient("passthrough:///"+to.host(),
		grpc.WithTransportCredentials(transport),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, to.network, to.address)
		}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{BaseDelay: redial / 4, Multiplier: 2, Jitter: 0.2, MaxDelay: redial}, MinConnectTimeout: deadLink,
		}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: deadLink}),
		grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(window), grpc.WithDisableRetry(),
	)
	if err != nil {
		return nil, err
	}
	return &Client{conn: conn, ix: ixv1.NewIxClient(conn)}, nil
}

// Close ends the connection, and frees no session.
func (c *Client) Close() error { return c.conn.Close() }

// Apply is that of translator.Ix, with an intent.
func (c *Client) Apply(ctx context.Context, s translator.Session, intent Intent) (translator.Session, error) {
	granted, err := c.ix.Apply(ctx, &ixv1.ApplyRequest{Session: encodeSession(s), Intent: ixv1.ApplyRequest_Intent(intent)})
	if err != nil {
		return translator.Session{}, decodeError(err)
	}
	return decodeSession(granted)
}

// Release is that of translator.Ix.
func (c *Client) Release(ctx context.Context, id string, generation uint64) error {
	_, err := c.ix.Release(ctx, &ixv1.Version{Id: id, Generation: generation})
	return decodeError(err)
}

// Renew keeps sessions from becoming orphans. It returns those that are not
// there, or only in an earlier generation.
func (c *Client) Renew(ctx context.Context, sessions []Version) (missing []string, _ error) {
	req := &ixv1.RenewRequest{Sessions: make([]*ixv1.Version, len(sessions))}
	for i, v := range sessions {
		req.Sessions[i] = &ixv1.Version{Id: v.ID, Generation: v.Generation}
	}
	reply, err := c.ix.Renew(ctx, req)
	return reply.GetMissing(), decodeError(err)
}

// Drained is that of translator.Ix.
func (c *Client) Drained(ctx context.Context, id string) error {
	_, err := c.ix.Drained(ctx, &ixv1.SessionName{Id: id})
	return decodeError(err)
}

// Counters is that of translator.Ix.
func (c *Client) Counters(ctx context.Context, id string) ([]translator.Counters, error) {
	reply, err := c.ix.Counters(ctx, &ixv1.SessionName{Id: id})
	return decodeCounters(reply), decodeError(err)
}

// Probe is that of translator.Gateway.
func (c *Client) Probe(ctx context.Context, from netip.Addr, to netip.AddrPort, key string) error {
	_, err := c.ix.Probe(ctx, &ixv1.ProbeRequest{
		From: encodeAddr(from), To: encodeSocket(to), Key: []byte(key), Claim: encodeAddr(probe.Claim(ctx, netip.Addr{})),
	})
	return decodeError(err)
}

// Health is a heartbeat.
func (c *Client) Health(ctx context.Context) (Health, error) {
	reply, err := c.ix.Health(ctx, empty)
	if err != nil {
		return Health{}, decodeError(err)
	}
	c.answersChecks.Store(reply.GetAnswersChecks())
	return decodeHealth(reply)
}

// AnswersChecks reports whether the translator, at its last heartbeat, was of a release
// that answers the path checks of agents.
func (c *Client) AnswersChecks() bool { return c.answersChecks.Load() }

// Status is that of translator.Ix.
func (c *Client) Status(ctx context.Context) (translator.Status, error) {
	reply, err := c.ix.Status(ctx, empty)
	return decodeStatus(reply), decodeError(err)
}

// Drain starts or ends the refusal of new sessions. Each server sees it with its
// next heartbeat, and moves its calls away.
func (c *Client) Drain(ctx context.Context, on bool) error {
	_, err := c.ix.Drain(ctx, &ixv1.DrainRequest{Draining: on})
	return decodeError(err)
}

// Capture is that of translator.Gateway. The packets also end with the connection.
func (c *Client) Capture(ctx context.Context, id string) (iter.Seq[translator.Captured], error) {
	stream, err := c.ix.Capture(ctx, &ixv1.SessionName{Id: id})
	if err != nil {
		return nil, decodeError(err)
	}
	if header, _ := stream.Header(); header == nil { // a refusal comes without one
		_, err = stream.Recv()
		return nil, decodeError(cmp.Or(err, io.EOF))
	}
	return func(yield func(translator.Captured) bool) {
		for {
			p, err := stream.Recv()
			if err != nil || !yield(translator.Captured{Time: time.Unix(0, p.GetUnixNs()), Sent: p.GetSent(), Data: p.GetData(), Missed: p.GetMissed()}) {
				return
			}
		}
	}, nil
}
