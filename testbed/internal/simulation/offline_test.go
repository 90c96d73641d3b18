package simulation

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/trimplus/trimplus/internal/simnet"
	"github.com/trimplus/trimplus/internal/standin"
	"github.com/trimplus/trimplus/ue"
)

const (
	alice, bob = 0, 1
	// nap outlasts a registration, a nonce and five periods of the watchdog.
	nap = 7 * time.Minute
	// recovery is how soon after an outage a call must work again, or be gone.
	recovery = 15 * time.Second
)

var (
	asleep = flag.Duration("asleep", time.Hour, "how long the longest sleep lasts, up to a day")
	nights = flag.Int("nights", 4, "how many runs of random outages to make")
)

// night is a stage with a data call from Alice to Bob, whose devices go offline.
type night struct {
	*stage
	t *testing.T
	// deaf has the devices whose links are up, but carry nothing.
	deaf [2]atomic.Bool
	// deafAt, if set, starts the message whose sending makes Alice deaf.
	deafAt atomic.Pointer[string]
}

func overnight(t *testing.T, l layout, policy string, script func(n *night)) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		n := &night{t: t, stage: newStage(t, dir, schedule{layout: l, policies: [2]string{policy, policy}, delay: 20 * time.Millisecond})}
		defer n.close()
		n.intercept(n.lose)
		time.Sleep(2 * time.Second) // both register
		if _, err := n.devices[alice].Connect(t.Context(), ue.Connect{URI: n.uri(bob), TCP: []uint16{22}, UDP: []uint16{53}}); err != nil {
			t.Fatal(err)
		}
		n.works()
		script(n)
		n.perform(action{device: alice, verb: hangUp})
		n.isGone()
	})
}

// everyNight runs a script on each layout, and with both an anchored and a direct route.
func everyNight(t *testing.T, script func(n *night)) {
	for l, policy := range map[layout]string{oneServer: "never", twoServers: "ack", fixedEnd: "ack"} {
		t.Run(string(l), func(t *testing.T) { overnight(t, l, policy, script) })
	}
}

func (n *night) lose(d simnet.Datagram) bool {
	from, fromRole := place(d.From.Addr())
	to, toRole := place(d.To.Addr())
	if start := n.deafAt.Load(); start != nil && bytes.HasPrefix(d.Data, []byte(*start)) && !bytes.Contains(d.Data, []byte(" REGISTER\r")) {
		n.deafAt.Store(nil)
		n.deaf[alice].Store(true)
	}
	return fromRole < roleServer && n.deaf[from].Load() || toRole < roleServer && n.deaf[to].Load()
}

func (d device) setLinks(up bool, names ...string) {
	for _, link := range names {
		_ = d.links.SetUp(link, up) // the model cannot fail
	}
}

func (n *night) sleep(device int) {
	n.note("%s sleeps", names[device])
	n.devices[device].setLinks(false, links...)
}

func (n *night) wake(device int, link string) {
	n.note("%s wakes", names[device])
	n.devices[device].links.Wake()
	n.devices[device].setLinks(true, link)
}

func (n *night) fail(format string, args ...any) {
	n.t.Helper()
	ladder := n.String()
	n.t.Fatalf("%s\n%s", fmt.Sprintf(format, args...), ladder[max(0, len(ladder)-12000):])
}

func (n *night) works() {
	n.t.Helper()
	time.Sleep(recovery)
	if o, err := n.judge(); err != nil || o.ended {
		n.fail("the call does not work: %+v, %v", o, err)
	}
}

func (n *night) isGone() {
	n.t.Helper()
	time.Sleep(recovery)
	if o, err := n.judge(); err != nil || !o.ended {
		n.fail("the call is not gone: %v", err)
	}
}

// waits demands that Alice's translator drops what is bound for her, and holds nothing.
func (n *night) waits() {
	n.t.Helper()
	bindings := n.gateways[alice].Bindings()
	for _, b := range bindings {
		if !b.Ends[0].Mute || b.Ends[0].Hold || b.Ends[1].Hold {
			n.fail("while Alice is offline her stream is %+v", b)
		}
	}
	if len(bindings) != 2 {
		n.fail("while Alice is offline the call has %d streams", len(bindings))
	}
}

