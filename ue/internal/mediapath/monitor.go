package mediapath

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// While packets flow, and for busyTime after, a path is checked every busyInterval.
	busyTime     = time.Minute
	busyInterval = 2 * time.Second
	// idleInterval is for a UDP path at rest, which is checked again before any call.
	idleInterval = time.Minute
	// retryInterval is for a path at rest that has failed, or that has a connection to keep
	// open through a NAT.
	retryInterval = 10 * time.Second
	// silenceLimit is how long, with some round trips, a proven path may leave checks unanswered.
	silenceLimit = 600 * time.Millisecond
	// stalledLimit takes its place on a connection whose packets have just stopped arriving,
	// which has been silent for a while already. It allows one retransmission.
	stalledLimit = 250 * time.Millisecond
	// raiseEvery is after how many checks a narrow path is tried for more.
	raiseEvery = 10
)

// Monitor keeps proving the path from one access. It is safe for concurrent use.
//
//	       found                     silent, resized, or UDP is back
//	find ─────────► confirm, again and again ───────────────────────► find
//	  └── failed ──► wait ──► find
type Monitor struct {
	report func(Path)
	wake   chan struct{}
	stop   context.CancelFunc
	done   chan struct{}

	mu   sync.Mutex
	home Home
	// used is when packets last passed either way, and heard when they last arrived.
	used, heard time.Time
	arriving    bool
}

// Watch starts to check a path. report gets each result, and must not block. A path's
// Conn is the Monitor's, which closes it once it has reported another.
func Watch(a Access, home Home, report func(Path)) *Monitor {
	ctx, stop := context.WithCancel(context.Background())
	m := &Monitor{wake: make(chan struct{}, 1), stop: stop, done: make(chan struct{}), home: home}
	m.report = func(p Path) {
		if ctx.Err() == nil {
			report(p)
		}
	}
	go m.run(ctx, a)
	return m
}

// Close ends the checks and the carrier. It returns a channel that is closed when they have.
func (m *Monitor) Close() <-chan struct{} {
	m.stop()
	return m.done
}

// Check asks for a result at once.
func (m *Monitor) Check() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// SetHome follows a change in the server's translators or listeners.
func (m *Monitor) SetHome(home Home) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.home = home
}

// Traffic says whether packets of a call have been sent, and have arrived, since it was last
// called. The path is checked when they begin, and when they stop arriving.
func (m *Monitor) Traffic(sent, arrived bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if (sent || arrived) && time.Since(m.used) > busyTime || m.arriving && !arrived {
		m.Check()
	}
	if m.arriving = arrived; sent || arrived {
		m.used = time.Now()
	}
	if arrived {
		m.heard = m.used
	}
}

func (m *Monitor) state() (home Home, used, heard time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.home, m.used, m.heard
}

func (m *Monitor) run(ctx context.Context, a Access) {
	defer close(m.done)
	f, err := newFinder(a)
	for ; err != nil; f, err = newFinder(a) {
		failed := Path{Checked: time.Now(), Err: err}
		if m.report(failed); !m.pause(ctx, failed) {
			return
		}
	}
	defer f.socket.Close()
	var p Path
	defer func() { p.Conn.Close() }()
	for udpIsBack := false; ctx.Err() == nil; {
		// A path that is in use keeps its size until the search has found the new one.
		early := m.report
		if p.Works() {
			early = nil
		}
		home, _, _ := m.state()
		last := p
		if last.Conn != nil && !udpIsBack {
			p = f.reconnect(ctx, home)
		} else {
			p = f.find(ctx, home, early)
		}
		m.report(p)
		if last.Conn.Close(); p.Works() {
			udpIsBack = m.keep(ctx, f, p)
		} else {
			m.pause(ctx, p)
		}
	}
}

// keep confirms a path for as long as it holds, and no better one is to be had.
func (m *Monitor) keep(ctx context.Context, f *finder, p Path) (udpIsBack bool) {
	l := f.udp
	if p.Conn != nil {
		l = f.carried
	}
	for checks := 1; m.pause(ctx, p); checks++ {
		began := time.Now()
		confirmed, err := l.confirm(ctx, p, m.patience(p), checks%raiseEvery == 0)
		home, _, heard := m.state()
		switch {
		case err == nil:
			p = confirmed
		case errors.Is(err, errSilent) && heard.Sub(began) > silenceLimit:
			p.Checked = time.Now() // the call's own packets arrive, and fill a queue on the way
		default:
			return false
		}
		if m.report(p); p.Conn != nil {
			if _, err := f.overUDP(ctx, home, lastChance+2*p.RTT, nil); err == nil {
				return true
			}
		}
	}
	return false
}

// patience returns how long a check of a proven path may go unanswered.
func (m *Monitor) patience(p Path) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p.Conn != nil && !m.arriving && time.Since(m.heard) < busyInterval {
		return stalledLimit + 3*p.RTT
	}
	return silenceLimit + 3*p.RTT
}

// pause waits until a path is due for a check, and reports whether it is still there to check.
func (m *Monitor) pause(ctx context.Context, p Path) bool {
	interval := idleInterval
	if _, used, _ := m.state(); time.Since(used) < busyTime {
		interval = busyInterval
	} else if p.Conn != nil || !p.Works() {
		interval = retryInterval
	}
	var ended <-chan struct{}
	if p.Conn != nil {
		ended = p.Conn.Done()
	}
	timer := time.NewTimer(interval)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-m.wake:
	case <-ended:
		return false
	case <-ctx.Done():
		return false
	}
	return true
}
