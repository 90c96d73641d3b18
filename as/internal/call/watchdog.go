package call

import (
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/trimplus/trimplus/internal/header"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/translator"
)

const (
	// pingRounds is after how many silent periods the parties are asked whether
	// they are still there, when silence alone proves nothing.
	pingRounds = 5
	// longestSubscription bounds one that names no time, or too long a one.
	longestSubscription = 7 * 24 * time.Hour
	defaultSubscription = time.Hour
)

// established starts what watches over a dialog that a 2xx has made.
func (c *Call) established(res *sip.Response) {
	switch c.method {
	case sip.INVITE:
		c.table.count.answered.Add(1)
		c.log.Debug("call answered", "anchored", c.anchor != nil)
		c.watch(traffic{})
	case sip.SUBSCRIBE, sip.REFER:
		c.expire(res)
	default:
		c.end(nil)
	}
}

// traffic is what the watchdog saw when it last looked.
type traffic struct {
	packets [2]uint64 // bound for each party
	// due says that media should have flowed since then.
	due bool
	// quiet counts the periods in a row in which some party sent nothing.
	quiet int
}

// watch clears a call whose parties have vanished. RTP that should flow and
// comes from neither is proof enough. One party alone may be muted, and held,
// idle and direct calls are silent by right, so there the parties are asked. One
// whom the call would wait for is asked after each period of her own silence.
func (c *Call) watch(last traffic) {
	if c.env.Silence == 0 {
		return
	}
	c.watchdog = c.loop.After(c.env.Silence, func() {
		all := c.counters() // none from a translator that is cut off, which proves no silence
		now := traffic{due: c.shouldFlow() && len(all) > 0, quiet: last.quiet + 1}
		for _, counters := range all {
			now.packets[Caller] += counters.Packets[Caller]
			now.packets[Callee] += counters.Packets[Callee]
		}
		switch due := now.due && last.due; {
		case now.packets[Caller] != last.packets[Caller] && now.packets[Callee] != last.packets[Callee]:
			now.quiet = 0
		case due && now.packets == last.packets:
			c.end(sipstack.Refusef(sip.StatusRequestTimeout, "no media for %v", c.env.Silence))
			return
		case due || now.quiet%pingRounds == 0:
			for _, l := range c.inUse() {
				c.ping(l)
			}
		default:
			for _, l := range c.inUse() {
				// A buffer may be filling for a party who is sent packets and sends none.
				if to := l.party.side; now.packets[to] != last.packets[to] && c.waitsFor(l) {
					c.ping(l)
				}
			}
		}
		c.watch(now)
	})
}

func (c *Call) counters() []translator.Counters {
	if c.anchor == nil {
		return nil
	}
	ctx, cancel := c.env.asking()
	defer cancel()
	counters, _ := c.env.Translator.Counters(ctx, c.id) // none before the first offer
	return counters
}

// shouldFlow reports whether the call has only RTP through the translator, none
// of it on hold.
func (c *Call) shouldFlow() bool {
	if c.anchor == nil || !c.route.InPath() || len(c.anchor.wanted) == 0 || holds(c.anchor.wanted) != 0 {
		return false
	}
	for _, p := range c.parties {
		said := p.said()
		for _, b := range c.anchor.wanted {
			m := said.Stream(b.ID)
			if m == nil || b.Kind != translator.RTP || said.Direction(b.ID) != sdp.SendRecv || m.Addr.Addr().IsUnspecified() {
				return false
			}
		}
	}
	return true
}

// ping ends the call if a leg's peer is gone. One whom the call waits for has been
// taken for offline by then, and is no longer reachable.
func (c *Call) ping(l *leg) {
	if !l.reachable() {
		return
	}
	c.send(l, l.Request(sip.OPTIONS), func(res *sip.Response) {
		gone := res.StatusCode == sip.StatusCallTransactionDoesNotExists ||
			res.StatusCode == sip.StatusRequestTimeout || sipstack.Unanswered(res)
		if gone && l.inUse() && l.reachable() {
			c.end(sipstack.Refusef(sip.StatusRequestTimeout, "a party no longer answers"))
		}
	})
}

// followSubscription ends a SUBSCRIBE or REFER dialog with its subscription (RFC 6665).
func (c *Call) followSubscription(in *sipstack.Incoming, res *sip.Response) {
	if c.method == sip.INVITE || c.state != Established || res.IsProvisional() {
		return
	}
	if terminates(in) || res.StatusCode == sip.StatusCallTransactionDoesNotExists {
		c.end(nil)
	} else if in.Method == sip.SUBSCRIBE && res.IsSuccess() {
		c.expire(res)
	}
}

func terminates(notify *sipstack.Incoming) bool {
	state, _ := header.Cut(header.Get(notify.Request, "Subscription-State"))
	return strings.EqualFold(state, "terminated")
}

func (c *Call) expire(res *sip.Response) {
	life := defaultSubscription
	if seconds, err := strconv.ParseUint(header.Get(res, "Expires"), 10, 32); err == nil {
		life = min(time.Duration(seconds)*time.Second, longestSubscription)
	}
	c.expireAt(time.Now().Add(life))
}

func (c *Call) expireAt(t time.Time) {
	c.expires = t
	c.watchdog.Stop()
	c.watchdog = c.loop.After(time.Until(t)+sip.Timer_F, func() { c.end(nil) }) // the last NOTIFY comes after
}