func (n *night) sentToAlice(since time.Time) (count int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, r := range n.ladder {
		if r.text == "" && r.Sent.After(since) {
			if side, role := place(r.To.Addr()); side == alice && role < roleServer {
				count++
			}
		}
	}
	return count
}

func TestDataCallOutlivesALongSleep(t *testing.T) {
	overnight(t, twoServers, "ack", func(n *night) {
		n.sleep(alice)
		time.Sleep(nap)
		n.waits()
		start := time.Now()
		time.Sleep(*asleep)
		if sent := n.sentToAlice(start); sent > 120 {
			n.fail("%d datagrams went to her old address in %v", sent, *asleep)
		}
		n.waits()
		n.wake(alice, "wifi")
		n.works()
	})
}

func TestDataCallOutlivesEveryKindOfOutage(t *testing.T) {
	for name, outage := range map[string]func(n *night, lasts time.Duration){
		"back on the same link": func(n *night, lasts time.Duration) {
			n.sleep(alice)
			time.Sleep(lasts)
			n.wake(alice, "wired")
		},
		"the links are up and carry nothing": func(n *night, lasts time.Duration) {
			n.devices[alice].setLinks(false, links[1:]...)
			during(lasts, n.deaf[alice].Store)
		},
		"the new link of a hard handover never comes": func(n *night, lasts time.Duration) {
			n.devices[alice].setLinks(false, links[1:]...)
			n.perform(action{device: alice, verb: hard, link: "ipv6", attach: lasts})
			time.Sleep(lasts)
		},
		"the transfer is lost": func(n *night, lasts time.Duration) { n.moveUntil("INVITE", lasts) },
		"its answer is lost":   func(n *night, lasts time.Duration) { n.moveUntil("SIP/2.0 200", lasts) },
		"its ACK is lost":      func(n *night, lasts time.Duration) { n.moveUntil("ACK", lasts) },
		"the far party moves twice": func(n *night, lasts time.Duration) {
			n.sleep(alice)
			for _, link := range []string{"wifi", "ipv6"} {
				if n.layout != fixedEnd {
					n.perform(action{device: bob, verb: hard, link: link})
				}
				time.Sleep(lasts / 2)
			}
			n.wake(alice, "ipv6")
		},
		"the far party sleeps too": func(n *night, lasts time.Duration) {
			n.sleep(alice)
			if n.layout != fixedEnd { // which is no subscriber, and is not waited for
				n.sleep(bob)
				defer n.wake(bob, "wifi")
			}
			time.Sleep(lasts)
			n.wake(alice, "wifi")
			time.Sleep(lasts)
		},
	} {
		t.Run(name, func(t *testing.T) {
			everyNight(t, func(n *night) {
				for _, lasts := range []time.Duration{50 * time.Second, nap} {
					outage(n, lasts)
					n.works()
				}
			})
		})
	}
}

// moveUntil has Alice move, and fall asleep as a message of the transfer is sent.
func (n *night) moveUntil(message string, lasts time.Duration) {
	n.sleep(alice)
	time.Sleep(time.Second)
	n.deafAt.Store(&message)
	n.wake(alice, "wifi")
	time.Sleep(lasts)
	if !n.deaf[alice].Load() {
		n.fail("no %s was sent", message)
	}
	n.sleep(alice)
	n.deaf[alice].Store(false)
	n.wake(alice, "wired")
}

// TestRandomOutages has both devices move, and go offline within a few round trips of that.
func TestRandomOutages(t *testing.T) {
	for i := range uint64(*nights) {
		seed := *seed + i
		dice := rand.New(rand.NewPCG(seed, 2))
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			overnight(t, pick(dice, oneServer, twoServers), pick(dice, "never", "ack"), func(n *night) {
				n.mu.Lock()
				n.actions = []action{{verb: partial}} // after which no direct route is demanded
				n.mu.Unlock()
				for range 3 {
					var both sync.WaitGroup
					for device := range n.devices {
						dice := rand.New(rand.NewPCG(dice.Uint64(), 0))
						both.Go(func() { n.randomOutage(device, dice) })
					}
					both.Wait()
					time.Sleep(time.Minute) // for the transactions that were under way
					n.works()
				}
			})
		})
	}
}

