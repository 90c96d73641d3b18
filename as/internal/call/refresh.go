package call

import (
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sipstack"
)

// sessionTimer follows the session timer that the parties agreed (RFC 4028).
// Their refreshes pass end to end. But an offer that we make or answer restarts
// the timer on one leg only, and without the field would switch it off there.
type sessionTimer struct {
	interval  time.Duration // 0 if there is none
	refresher Side
	// restarted says that the two legs' timers are out of step.
	restarted bool
	// timer runs until due, when standIn next looks.
	timer *loop.Timer
	due   time.Time
}

// refreshed takes the 2xx to a party's INVITE or UPDATE.
func (c *Call) refreshed(by *party, res *sip.Response) {
	t := &c.refresh
	t.timer.Stop()
	value, params := header.Cut(header.Get(res, "Session-Expires"))
	seconds, _ := strconv.ParseUint(value, 10, 32) // 0 if absent
	*t = sessionTimer{interval: time.Duration(seconds) * time.Second, refresher: by.side}
	if strings.EqualFold(params.Get("refresher"), "uas") {
		t.refresher = 1 - by.side
	}
	if c.anchor != nil && t.interval > 0 {
		c.standIn()
	}
}

// standIn refreshes the waiting party if the refresher is late because we
// restarted her timer, or because she is offline. She would refresh at half the interval.
func (c *Call) standIn() {
	t := &c.refresh
	if t.due.IsZero() { // or else it is the last owner's
		t.due = time.Now().Add(t.interval * 6 / 10)
	}
	t.timer = c.loop.After(time.Until(t.due), func() {
		if c.state == Established && (t.restarted || c.waitsFor(c.parties[t.refresher].legs[0])) {
			c.parties[1-t.refresher].legs[0].told, c.unsettled = view{}, true
		}
		t.restarted, t.due = false, time.Time{}
		c.standIn()
	})
}

func (t *sessionTimer) field(m header.Message, clientRefreshes bool) {
	refresher := "uas"
	if clientRefreshes {
		refresher = "uac"
	}
	header.Add(m, "Session-Expires", strconv.Itoa(int(t.interval.Seconds()))+";refresher="+refresher)
}

// request restates the timer in a request of our own to a side.
func (t *sessionTimer) request(req *sip.Request, to Side) {
	if t.interval > 0 {
		header.Add(req, "Supported", "timer")
		t.field(req, t.refresher != to)
	}
}

// respond restates the timer in a 2xx of our own to a side.
func (t *sessionTimer) respond(in *sipstack.Incoming, res *sip.Response, to Side) {
	t.restarted = t.restarted || t.refresher == to
	if t.interval > 0 && header.Has(in.Request, "Supported", "timer") {
		header.Add(res, "Require", "timer")
		t.field(res, t.refresher == to)
	}
}
