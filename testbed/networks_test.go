package testbed

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/trimplus/trimplus/testbed/internal/result"
)

// everyNetwork names the checks of the scenario "networks" that show where it has been.
var everyNetwork = []string{
	"mobile on wifi", "mobile on pooled", "mobile on forgetful", "mobile on firewall", "mobile on multipath", "mobile on overlap",
	"mobile on lte", "mobile on nat64-dns", "mobile on nat64-ra", "mobile on hotel over tcp", "mobile on hotel over udp",
	"mobile on lte over udp", "mobile on black-hole", "mobile on narrow",
	"media after the NAT of wifi changed", "media after the NAT of pooled changed",
	"call to mobile on wifi", "call to mobile on pooled", "call to mobile on forgetful", "call to mobile on hotel", "call to mobile on narrow",
	"call to cabin on forgetful", "call to office on firewall",
	"ssh from mobile to far", "ssh from far to mobile", "nothing left at home", "nothing left at mobile",
}

func TestNetworks(t *testing.T) {
	t.Parallel()
	// The runs mostly wait, so they share their time even where only one test may run.
	var both sync.WaitGroup
	for name, c := range map[string]struct {
		flags    string
		lossless bool
	}{
		"as init writes it": {"", true},
		"mobility only":     {"--set mobility_only=true --set recovery=20s --set name=", false},
	} {
		both.Go(func() {
			t.Run(name, func(t *testing.T) {
				r := pass(t, 1, "networks "+c.flags)[0]
				wantChecks(t, r, everyNetwork...)
				wantOneSession(t, r, c.lossless)
			})
		})
	}
	both.Wait()
}

func wantOneSession(t *testing.T, r result.Run, lossless bool) {
	t.Helper()
	for _, s := range r.Streams {
		if u := s.Datagrams; u != nil && (u.Received == 0 || lossless && u.Received != u.Sent) {
			t.Errorf("UDP to %s: %+v", s.To, *u)
		}
		if c := s.Transfer; c != nil && (s.Protocol != "ssh" || c.Bytes == 0 || !c.Intact || c.Reconnects > 0) {
			t.Errorf("%s to %s: %+v", s.Protocol, s.To, *c)
		}
	}
}

func TestSuddenLossLosesNothingWithWhatInitWrites(t *testing.T) {
	t.Parallel()
	text := trimplus(t, "testbed", "show", "sudden-loss").stdout
	// The scenario's own settings go, so that only those of init can help.
	text = regexp.MustCompile(`(?m)^subscriber = .*$`).ReplaceAllString(text, "init = true")
	text = strings.Replace(text, `role = "as"`, "role = \"as\"\ninit = true", 1)
	if strings.Count(text, "\ninit = true\n") != 2 {
		t.Fatalf("the scenario has changed:\n%s", text)
	}
	file := scenarioFile(t, text)
	wantUnharmed(t, pass(t, 1, file+" --set interval=300ms"+gentle)[0], true)
}

// Each expectation here is false, and must fail its check without ending the run.
const falseHopes = `version = 1
host = [
  { name = "home", role = "as", link = [{ family = 4 }] },
  { name = "mobile", role = "agent", link = [{ name = "wlan0", nat = "home" }, { name = "wwan0", nat = "home" }] },
  { name = "far", role = "agent" },
]
call = [{ between = ["mobile", "far"], traffic = [{ protocol = "udp", rate = "100kbit" }] }]
allow.loss = true
step = [
  { do = "expect", host = "mobile", link = "wwan0", within = "100ms" },
  { do = "expect", host = "mobile", carrier = "tls", within = "100ms" },
  { do = "handover", host = "mobile" },
  { do = "expect", host = "mobile", carrier = "udp", never = ["wwan0"], within = "100ms" },
  { do = "renumber", host = "mobile", link = "wwan0", within = "1us" },
]
`

func TestAnExpectationCanFail(t *testing.T) {
	t.Parallel()
	file := scenarioFile(t, falseHopes)
	runs, _ := play(t, 1, file)
	failures := strings.Join(runs[0].Failures(), "\n")
	for _, want := range []string{
		"mobile on wwan0: it is on wlan0", "mobile on wlan0 over tls: it has a path",
		"mobile on wwan0 over udp: it moved to wwan0", "media after the NAT of wwan0 changed: back after",
	} {
		if !strings.Contains(failures, want) {
			t.Errorf("want the failure %q among:\n%s", want, failures)
		}
	}
}

// The INVITE that moves this call is larger than the hop, which says nothing of it.
const largeInvite = `version = 1
parameters = { family = 4 }
host = [
  { name = "home", role = "as" },
  { name = "mobile", role = "agent", link = [{ family = "${family}" }, { family = "${family}", rtt = "10ms", mtu = 1280, icmp = false, fragment = false }] },
  { name = "far", role = "agent" },
]
call = [{ between = ["mobile", "far"], udp = [1, 2, 3, 4], traffic = [{ protocol = "tcp", rate = "4Mbit" }] }]
step = [{ do = "handover", host = "mobile" }, { do = "expect", host = "mobile", max_size = 1280 }]
`

func TestSignallingCrossesANarrowHop(t *testing.T) {
	t.Parallel()
	file := scenarioFile(t, largeInvite)
	for _, r := range pass(t, 2, file+" --sweep family=4,6") {
		wantChecks(t, r, "mobile on eth1", "tcp from mobile to far", "tcp from far to mobile")
	}
}

// Both connections die without a word, and the hang-up follows before SIP has noticed.
const renumberedHotel = `version = 1
host = [
  { name = "home", role = "as", init = true, link = [{ nat = "one-to-one" }] },
  { name = "mobile", role = "agent", init = true, link = [{ rtt = "20ms", nat = "strict", passes = ["tcp:443"] }] },
  { name = "far", role = "agent", init = true },
]
call = [{ between = ["mobile", "far"], traffic = [{ protocol = "udp", rate = "200kbit" }, { protocol = "tcp", rate = "200kbit" }] }]
step = [{ do = "expect", host = "mobile", carrier = "tcp", for = "1s" }, { do = "renumber", host = "mobile" }]
`

func TestANATChangesUnderConnections(t *testing.T) {
	t.Parallel()
	r := pass(t, 1, scenarioFile(t, renumberedHotel))[0]
	wantUnharmed(t, r, true)
	wantChecks(t, r, "nothing left at home")
	t.Logf("media was back after %v", r.Faults[0].Resume.Duration())
}

func scenarioFile(t *testing.T, text string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "scenario.toml")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return file
}
