package translator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	tcx "github.com/cilium/ebpf/link"
)

const asProcess = "TRIMPLUS_TEST_AS_PROCESS"

// lasting has one address of each version and few ports, so that calls meet.
func lasting() GatewayConfig {
	pool := []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("2001:db8:64::1/128")}
	return GatewayConfig{Pool: pool, Ports: [2]uint16{20000, 20015}, Datapath: DatapathEBPF, Persist: true}
}

// serveAsProcess applies the sessions that it reads, and closes at their end.
func serveAsProcess() {
	c := lasting()
	_ = json.Unmarshal([]byte(os.Getenv(asProcess)), &c) // it may name a pool
	if os.Getenv(asProcess+"_TUN") != "" {
		c.Datapath = DatapathTUN
	}
	g, err := OpenGateway(c)
	for in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout); err == nil; {
		var s Session
		if err = in.Decode(&s); err == nil {
			s, err = g.Apply(context.Background(), s)
		}
		if err == nil {
			err = out.Encode(s)
		}
	}
	if errors.Is(err, io.EOF) {
		err = g.Close()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// process is a gateway that can be killed. Of Ix it has only Apply.
type process struct {
	Ix
	*exec.Cmd
	in  io.WriteCloser
	out *json.Decoder
}

func (p *process) Apply(_ context.Context, s Session) (granted Session, err error) {
	if err = json.NewEncoder(p.in).Encode(s); err == nil {
		err = p.out.Decode(&granted)
	}
	return granted, err
}

func (p *process) kill() {
	_ = p.Process.Kill()
	_ = p.Wait() // reports the kill
}

// bareLab returns a lab without a gateway, and a way to tell what is on its host.
func bareLab(t *testing.T) (l *lab, state func() string) {
	t.Parallel()
	l = newLab(t, GatewayConfig{Datapath: DatapathEBPF})
	l.check(l.gateway.Close())
	l.awaitNoDevice()
	l.home.Sysctl("net/ipv4/conf/all/forwarding", "0")
	return l, func() (all string) {
		l.home.Do(func() error {
			links, err := net.Interfaces()
			for _, each := range links {
				attached, err := tcx.QueryPrograms(tcx.QueryOptions{Target: each.Index, Attach: ebpf.AttachTCXIngress})
				if err != nil {
					return err
				}
				for _, program := range attached.Programs {
					if _, ofAProcess := program.LinkID(); !ofAProcess {
						all += "a lasting program on "
					}
				}
				all += each.Name + "\n"
			}
			return err
		})
		return all + l.home.Run("ip rule") + l.home.Run("ip -6 rule") + l.home.Run("cat /proc/sys/net/ipv4/ip_forward")
	}
}

// awaitNoDevice allows for a child that another test is starting, which has our files for a moment.
func (l *lab) awaitNoDevice() {
	l.await("the TUN device to go", func() bool { return !strings.Contains(l.home.Run("ip link"), "trim") })
}

func (l *lab) process(env ...string) *process {
	p := &process{Cmd: exec.CommandContext(l.Context(), os.Args[0])}
	p.Env, p.Stderr = append(os.Environ(), asProcess+"=1"), os.Stderr
	p.Env = append(p.Env, env...)
	var err error
	p.in, err = p.StdinPipe()
	l.check(err)
	out, err := p.StdoutPipe()
	l.check(err)
	p.out = json.NewDecoder(out)
	l.home.Do(p.Start)
	l.Cleanup(p.kill)
	return p
}

// open makes a gateway the lab's own, and that of some calls.
func (l *lab) open(c GatewayConfig, calls ...*call) {
	l.Helper()
	l.home.Do(func() error {
		g, err := OpenGateway(c)
		if err == nil {
			l.gateway = g
		}
		return err
	})
	for _, c := range calls {
		c.ix = l.gateway
	}
}

func TestARestartLosesNoPacket(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"killed", "closed"} {
		t.Run(how, func(t *testing.T) {
			l, state := bareLab(t)
			before, p := state(), l.process()
			voice := l.call(p, between(RTP, at(1, v4, 5000), at(2, v6, 6000)))
			copying := l.call(p, between(TCP, at(1, v6, 9), at(2, v4, 5201)))
			listener := l.right.Listen(at(2, v4, 5201))
			tcp := l.echoed(l.left.Dial("tcp", at(1, v6, 0), copying.local(0, 0)), listener)
			for tcp.progress.Load() == 0 && len(tcp.verdict) == 0 { // both directions have rules then
				copying.apply()
			}
			udp := l.numbered(l.left.UDP(at(1, v4, 5000)), voice.local(0, 0), l.right.UDP(at(2, v6, 6000)), 172, 1)
			l.advance(udp)
			if how == "killed" {
				p.kill()
			} else {
				l.check(errors.Join(p.in.Close(), p.Wait()))
			}
			l.advance(udp, tcp)
			l.open(lasting())
			l.advance(udp, tcp)
			l.check(l.gateway.Close()) // with nothing claimed yet
			l.advance(udp, tcp)
			l.open(lasting(), voice)
			if s := l.status(l.gateway); s.Unclaimed != 2 || s.Ports != 6 {
				t.Errorf("after the adoption: %+v", s)
			}
			voice.apply()
			l.advance(udp, tcp)
			l.finish(udp, tcp) // the FIN goes through Go, for a call that is still unclaimed
			if got := voice.counters(0).Packets[1]; got == 0 || l.gateway.ReleaseUnclaimed() != 1 || l.status(l.gateway).Ports != 4 {
				t.Errorf("%d packets counted, and at the end: %+v", got, l.status(l.gateway))
			}
			l.check(l.gateway.Remove())
			if after := state(); after != before {
				t.Errorf("before:\n%s\nafter:\n%s", before, after)
			}
		})
	}
}

