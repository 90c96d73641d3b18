package translator

import (
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/probe"
	"github.com/trimplus/trimplus/translator/internal/packet"
)

const (
	// poll is the time between probes while packets are unreported, and before an
	// unanswered probe is first repeated.
	poll = 100 * time.Millisecond
	// slowestRetry bounds the pause while the way to use is not proven.
	slowestRetry = time.Second
	// keepAlive is within the 20 s after which some NATs forget (RFC 8445 clause 11).
	keepAlive = 15 * time.Second
	// maxQuestions covers a round trip of 3 s.
	maxQuestions = 32
	// smallestMTU is the least that a probe is believed.
	smallestMTU = 576
)

// question is a probe that may yet be answered.
type question struct {
	id     probe.ID
	way    *way // nil if it only asks what has arrived
	course course
	move   uint32
	sent   probe.Mark // the last before it
}

// hurry has a way probed at once.
func (w *way) hurry() { w.due, w.pause, w.resting = longAgo, poll, false }

// probes reports whether a way is to be proven. A held end is leaving its own.
func (tn *tunnel) probes(i int) bool {
	return tn.onDevice && tn.Roam && tn.PeerKey != "" && tn.ways[i].out != nil && (i > 0 || !tn.end.Hold)
}

// arm sets the timer for the next probe, if there is to be one.
func (tn *tunnel) arm() {
	now := instant(time.Since(tn.epoch))
	tn.polling = tn.pending() && !tn.end.holds()
	if tn.polling && tn.pollDue == 0 {
		tn.pollDue = now + instant(poll)
	} else if !tn.polling {
		tn.pollDue = 0
	}
	due, set := tn.pollDue, tn.polling
	for i, w := range tn.ways {
		if tn.probes(i) && (!set || w.due < due) {
			due, set = w.due, true
		}
	}
	if set {
		tn.timer.Reset(time.Duration(due - now))
	}
}

// tick sends the probes that are due.
func (t *table) tick(tn *tunnel) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if tn.end.tunnel != tn {
		return
	}
	type letter struct {
		course
		probe.Message
	}
	var letters []letter
	now := t.instant(time.Now())
	ask := func(c course, q question) {
		m := probe.Message{ID: probe.NewID(), Mapped: c.src, Received: tn.ledger.Highest()}
		if m.To, m.From, m.Move, m.MTU = tn.peerID, tn.id, q.move, uint16(min(c.mtu, ethernetMTU)); q.way != nil {
			m.Mapped = q.way.mapped
		}
		q.id, q.course, letters = m.ID, c, append(letters, letter{c, m})
		tn.asked = append(tn.asked[max(0, len(tn.asked)-maxQuestions+1):], q)
	}
	t.queueing.Lock()
	for i, w := range tn.ways {
		if !tn.probes(i) || w.due > now {
			continue
		}
		if w.resting && !tn.inDoubt(now) {
			w.due = now + instant(claimLook)
			continue
		}
		q, limit := question{way: w}, keepAlive
		if i == 0 {
			q.move, limit = tn.move, slowestRetry
		}
		ask(w.course, q)
		w.resting = false
		w.pause = min(max(w.pause, poll), limit)
		w.due, w.pause = now+instant(w.pause), 2*w.pause
	}
	if tn.polling && tn.pollDue <= now {
		if tn.pollDue = 0; tn.via.out != nil {
			ask(tn.via, question{sent: tn.sent})
		}
		// A NAT that has given us another port shows as silence.
		if len(tn.ways) > 0 && tn.unanswered() >= int(slowestRetry/poll)/2 {
			tn.ways[0].due, tn.ways[0].resting = min(tn.ways[0].due, now+instant(poll)), false
		}
	}
	tn.arm()
	t.queueing.Unlock()
	for _, l := range letters {
		t.post(l.course, l.Message, tn.keyOf(true))
	}
}

// unanswered counts the questions in a row that only ask what has arrived.
func (tn *tunnel) unanswered() (n int) {
	for n < len(tn.asked) && tn.asked[len(tn.asked)-1-n].way == nil {
		n++
	}
	return n
}

func (t *table) post(c course, m probe.Message, key probe.Key) {
	data, err := m.Seal(key)
	if err != nil {
		t.drop(nil, packet.SendFailed)
		return
	}
	t.transmit(c.out, []packet.Packet{packet.Datagram(c.src, c.dst, data)})
}

// probed takes a datagram if it is a probe or a reply with a tunnel's key.
func (f *forwarder) probed(outer packet.Tuple, data []byte) (taken bool) {
	var tn *tunnel
	m, ok := probe.Open(data, func(to uint64, reply bool) probe.Key {
		tn = f.tunnelAt(to, outer.Dst)
		return tn.keyOf(reply)
	})
	switch {
	case !ok && tn != nil:
		f.drop(nil, packet.BadProbe)
	case !ok:
		return false
	case m.Reply:
		f.answered(tn, m)
	default:
		f.answer(tn, m, outer)
	}
	return true
}

