package reach

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/internal/simnet"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// site is a directory with one link, whose resolver gives one answer to every question.
type site struct {
	*Directory
	t      *testing.T
	links  *simnet.Links
	answer atomic.Value
}

func simulate(t *testing.T, servers string, script func(s *site)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		file := settings.Default()
		if err := config.Parse("ue.toml", []byte("identity = 'sip:alice@home.test'\npassword = 'secret'\nservers = "+servers), &file); err != nil {
			t.Fatal(err)
		}
		s := &site{t: t, links: new(simnet.Network).Links(nil)}
		s.Directory = New(&file, s.links, slog.New(slog.DiscardHandler))
		defer s.Close()
		script(s)
	})
}

func parse(texts ...string) (addrs []netip.Addr) {
	for _, text := range texts {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	return addrs
}

// join puts the link on a network.
func (s *site) join(own []netip.Addr, answer ...string) {
	s.answer.Store(parse(answer...))
	s.links.Plug("wlan0", simnet.Link{Addrs: own, Resolver: func(context.Context, string) ([]netip.Addr, error) {
		return s.answer.Load().([]netip.Addr), nil
	}})
	s.Survey()
	synctest.Wait()
}

func (s *site) want(remotes string) []Way {
	s.t.Helper()
	ways, _ := s.Ways("wlan0") // the comparison shows an error
	var got []string
	for _, w := range ways {
		got = append(got, fmt.Sprint(w.Server.Transport, ":", w.Remote.Addr()))
	}
	if fmt.Sprint(got) != "["+remotes+"]" {
		s.t.Fatalf("got %v, want %s", got, remotes)
	}
	return ways
}

func TestIPVersionsTakeTurns(t *testing.T) {
	simulate(t, `["udp:home"]`, func(s *site) {
		s.join(parse("10.0.1.2", "fd00:1::2"), "192.0.2.2", "192.0.2.1", "2001:db8::1", "2001:db8::2", "224.0.0.1", "::1")
		s.want("udp:2001:db8::1 udp:192.0.2.1 udp:2001:db8::2 udp:192.0.2.2")
	})
}

func TestWinnerGoesFirstOnItsNetworkForAnHour(t *testing.T) {
	const configured, hotel = "udp:192.0.2.1 tcp:192.0.2.1", "tcp:192.0.2.1 udp:192.0.2.1"
	simulate(t, `["udp:192.0.2.1", "tcp:192.0.2.1"]`, func(s *site) {
		s.join(parse("10.0.1.2"))
		ways := s.want(configured)
		s.Prefer(ways[1], ways[0])
		s.want(hotel)
		s.join(parse("10.0.2.2"))
		s.want(configured)
		s.join(parse("10.0.1.9"))
		s.want(hotel)
		time.Sleep(winnerMemory)
		s.want(configured)
	})
}

func TestFailedServerGoesLastEverywhere(t *testing.T) {
	simulate(t, `["udp:192.0.2.1", "udp:192.0.2.2"]`, func(s *site) {
		s.join(parse("10.0.1.2"))
		ways := s.want("udp:192.0.2.1 udp:192.0.2.2")
		s.Prefer(ways[1], ways[0])
		s.join(parse("10.0.2.2"))
		s.want("udp:192.0.2.2 udp:192.0.2.1")
	})
}

func TestOnlyAnAnswerThatWorkedIsAServer(t *testing.T) {
	simulate(t, `["udp:home"]`, func(s *site) {
		s.join(parse("10.0.1.2"), "192.0.2.1", "192.0.2.2")
		s.Registered(s.want("udp:192.0.2.1 udp:192.0.2.2")[0])
		s.join(parse("10.0.2.2"), "10.0.2.1")
		s.want("udp:10.0.2.1 udp:192.0.2.1 udp:192.0.2.2")
		if !s.IsServer("wlan0", netip.MustParseAddr("192.0.2.2")) || s.IsServer("wlan0", netip.MustParseAddr("10.0.2.1")) {
			s.t.Error("want the cluster's other node taken for a server, and the portal not")
		}
	})
}

func TestPrefixOutlivesABadAnswerButNotItsNetwork(t *testing.T) {
	const plain, synthesized = "192.0.0.170", "2001:db8:64::192.0.0.170"
	simulate(t, `["udp:192.0.2.1"]`, func(s *site) {
		s.join(parse("fd00:1::2"), plain) // the AAAA record was lost
		s.want("")
		s.answer.Store(parse(plain, synthesized))
		time.Sleep(2 * retryAfter)
		s.want("udp:2001:db8:64::c000:201")
		s.answer.Store(parse(plain))
		time.Sleep(2 * refreshAfter)
		s.want("udp:2001:db8:64::c000:201")
		if s.join(parse("fd00:2::2"), plain); s.NAT64("wlan0") != (nat64.Prefix{}) {
			s.t.Errorf("the next network has inherited %v", s.NAT64("wlan0"))
		}
	})
}