func TestAFlowDoesNotWaitForADeadProcess(t *testing.T) {
	l, state := bareLab(t)
	before, p := state(), l.process()
	c := l.call(p, between(Datagram, at(1, v4, 5000), at(2, v4, 6000)))
	sender, receiver := l.left.UDP(at(1, v4, 5000)), l.right.UDP(at(2, v4, 6000))
	l.exchange(sender, c.local(0, 0), receiver, "neighbours are known")
	l.check(p.Process.Signal(syscall.SIGSTOP))
	_, err := syscall.Wait4(p.Process.Pid, nil, syscall.WUNTRACED, nil)
	l.check(err)
	l.send(l.left.UDP(at(1, v4, 5001)), c.local(0, 0), "a stranger closes the gate")
	if err := l.home.Try(func() error { _, err := Remove(); return err }); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("removing a translator that has not ended: %v", err)
	}
	p.kill()
	heard := make(chan error, 1)
	go func() { _, err := receiver.Read(make([]byte, 64)); heard <- err }()
	l.await("the flow", func() bool { l.send(sender, c.local(0, 0), "again"); return len(heard) > 0 })
	l.check(<-heard)

	var removed []string
	l.home.Do(func() (err error) { removed, err = Remove(); return err })
	if after := state(); len(removed) != 1 || after != before {
		t.Errorf("removed %v; before:\n%s\nafter:\n%s", removed, before, after)
	}
}

func TestAdoptionKeepsPortsAndTheFence(t *testing.T) {
	l, _ := bareLab(t)
	l.open(lasting())
	service := func(link int) Binding { return between(UDP, at(link, v4, 9), at(2, v4, 53)) }
	first, second := l.call(l.gateway, service(1)), l.call(l.gateway, service(3))
	natted := between(Datagram, at(1, v4, 1111), at(2, v4, 6000))
	natted.Ends[0].Learn = LearnPort
	latched := l.call(l.gateway, natted)
	ended := l.call(l.gateway, between(RTP, fromPool[v4], fromPool[v4])) // which has no flow
	server, peer := l.right.UDP(at(2, v4, 53)), l.right.UDP(at(2, v4, 6000))
	one, two, behindNAT := l.left.UDP(at(1, v4, 7000)), l.left.UDP(at(3, v4, 7000)), l.left.UDP(at(1, v4, 2222))
	l.home.Sysctl("net/ipv4/conf/all/rp_filter", "0")
	l.exchange(one, first.local(0, 0), server, "first")
	remapped := l.exchange(two, second.local(0, 0), server, "second")
	l.exchange(behindNAT, latched.local(0, 0), peer, "learn me")
	second.edit(0, func(e *End) { e.Hold = true }) // so the kernel has no rule from the server
	l.check(l.gateway.Close())

	l.open(lasting(), first, second, latched)
	for range 3 { // the other six ports
		l.call(l.gateway, between(Datagram, fromPool[v4], fromPool[v4]))
	}
	if _, err := l.gateway.Apply(l.Context(), Session{Bindings: []Binding{service(1)}}); !errors.Is(err, ErrExhausted) {
		t.Errorf("a new call beside the adopted ports: %v", err)
	}
	_, err := l.gateway.Apply(l.Context(), Session{ID: second.ID, Generation: second.Generation - 1})
	if !errors.Is(err, ErrStale) || !errors.Is(l.gateway.Release(l.Context(), second.ID, 0), ErrStale) {
		t.Errorf("a former owner after the restart: %v", err)
	}
	l.check(l.gateway.Release(l.Context(), ended.ID, ended.Generation))
	second.edit(0, func(e *End) { e.Hold = false })
	first.apply()
	latched.apply()
	l.send(server, remapped, "the server speaks first")
	l.receive(two, "the server speaks first")
	l.send(peer, latched.local(0, 1), "and so does the peer")
	l.receive(behindNAT, "and so does the peer")
	if seen := l.exchange(two, second.local(0, 0), server, "still"); seen != remapped || seen.Port() == 7000 {
		t.Errorf("the server saw the client at %v, and now at %v", remapped, seen)
	}
	if s := l.status(l.gateway); s.Unclaimed != 0 || s.Ports != 12 || s.Connections != 2 {
		t.Errorf("at the end: %+v", s)
	}
}

