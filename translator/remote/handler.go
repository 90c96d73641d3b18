package remote

import (
	"context"
	"fmt"

	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator/internal/ixv1"
)

// handler puts a service on the wire.
type handler struct {
	ixv1.UnimplementedIxServer
	service *service
}

var empty = &ixv1.Empty{}

func (h handler) Apply(ctx context.Context, req *ixv1.ApplyRequest) (*ixv1.Session, error) {
	s, err := decodeSession(req.GetSession())
	if _, known := ixv1.ApplyRequest_Intent_name[int32(req.GetIntent())]; !known {
		err = fmt.Errorf("unknown intent %d", req.GetIntent())
	}
	if err == nil {
		s, err = h.service.Apply(ctx, s, Intent(req.GetIntent()))
	}
	return encodeSession(s), encodeError(ctx, err)
}

func (h handler) Release(ctx context.Context, req *ixv1.Version) (*ixv1.Empty, error) {
	return empty, encodeError(ctx, h.service.Release(ctx, req.GetId(), req.GetGeneration()))
}

func (h handler) Renew(ctx context.Context, req *ixv1.RenewRequest) (*ixv1.RenewReply, error) {
	sessions := make([]Version, len(req.GetSessions()))
	for i, v := range req.GetSessions() {
		sessions[i] = Version{v.GetId(), v.GetGeneration()}
	}
	missing, err := h.service.Renew(ctx, sessions)
	return &ixv1.RenewReply{Missing: missing}, encodeError(ctx, err)
}

func (h handler) Drained(ctx context.Context, req *ixv1.SessionName) (*ixv1.Empty, error) {
	return empty, encodeError(ctx, h.service.Drained(ctx, req.GetId()))
}

func (h handler) Counters(ctx context.Context, req *ixv1.SessionName) (*ixv1.CountersReply, error) {
	counters, err := h.service.Counters(ctx, req.GetId())
	return encodeCounters(counters), encodeError(ctx, err)
}

func (h handler) Probe(ctx context.Context, req *ixv1.ProbeRequest) (*ixv1.Empty, error) {
	var d decoder
	if from, to, claim := d.addr(req.GetFrom()), d.socket(req.GetTo()), d.addr(req.GetClaim()); d.err == nil {
		d.err = h.service.Probe(probe.WithClaim(ctx, claim), from, to, string(req.GetKey()))
	}
	return empty, encodeError(ctx, d.err)
}

func (h handler) Health(ctx context.Context, _ *ixv1.Empty) (*ixv1.HealthReply, error) {
	health, err := h.service.Health(ctx)
	reply := encodeHealth(health)
	reply.AnswersChecks = true
	return reply, encodeError(ctx, err)
}

func (h handler) Status(ctx context.Context, _ *ixv1.Empty) (*ixv1.StatusReply, error) {
	status, err := h.service.Status(ctx)
	return encodeStatus(status), encodeError(ctx, err)
}

func (h handler) Drain(ctx context.Context, req *ixv1.DrainRequest) (*ixv1.Empty, error) {
	return empty, encodeError(ctx, h.service.Drain(ctx, req.GetDraining()))
}

func (h handler) Capture(req *ixv1.SessionName, stream ixv1.Ix_CaptureServer) error {
	packets, err := h.service.Capture(stream.Context(), req.GetId())
	if err != nil {
		return encodeError(stream.Context(), err)
	}
	if err := stream.SendHeader(nil); err != nil {
		return err
	}
	for p := range packets {
		if err := stream.Send(&ixv1.Packet{UnixNs: p.Time.UnixNano(), Sent: p.Sent, Data: p.Data, Missed: p.Missed}); err != nil {
			return err
		}
	}
	return nil
}
