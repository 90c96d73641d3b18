package doctor

import (
	"context"
	"fmt"
	"time"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/ue/internal/mediapath"
	"github.com/trimplus/trimplus/ue/internal/reach"
)

// media proves the media path of a link on which a server has answered, as the agent does.
func (e *checkup) media(ctx context.Context, way reach.Way, prefix nat64.Prefix) {
	asking, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	res, err := reach.Options(asking, world.Real{}, e.file, way)
	if err != nil {
		e.Note(way.Link, exam.Warning, "try again; the link may be losing packets", "media is not proven, as %v has stopped answering: %v", way, err)
		return
	}
	home := mediapath.HomeIn(res)
	if !home.Known() {
		e.Note(way.Link, exam.Warning, "upgrade the server and its translators; behind an IMS core, only a call can tell",
			"media is not proven, as the server names no translator to check")
		return
	}
	path := mediapath.Find(ctx, mediapath.From(e.file, way, prefix), home)
	verdict, mend, detail := judge(path, way.Server.Transport)
	e.Note(way.Link, verdict, mend, "%s", detail)
}

// judge describes the path of a link whose signalling uses a transport.
func judge(p mediapath.Path, signalling sipstack.Transport) (verdict exam.Verdict, mend, detail string) {
	if !p.Works() {
		return exam.Problem, mediapath.Mend(p.Err), fmt.Sprintf("media cannot pass: %v", p.Err)
	}
	detail = fmt.Sprintf("media reaches the translator at %v in %v: carrier %s, path size %d bytes",
		p.Translator.Addr(), p.RTT.Round(100*time.Microsecond), p.Carrier, p.Size)
	switch {
	case p.Conn != nil && signalling == sipstack.UDP: // so it is not UDP as such that is blocked
		return exam.Problem, mediapath.MendAtServer + "; or else this network blocks that port",
			fmt.Sprintf("%s, but only through %v: UDP port %d does not answer, though SIP over UDP does", detail, p.Relay, p.Translator.Port())
	case p.Conn != nil:
		return exam.Warning, fmt.Sprintf("calls work, with more delay when packets are lost; have this network pass UDP port %d", p.Translator.Port()),
			fmt.Sprintf("%s, through %v, as UDP is blocked", detail, p.Relay)
	case p.Tunnel():
		detail += ", in a tunnel because of " + p.Obstacle()
	default:
		detail += "; pure translation also needs translator.ports, which a check cannot try"
	}
	return exam.OK, "", detail
}