// change runs under the write lock, and then brings the end in line with its tunnel.
func (f *forwarder) change(tn *tunnel, edit func()) {
	f.exclusively(func() {
		if e := tn.end; e.tunnel == tn {
			edit()
			f.steer(tn, f.now)
			f.settleHold(e)
			f.refresh(e.binding)
		}
	})
}

// answer replies to a probe, and follows it if it may. The probe signs its own
// source, so a copy from another address only learns where it came from, and it
// is numbered, so a late copy undoes nothing.
func (f *forwarder) answer(tn *tunnel, m probe.Message, outer packet.Tuple) {
	back := course{src: outer.Dst, dst: outer.Src, out: tn.end.out, mtu: max(int(m.MTU), smallestMTU)}
	if i := slices.IndexFunc(tn.ways, func(w *way) bool { return w.src == outer.Dst }); i >= 0 && tn.onDevice {
		back.out = tn.ways[i].out
	}
	if back.out == nil {
		return
	}
	reply := probe.Message{Reply: true, ID: m.ID, Mapped: outer.Src, Fields: probe.Fields{To: m.From, From: tn.id}}
	report := func() {
		tn.reported(m.Received)
		if reply.Received = tn.ledger.Highest(); tn.claimed.dst == outer.Src && m.Move == tn.move {
			reply.SetInUse()
		}
	}
	moves := func() bool {
		return !tn.onDevice && len(tn.ways) > 0 && m.Move > tn.move && m.Mapped == outer.Src && (tn.Roam || outer.Src.Addr() == tn.named().Addr())
	}
	resizes := func() bool { return m.Move == tn.move && tn.claimed.dst == outer.Src && tn.claimed.mtu != back.mtu }
	if !moves() && !resizes() {
		f.amongQueues(report)
		f.post(back, reply, tn.keyOf(false))
		return
	}
	f.change(tn, func() {
		if moves() {
			if tn.via.dst != back.dst {
				f.note(packet.ProbeFollowed)
				tn.heard.Store(int64(f.instant(f.now) - outage))
			}
			// Even by the same course, the party may have been away.
			tn.move, tn.claimed, tn.freed = m.Move, back, tn.Roam && tn.end.Hold
			tn.reported(m.Received)
			f.rewind(tn)
			f.record(tn.end.binding)
		} else if resizes() {
			tn.claimed.mtu = back.mtu
		}
		report()
		f.post(back, reply, tn.keyOf(false))
	})
}

// settle takes out the question that a reply answers.
func (t *table) settle(tn *tunnel, m probe.Message) (q question, found bool) {
	t.queueing.Lock()
	defer t.queueing.Unlock()
	i := slices.IndexFunc(tn.asked, func(q question) bool { return q.id == m.ID })
	if i < 0 {
		return q, false
	}
	q = tn.asked[i]
	unsettled := slices.DeleteFunc(tn.asked[:i], func(earlier question) bool { return earlier.way == q.way })
	tn.asked = append(unsettled, tn.asked[i+1:]...)
	tn.reported(m.Received)
	return q, true
}

// answered takes the reply to a probe of ours.
func (f *forwarder) answered(tn *tunnel, m probe.Message) {
	q, found := f.settle(tn, m)
	switch w := q.way; {
	case !found:
	case w == nil && tn.rebound(q, m):
		f.change(tn, func() {
			if tn.rebound(q, m) {
				tn.proven(tn.ways[0], tn.move, m, f.instant(f.now))
				f.announce(tn)
			}
		})
	case w == nil && q.sent.Origin != 0 && !covered(m.Received, q.sent):
		f.change(tn, func() { f.rewind(tn) })
	case w != nil:
		f.change(tn, func() {
			if tn.proven(w, q.move, m, f.instant(f.now)); len(tn.ways) > 0 && w == tn.ways[0] && q.move != 0 {
				f.announce(tn)
			}
		})
	}
}

// rebound reports whether a reply shows that a NAT has given the way in use another
// outer address or port.
func (tn *tunnel) rebound(q question, m probe.Message) bool {
	return tn.onDevice && tn.Roam && len(tn.ways) > 0 && tn.ways[0].inUse && tn.ways[0].joins(q.course) && tn.ways[0].mapped != m.Mapped
}

// proven records what the reply to a probe says of a Device's way.
func (tn *tunnel) proven(w *way, move uint32, m probe.Message, now instant) {
	remapped := w.mapped != m.Mapped
	switch first := len(tn.ways) > 0 && w == tn.ways[0]; {
	case first && move != tn.move: // a later probe will tell, if it names the right address
		if w.mapped = m.Mapped; remapped {
			w.hurry()
		}
	case !first || m.InUse():
		w.mapped, w.inUse, w.due, w.pause = m.Mapped, first, now+instant(keepAlive), poll
		if first {
			tn.claiming, tn.vigil.confirmed = nil, now
		}
		if w.resting = first && tn.Wrap; w.resting {
			w.due = now + instant(claimLook)
		}
	default:
		w.mapped, w.inUse, w.resting = m.Mapped, false, false
		if tn.move++; remapped {
			w.hurry()
		} else {
			w.due = min(w.due, now+instant(slowestRetry))
		}
	}
}