func (n *night) randomOutage(device int, dice *rand.Rand) {
	within := func(d time.Duration) time.Duration { return time.Duration(dice.Int64N(int64(d))) }
	time.Sleep(within(pick(dice, 4*n.delay, time.Minute)))
	go n.perform(action{device: device, verb: pick(dice, soft, hard, partial), link: pick(dice, links[:3]...), attach: within(n.delay)})
	time.Sleep(within(12 * n.delay))
	lasts := within(pick(dice, time.Minute, nap))
	n.note("%s is unheard for %v", names[device], lasts)
	during(lasts, n.deaf[device].Store)
	if dice.IntN(2) == 0 {
		n.sleep(device)
		n.wake(device, pick(dice, links[:3]...))
	}
}

func TestCallThatEndedDuringAnOutageIsDropped(t *testing.T) {
	for _, lasts := range []time.Duration{50 * time.Second, nap, 3 * nap} {
		t.Run(fmt.Sprint("asleep for ", lasts), func(t *testing.T) {
			overnight(t, twoServers, "ack", func(n *night) {
				n.sleep(alice)
				time.Sleep(lasts)
				n.perform(action{device: bob, verb: hangUp})
				time.Sleep(time.Second)
				if calls, bindings := n.servers[alice].Calls(), n.gateways[alice].Bindings(); calls+len(bindings) > 0 {
					n.fail("after the BYE there are %d calls and %d bindings", calls, len(bindings))
				}
				time.Sleep(time.Minute)
				n.wake(alice, "wired")
				n.isGone()
			})
		})
		t.Run(fmt.Sprint("unheard for ", lasts), func(t *testing.T) {
			overnight(t, oneServer, "never", func(n *night) {
				n.devices[alice].setLinks(false, links[1:]...)
				n.deaf[alice].Store(true)
				n.perform(action{device: bob, verb: hangUp})
				time.Sleep(lasts)
				n.deaf[alice].Store(false)
				n.isGone()
			})
		})
	}
}

func TestCrashedAgentsCallIsClearedWhenItRegisters(t *testing.T) {
	for _, lasts := range []time.Duration{time.Second, 2 * nap} {
		t.Run(lasts.String(), func(t *testing.T) {
			dir := t.TempDir()
			overnight(t, oneServer, "never", func(n *night) {
				d := &n.devices[alice]
				n.sleep(alice)
				d.Close()
				time.Sleep(lasts)
				d.setLinks(true, "wifi")
				var err error
				d.Agent, err = ue.Start(load(n.t, dir, n.agentConfig(alice), ue.LoadConfig), standin.Into(ue.Options{Log: logger{n.stage, "alice"}}, standin.Host{
					Translator: d.translator, World: n.net.Host("alice"), Links: d.links,
				}))
				if err != nil {
					n.t.Fatal(err)
				}
				n.isGone()
			})
		})
	}
}

func TestOfflineCallOutlivesEachFaultOfACluster(t *testing.T) {
	dir := t.TempDir()
	for seed := range uint64(2) {
		synctest.Test(t, func(t *testing.T) {
			dice := rand.New(rand.NewPCG(seed, 1))
			s := &storm{cluster: newCluster(t, dir, seed, dice), dice: dice, answered: make(map[string]int)}
			defer s.close()
			time.Sleep(2 * time.Second)
			if err := s.dial(0, 1, s.nextPort()); err != nil {
				t.Fatal(err)
			}
			time.Sleep(recovery)
			s.agents[0].setLinks(false, links[:3]...)
			time.Sleep(nap)
			for _, trouble := range troubles {
				owner := slices.IndexFunc(s.nodes[:], func(n *node) bool { return n.Calls() > 0 })
				if owner < 0 {
					t.Fatalf("seed %d: the call was gone before the fault %q", seed, trouble.name)
				}
				trouble.do(s.cluster, owner, 12*time.Second)
				time.Sleep(calm)
			}
			time.Sleep(2 * simnet.Orphan)
			s.agents[0].setLinks(true, "wifi")
			time.Sleep(recovery)
			if err := s.judge(); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
		})
	}
}