func TestWhatCannotBeAdoptedIsReplaced(t *testing.T) {
	l, state := bareLab(t)
	var log journal
	before, c := state(), lasting()
	c.Log, c.Link = log.logger(), linkName(1)
	l.open(c)
	l.call(l.gateway, between(Datagram, at(1, v6, 5000), at(1, v6, 6000)))
	kept := l.call(l.gateway, between(Datagram, at(1, v4, 5000), at(1, v4, 6000)))
	a, b := l.left.UDP(at(1, v4, 5000)), l.left.UDP(at(1, v4, 6000))
	l.check(l.gateway.Close())

	c.Link = "absent"
	if err := l.home.Try(func() error { _, err := OpenGateway(c); return err }); err == nil {
		t.Fatal("a gateway opened on a link that is not there")
	}
	l.exchange(a, kept.local(0, 0), b, "after a start that failed")

	c.Pool[v6], c.Link = netip.MustParsePrefix("2001:db8:65::1/128"), ""
	l.open(c)
	l.exchange(a, kept.local(0, 0), b, "in the part of the pool that has stayed")
	host := state() + l.home.Run("ip -6 route")
	stale := strings.Contains(host, "2001:db8:64") || strings.Contains(host, "192.0.2.1") // a route, or a rule
	if stale || l.status(l.gateway).Unclaimed != 1 || !log.has("the pool has changed") {
		t.Errorf("with another pool: %+v\n%s", l.status(l.gateway), host)
	}
	tun := l.gateway.tun.Index()
	l.call(l.gateway, between(Datagram, fromPool[v4], fromPool[v4]))
	if busy, silent := l.gateway.ReleaseSilent(), l.gateway.ReleaseSilent(); busy != 0 || silent != 1 {
		t.Errorf("freed %d while it carried packets, and %d after", busy, silent)
	}
	l.check(l.gateway.Close())

	l.home.Do(func() error { return plantOtherRelease(tun) })
	l.open(c, kept)
	kept.apply()
	l.exchange(a, kept.local(0, 0), b, "past the program of another release")
	if !log.has("another layout") {
		t.Error("the log does not tell of the other layout")
	}
	l.check(l.gateway.Close())

	c.Datapath = DatapathTUN
	l.open(c)
	l.check(l.gateway.Close())
	l.awaitNoDevice()
	if after := state(); after != before || !log.has("cannot be adopted") {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

// plantOtherRelease swaps every lasting program for one of the same name, which
// has no maps and drops everything.
func plantOtherRelease(tun int) error {
	const drop = 2
	other, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: fmt.Sprint("trim_", tun), Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, drop), asm.Return()},
	})
	if err != nil {
		return err
	}
	defer other.Close()
	links, err := net.Interfaces()
	for _, each := range links {
		if each.Flags&net.FlagLoopback == 0 {
			at := tcx.RawAttachProgramOptions{Target: each.Index, Program: other, Attach: ebpf.AttachTCXIngress}
			attached, failed := tcx.QueryPrograms(tcx.QueryOptions{Target: at.Target, Attach: at.Attach})
			if failed != nil {
				return failed
			}
			for _, program := range attached.Programs {
				if _, ofAProcess := program.LinkID(); ofAProcess {
					continue
				}
				ours, failed := ebpf.NewProgramFromID(program.ID)
				if failed != nil {
					return failed
				}
				at.Anchor = tcx.ReplaceProgram(ours)
				err = errors.Join(err, tcx.RawAttachProgram(at), ours.Close())
			}
		}
	}
	return err
}

func TestAdoptionKeepsTheWayThroughANAT(t *testing.T) {
	l, _ := bareLab(t)
	l.open(lasting())
	c := l.call(l.gateway, between(Datagram, at(1, v4, 4000), at(2, v4, 4000)))
	c.Tunnels = []Tunnel{{Key: homeKey, PeerKey: deviceKey, Wrap: true, Ways: []Way{{Remote: at(1, v4, 0)}}}}
	c.apply()
	device := prober{l, l.left.UDP(at(1, v4, 7000)), c.Tunnels[0].Local[v4]}
	device.want("the NAT's port", at(1, v4, 7000), 5, true)
	l.check(l.gateway.Close())

	l.open(lasting(), c)
	c.apply()
	l.send(l.right.UDP(at(2, v4, 4000)), c.local(0, 1), "with no new probe")
	if got := device.read(); !strings.HasSuffix(string(got), "with no new probe") {
		t.Errorf("got %q", got)
	}
	device.want("a late copy", at(1, v4, 7000), 4, false)
	l.check(l.gateway.Remove())
}
