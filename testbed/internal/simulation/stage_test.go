package simulation

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/trimplus/trimplus/as"
	"github.com/trimplus/trimplus/internal/simnet"
	"github.com/trimplus/trimplus/internal/standin"
	"github.com/trimplus/trimplus/ue"
)

var (
	names   = [2]string{"alice", "bob"}
	domains = [2]string{"a.test", "b.test"}
)

// Addresses are 10.N.ROLE.1 and fd00:N:ROLE::1, where N is the side plus one and
// ROLE is one of these or a link's index.
const (
	roleServer = 100
	rolePool   = 101
)

func address(side, role int, v6 bool) netip.Addr {
	if v6 {
		return netip.AddrFrom16([16]byte{0: 0xfd, 3: byte(side + 1), 5: byte(role), 15: 1})
	}
	return netip.AddrFrom4([4]byte{10, byte(side + 1), byte(role), 1})
}

func place(a netip.Addr) (side, role int) {
	if b := a.AsSlice(); a.Is4() {
		return int(b[1]) - 1, int(b[2])
	}
	return int(a.As16()[3]) - 1, int(a.As16()[5])
}

// stage is the hosts of one schedule.
type stage struct {
	schedule
	net      *simnet.Network
	gateways [2]*simnet.Translator
	servers  []*as.Server
	devices  [2]device

	mu     sync.Mutex
	start  time.Time
	faulty bool
	// loses, if set, picks further datagrams to lose.
	loses  func(simnet.Datagram) bool
	ladder []rung
}

type device struct {
	*ue.Agent
	links      *simnet.Links
	translator *simnet.Translator
}

// rung is a datagram and its copies, or a line of text.
type rung struct {
	simnet.Datagram
	copies int
	text   string
}

// home returns the side whose server serves a device.
func (s schedule) home(device int) int {
	if s.layout == twoServers {
		return device
	}
	return 0
}

func (s schedule) uri(device int) string {
	if s.layout == oneServer {
		return "sip:" + names[device] + "@" + domains[0]
	}
	return "sip:" + names[device] + "@" + domains[device]
}

// reaches reports whether the networks of two addresses are connected.
func (s schedule) reaches(a, b netip.Addr) bool {
	walledOff := func(from, to netip.Addr) bool {
		side, role := place(from)
		toSide, toRole := place(to)
		return role < len(links) && links[role] == "walled" && (toRole < roleServer || toSide != s.home(side))
	}
	return a.Is4() == b.Is4() && !walledOff(a, b) && !walledOff(b, a)
}

func newStage(t *testing.T, dir string, s schedule) *stage {
	st := &stage{schedule: s, start: time.Now()}
	st.net = &simnet.Network{Seed: s.seed, Fate: st.fate}
	for side := range 2 {
		st.gateways[side] = st.net.Translator(address(side, rolePool, false), address(side, rolePool, true))
		if s.home(side) != side {
			continue
		}
		server, err := as.Start(load(t, dir, s.serverConfig(side), as.LoadConfig), standin.Into(as.Options{Log: logger{st, domains[side]}}, standin.Host{
			Translator: st.gateways[side], World: st.net.Host(domains[side]),
		}))
		if err != nil {
			t.Fatal(err)
		}
		st.servers = append(st.servers, server)
	}
	for side := range 2 {
		addrs := make(map[string]netip.Addr)
		for role, link := range links {
			addrs[link] = address(side, role, link == "ipv6")
		}
		d := device{links: st.net.Links(addrs), translator: st.net.Translator()}
		var err error
		d.Agent, err = ue.Start(load(t, dir, s.agentConfig(side), ue.LoadConfig), standin.Into(ue.Options{Log: logger{st, names[side]}}, standin.Host{
			Translator: d.translator, World: st.net.Host(names[side]), Links: d.links,
		}))
		if err != nil {
			t.Fatal(err)
		}
		st.devices[side] = d
	}
	return st
}

func (st *stage) close() {
	for _, d := range st.devices {
		d.Close()
	}
	for _, s := range st.servers {
		s.Close()
	}
}

func (s schedule) serverConfig(side int) string {
	hop := address(1-side, roleServer, false)
	if s.layout == fixedEnd {
		hop = address(1, 0, false)
	}
	text := fmt.Sprintf(`domain = %q
sip.listen = ["udp:%v:5060", "udp:[%v]:5060"]
translator.pool = ["%v", "%v"]
optimize = {delay = "1s", spread = "300ms"}
route = [{domain = %q, next_hop = "udp:%v:5060"}]
`, domains[side], address(side, roleServer, false), address(side, roleServer, true),
		address(side, rolePool, false), address(side, rolePool, true), domains[1-side], hop)
	for device, name := range names {
		if device == side || s.layout == oneServer {
			text += fmt.Sprintf("[[subscriber]]\nuser = %q\npassword = \"secret\"\nmobility = true\noptimize = %q\n", name, s.policies[device])
		}
	}
	return text
}

