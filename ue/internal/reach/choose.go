package reach

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/dialog"
	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/stagger"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// HeadStart is how long the best way of a new link is tried alone (RFC 8305 5).
const HeadStart = 250 * time.Millisecond

// FirstContact is the pace of a race on a link where nothing has answered yet. Its
// delay is the least that RFC 8305 5 recommends, so that four ways take under a second.
var FirstContact = stagger.Pace{Delay: 100 * time.Millisecond, Grace: HeadStart}

// Choose races a link's ways as the agent does when it arrives there, and returns
// the winner and how long its answer took. The error is that of the best way.
func Choose(ctx context.Context, w world.World, file *settings.File, ways []Way) (Way, time.Duration, error) {
	i, took, err := stagger.Race(ctx, len(ways), FirstContact, func(ctx context.Context, i int) (time.Duration, error) {
		start := time.Now()
		err := Ping(ctx, w, file, ways[i])
		return time.Since(start), err
	})
	if err != nil {
		return Way{}, 0, err
	}
	return ways[i], took, nil
}

// Ping is Ask from a socket of its own.
func Ping(ctx context.Context, w world.World, file *settings.File, way Way) error {
	_, err := Options(ctx, w, file, way)
	return err
}

// Options is Ping that returns the response, in which a server says where to check a media path.
func Options(ctx context.Context, w world.World, file *settings.File, way Way) (*sip.Response, error) {
	stack := sipstack.New(sipstack.Options{
		World: w, Log: slog.New(slog.DiscardHandler), MaxConnections: 1, TLS: file.TLS(),
		Handle: func(in *sipstack.Incoming) { in.Refuse(sip.StatusForbidden) },
	})
	defer stack.Close()
	// A connection, too, takes its address and its link from this listener.
	local, err := stack.Listen(sipstack.Endpoint{Transport: sipstack.UDP, Addr: netip.AddrPortFrom(way.Source, 0)}, way.Link)
	if err != nil {
		return nil, err
	}
	identity, _ := header.ParseURI(file.Identity) // the file has been validated
	return options(ctx, stack, way, way.Flow(local.Addr, identity.Host))
}

// Ask sends OPTIONS by a way, and succeeds on any SIP response but 503. That a
// connection opens proves nothing: a captive portal accepts them all.
func Ask(ctx context.Context, stack *sipstack.Stack, way Way, flow sipstack.Flow) error {
	_, err := options(ctx, stack, way, flow)
	return err
}

func options(ctx context.Context, stack *sipstack.Stack, way Way, flow sipstack.Flow) (*sip.Response, error) {
	uri := "sip:" + way.Server.Addr.String()
	d := dialog.Start(header.Address{URI: "sip:anonymous@anonymous.invalid"}, header.Address{URI: uri}, uri, nil, flow)
	responses := make(chan *sip.Response, 1)
	req := d.Request(sip.OPTIONS)
	header.Add(req, "Supported", probe.PathTag)
	out := stack.Request(req, flow, func(res *sip.Response) {
		select {
		case responses <- res:
		default:
		}
	})
	defer out.Abandon()
	select {
	case res := <-responses:
		if sipstack.Unanswered(res) || res.StatusCode == sip.StatusServiceUnavailable {
			return nil, sipstack.RefusalOf(res)
		}
		return res, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
