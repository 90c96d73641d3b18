package mediapath

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"time"

	"github.com/trimplus/trimplus/internal/probe"
)

const (
	// resend is the time after which a round that has had no answer is sent again.
	resend = 200 * time.Millisecond
	// answerLife is how long an answer may take.
	answerLife = 3 * time.Second
	// maxRounds ends a survey on a path that loses much.
	maxRounds = 24
	// filterTests are sent in each round, so that one loss is not taken for a firewall.
	filterTests = 3
	// blackHole is how many checks of a proven size must be lost, while small ones pass,
	// for the path to be surveyed anew (RFC 8899 4.3).
	blackHole = 5
	// replyQueue holds the replies of several rounds.
	replyQueue = 256
)

var (
	errSilent  = errors.New("no answer")
	errResized = errors.New("the path's size has changed")
)

// line exchanges checks with translators, over UDP or over one carrier.
type line struct {
	// send may lose a datagram, as the network may.
	send    func(to netip.AddrPort, data []byte)
	replies chan probe.Check
	// local is our address, which a carrier does not have.
	local   netip.Addr
	pending map[probe.ID]question
}

// question is a check that may yet be answered.
type question struct {
	to   netip.AddrPort
	size int
	sent time.Time
	// otherPort makes it a filter test, and last says that it ends a round.
	otherPort, last bool
}

// answer is a question with what its reply has shown.
type answer struct {
	question
	outer netip.Addr
}

func newLine(local netip.Addr) *line {
	return &line{local: local, replies: make(chan probe.Check, replyQueue), pending: map[probe.ID]question{}}
}

// receive takes a datagram from the network. It never blocks.
func (l *line) receive(data []byte) {
	if c, ok := probe.ParseCheck(data); ok && c.Reply {
		select {
		case l.replies <- c:
		default: // the round is sent again
		}
	}
}

func (l *line) ask(q question) {
	const ipv4, ipv6, udp = 20, 40, 8
	c := probe.Check{ID: probe.NewID(), Size: q.size - ipv6 - udp, OtherPort: q.otherPort}
	if q.to.Addr().Is4() {
		c.Size = q.size - ipv4 - udp
	}
	q.sent = time.Now()
	maps.DeleteFunc(l.pending, func(_ probe.ID, old question) bool { return q.sent.Sub(old.sent) > answerLife })
	l.pending[c.ID] = q
	l.send(q.to, c.Bytes())
}

// round hands over answers until one ends a round, which it reports, or until it is
// time to send again. Only the random ID tells a true reply, whatever its source.
func (l *line) round(ctx context.Context, wait time.Duration, each func(answer)) (over bool) {
	timer := time.NewTimer(wait)
	defer timer.Stop()
	for {
		select {
		case c := <-l.replies:
			if q, ok := l.pending[c.ID]; ok {
				delete(l.pending, c.ID)
				if each(answer{q, c.Mapped.Addr()}); q.last {
					return true
				}
			}
		case <-timer.C:
			return false
		case <-ctx.Done():
			return false
		}
	}
}

// note takes in what any answer shows of a path.
func (l *line) note(p *Path, a answer) {
	p.Translator, p.RTT, p.Checked = a.to, time.Since(a.sent), time.Now()
	p.Outer, p.NAT = a.outer, l.local.IsValid() && a.outer != l.local
}

// survey fills in a path to the first of some translators that answers. It gives up
// after a silence of patience. early, if not nil, gets the path as soon as it is sure
// that a tunnel is needed, since that can start at any size.
func (l *line) survey(ctx context.Context, p Path, translators []netip.AddrPort, patience time.Duration, early func(Path)) (Path, error) {
	var search sizeSearch
	heard := time.Now()
	p.Filtered = l.local.IsValid()
	for rounds := 0; !search.done() && rounds < maxRounds && time.Since(heard) < patience && ctx.Err() == nil; rounds++ {
		sizes := search.next()
		for _, to := range translators {
			for i := 0; i < filterTests && p.Filtered && !p.NAT; i++ {
				l.ask(question{to: to, otherPort: true})
			}
			for _, size := range sizes {
				l.ask(question{to: to, size: size})
			}
			l.ask(question{to: to, size: leastSize, last: true})
		}
		over := l.round(ctx, min(max(resend, 2*p.RTT), patience-time.Since(heard)), func(a answer) {
			if len(translators) == 1 && a.to != translators[0] {
				return
			}
			translators, heard = []netip.AddrPort{a.to}, time.Now()
			l.note(&p, a)
			search.passed(a.size)
			p.Size, p.Filtered = search.proven, p.Filtered && !a.otherPort
		})
		if !over {
			continue
		}
		if search.roundOver(); early != nil && !p.Open() && p.Size >= BaseSize && !search.done() {
			soFar := p
			soFar.Searching = true
			early(soFar)
		}
	}
	if !p.Works() {
		return Path{}, errSilent
	}
	return p, nil
}

// confirm checks that a path still carries its size, and with wider that it carries no more.
func (l *line) confirm(ctx context.Context, p Path, patience time.Duration, wider bool) (Path, error) {
	clear(l.pending) // only a new answer will do
	largest := 0
	for heard, misses := time.Now(), 0; time.Since(heard) < patience && ctx.Err() == nil; {
		if wider && p.Size < FullSize {
			l.ask(question{to: p.Translator, size: p.Size + sizeStep})
		}
		l.ask(question{to: p.Translator, size: p.Size})
		l.ask(question{to: p.Translator, last: true})
		if l.round(ctx, resend, func(a answer) { l.note(&p, a); heard, largest = time.Now(), max(largest, a.size) }) {
			misses++
		}
		if largest == p.Size {
			return p, nil
		} else if largest > p.Size || misses == blackHole {
			return p, errResized
		}
	}
	return p, errSilent
}