func (s schedule) agentConfig(side int) string {
	text := fmt.Sprintf(`identity = %q
password = "secret"
servers = ["udp:%v:5060", "udp:[%v]:5060"]
links = ["%s"]
accept = {callers = ["*"], tcp = [22], udp = [53]}
`, s.uri(side), address(s.home(side), roleServer, false), address(s.home(side), roleServer, true), strings.Join(links, `", "`))
	if side == 1 && s.layout == fixedEnd {
		text += "register = false\nport = 5060\n"
	}
	return text
}

func load[T any](t *testing.T, dir, text string, read func(string) (*T, error)) *T {
	if cached, ok := configs.Load(text); ok {
		return cached.(*T)
	}
	path := filepath.Join(dir, "config.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	config, err := read(path)
	if err != nil {
		t.Fatal(err)
	}
	configs.Store(text, config)
	return config
}

// configs holds each configuration by its text. There are only a few dozen.
var configs sync.Map

func (st *stage) fate(d simnet.Datagram, dice *rand.Rand) (delays []time.Duration) {
	st.mu.Lock()
	defer st.mu.Unlock()
	delay := func() time.Duration { return st.delay/4 + time.Duration(dice.Int64N(int64(st.delay)*3/4)) }
	picked := st.loses != nil && st.loses(d)
	if !picked && st.reaches(d.From.Addr(), d.To.Addr()) && (!st.faulty || dice.Float64() >= st.loss) {
		delays = append(delays, delay())
		if st.faulty && dice.Float64() < st.duplicate {
			delays = append(delays, delay()*time.Duration(1+dice.IntN(30)))
		}
	}
	st.ladder = append(st.ladder, rung{Datagram: d, copies: len(delays)})
	return delays
}

func (st *stage) setFaulty(faulty bool) {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.faulty = faulty
}

func (st *stage) intercept(loses func(simnet.Datagram) bool) {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.loses = loses
}

func (st *stage) note(format string, args ...any) {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.ladder = append(st.ladder, rung{Datagram: simnet.Datagram{Sent: time.Now()}, text: fmt.Sprintf(format, args...)})
}

func (st *stage) find(match func(rung) bool) (rung, bool) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if i := slices.IndexFunc(st.ladder, match); i >= 0 {
		return st.ladder[i], true
	}
	return rung{}, false
}

type logger struct {
	*stage
	host string
}

func (l logger) Write(line []byte) (int, error) {
	_, text, _ := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
	l.note("%s: %s", l.host, text)
	return len(line), nil
}

var telling = regexp.MustCompile(`(?m)^(?:CSeq: (.*)|Call-ID: (.{4}).*|(c=.*|a=trim-prove|Warning: .*)|((?:Replaces|Target-Dialog): .{4}).*|(m=)\w+ (\d+).*)\r$`)

// String draws the ladder.
func (st *stage) String() string {
	st.mu.Lock()
	defer st.mu.Unlock()
	var b strings.Builder
	for _, r := range st.ladder {
		fmt.Fprintf(&b, "%8.3f ", r.Sent.Sub(st.start).Seconds())
		if r.text != "" {
			fmt.Fprintf(&b, "# %s\n", r.text)
			continue
		}
		fmt.Fprintf(&b, "%-12s %s %-12s %s", label(r.From.Addr()), []string{"-x ", "-->", "==>"}[r.copies], label(r.To.Addr()), r.summary())
		for _, match := range telling.FindAllSubmatch(r.Data, -1) {
			fmt.Fprintf(&b, " | %s", bytes.Join(match[1:], nil))
		}
		b.WriteByte('\n')
	}
	return b.String()
}

func (r rung) summary() string {
	words := strings.SplitN(string(r.Data), " ", 3)
	switch {
	case !bytes.Contains(r.Data, []byte("SIP/2.0")):
		return "probe"
	case words[0] == "SIP/2.0":
		return words[1]
	}
	return words[0]
}

func label(a netip.Addr) string {
	side, role := place(a)
	switch role {
	case roleServer:
		return fmt.Sprint("AS ", side)
	case rolePool:
		return fmt.Sprint("AT ", side)
	}
	return fmt.Sprint(side, "/", links[role])
}

// perform does one action, and returns when the agent has.
func (st *stage) perform(a action) {
	d, ctx := st.devices[a.device], context.Background()
	st.note("%s: %s (%s)", names[a.device], a.verb, a.link)
	var err error
	switch a.verb {
	case hangUp:
		_, err = d.Hangup(ctx, "")
	case cut:
		status, _ := d.Status(ctx) // the model cannot fail
		d.links.SetAttachTime(a.attach)
		if slices.Contains(links, status.Link) {
			_ = d.links.SetUp(status.Link, false)
		}
		_ = d.links.SetUp(a.link, true)
	case hard:
		d.links.SetAttachTime(a.attach)
		_, err = d.Handover(ctx, ue.Handover{To: a.link, Hard: true})
	case partial:
		_, err = d.Handover(ctx, ue.Handover{To: a.link, Streams: []int{int(a.attach % 2)}})
	case soft:
		_, err = d.Handover(ctx, ue.Handover{To: a.link})
	}
	st.note("%s: %s (%s) returned %v", names[a.device], a.verb, a.link, err)
}
