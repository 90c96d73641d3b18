package traffic

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/trimplus/trimplus/internal/nstest"
	"github.com/trimplus/trimplus/testbed/internal/bedtest"
	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/result"
)

// Each test puts a relay that does known damage between client and server.
var (
	server = netip.MustParseAddrPort("127.0.0.1:7000")
	relay  = netip.MustParseAddrPort("127.0.0.1:7001")
)

func listen(t *testing.T, spec Spec) (*Flow, *network.Host) {
	t.Helper()
	h := bedtest.Host(t, bedtest.Star(t), "host", network.Shape{}).Host
	spec.Hosts, spec.Port, spec.Sends[Client] = [2]*network.Host{h, h}, server.Port(), true
	f, err := Listen(spec)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(f.Close)
	return f, h
}

func TestEachKindOfDamageToDatagramsIsCounted(t *testing.T) {
	f, h := listen(t, Spec{Rate: 400e3, Size: 100})
	conn, err := h.ListenUDP(net.UDPAddrFromAddrPort(relay))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if err := f.Start(time.Now(), relay); err != nil {
		t.Fatal(err)
	}
	var first [10][]byte
	for range first {
		buf := make([]byte, 100)
		if _, err := conn.Read(buf); err != nil {
			t.Fatal(err)
		}
		first[binary.BigEndian.Uint64(buf[seqAt:])] = buf
	}
	first[7][50] ^= 1
	// 2 is lost, 3 doubled, 4 late and 7 damaged, and all after 9 are lost.
	for _, seq := range []int{0, 1, 3, 3, 5, 6, 4, 7, 8, 9} {
		if _, err := conn.WriteToUDPAddrPort(first[seq], server); err != nil {
			t.Fatal(err)
		}
	}
	f.Finish(t.Context())
	if live := f.Streams(false)[0]; live.Lost != 2 {
		t.Errorf("%d count as lost while more may come, want 2", live.Lost)
	}
	got := f.Streams(true)[0]
	want := result.Datagrams{Sent: got.Sent, Received: 8, Lost: got.Sent - 8, Duplicated: 1, Reordered: 1, Corrupted: 1}
	if *got.Datagrams != want || got.Sent < 10 || len(got.Arrivals) != 8 {
		t.Errorf("got %+v with %d arrivals, want %+v", *got.Datagrams, len(got.Arrivals), want)
	}
}

func TestTCPIsIntactOnlyIfEveryByteIs(t *testing.T) {
	const size = 300_000
	flip := func(to io.Writer, from io.Reader) {
		_, _ = io.CopyN(to, from, 1000)
		var b bytes.Buffer
		_, _ = io.CopyN(&b, from, 1)
		_, _ = to.Write([]byte{^b.Bytes()[0]})
		_, _ = io.Copy(to, from)
	}
	for name, c := range map[string]struct {
		first      func(to io.Writer, from io.Reader)
		intact     bool
		reconnects int
	}{
		"untouched":     {func(to io.Writer, from io.Reader) { _, _ = io.Copy(to, from) }, true, 0},
		"a wrong byte":  {flip, false, 0},
		"a lost server": {func(to io.Writer, from io.Reader) { _, _ = io.CopyN(to, from, 1000) }, true, 1},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), nstest.Patience)
			defer cancel()
			f, h := listen(t, Spec{TCP: true, Bytes: size})
			var l net.Listener
			if err := h.Do(func() (err error) { l, err = net.Listen("tcp", relay.String()); return err }); err != nil {
				t.Fatal(err)
			}
			defer l.Close()
			go func() {
				for pass := c.first; ; pass = func(to io.Writer, from io.Reader) { _, _ = io.Copy(to, from) } {
					from, err := l.Accept()
					if err != nil {
						return
					}
					if to, err := h.Dial(ctx, "tcp", server.String()); err == nil {
						pass(to, from)
						to.Close()
					}
					from.Close()
				}
			}()
			if err := f.Start(time.Now(), relay); err != nil {
				t.Fatal(err)
			}
			f.Complete(ctx)
			if got := f.Streams(true)[0]; got.Bytes != size || got.Intact != c.intact || got.Reconnects != c.reconnects {
				t.Errorf("got %+v", *got.Transfer)
			}
		})
	}
}

func TestAnSSHSessionCarriesFullSegmentsBothWays(t *testing.T) {
	star := bedtest.Star(t)
	a, b := bedtest.Host(t, star, "a", network.Shape{Delay: time.Millisecond}), bedtest.Host(t, star, "b", network.Shape{})
	f, err := Listen(Spec{TCP: true, SSH: true, Hosts: [2]*network.Host{a.Host, b.Host}, Sends: [2]bool{true, true}, Port: 22, Rate: 1e6})
	if errors.Is(err, exec.ErrNotFound) {
		nstest.Unavailable(t, err)
	} else if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	greetings, full := 0, map[bool]int{}
	tap, err := a.Host.Tap(22, func(s network.Sighting) {
		if bytes.Contains(s.Data, []byte("SSH-2.0-OpenSSH")) {
			greetings++
		} else if len(s.Data) == 1500 {
			full[s.Outgoing]++
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	if err := f.Start(time.Now(), netip.AddrPortFrom(b.Addresses[0], 22)); err != nil {
		t.Fatal(err)
	}
	for range 3 {
		for passed, deadline := f.Mark(), time.Now().Add(nstest.Patience); passed() != nil; time.Sleep(time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatal(passed())
			}
		}
	}
	f.Finish(t.Context())
	if tap.Close(); greetings < 2 || full[true] < 10 || full[false] < 10 {
		t.Errorf("saw %d greetings of OpenSSH, and full segments: %d out, %d in", greetings, full[true], full[false])
	}
	for i, s := range f.Streams(true) {
		source := []*network.Access{a, b}[i].Addresses[0]
		if s.Protocol != "ssh" || !s.Intact || s.Reconnects > 0 || s.Bytes < 3*leastSSHWrite || s.Sources[0] != source {
			t.Errorf("%s from %v: %+v", s.Protocol, s.Sources, *s.Transfer)
		}
	}
}

func TestAMarkIsNotPassedWhileNothingArrives(t *testing.T) {
	f, _ := listen(t, Spec{Rate: 400e3, Size: 100})
	passed := f.Mark()
	if err := f.Start(time.Now(), relay); err != nil { // where nobody listens
		t.Fatal(err)
	}
	for f.Streams(false)[0].Sent < 3 {
		time.Sleep(time.Millisecond)
	}
	if err := passed(); err == nil || !strings.Contains(err.Error(), "nothing new has come") {
		t.Errorf("got %v", err)
	}
}
