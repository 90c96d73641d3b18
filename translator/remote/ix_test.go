package remote

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/trimplus/trimplus/internal/certs"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/translator/internal/ixv1"
)

var ownAddress = netip.MustParseAddr("10.77.9.1")

// echo is a gateway that grants whatever it is asked, unless the session's id names an error.
type echo struct {
	packets, released atomic.Uint64
}

var (
	someStatus = translator.Status{
		Datapath: "tun", Fallback: "why", Sessions: 1, Bindings: 2, Ports: 3, Connections: 4, QueuedBytes: 5, Packets: 6, Bytes: 7, Capacity: 8, Unclaimed: 11,
		Drops: map[string]uint64{"a": 9}, Events: map[string]uint64{"b": 10},
	}
	someCounters = translator.Counters{ID: 1, Bytes: [2]uint64{2, 3}, Queued: [2]uint64{4, 5}, Dropped: [2]uint64{6, 7}, Buffered: [2]uint64{8, 9}}
	somePacket   = translator.Captured{Time: time.Unix(1, 2), Sent: true, Data: []byte("packet"), Missed: 3}
)

func (*echo) Apply(_ context.Context, s translator.Session) (translator.Session, error) {
	for _, r := range refusals {
		if s.ID == r.err.Error() {
			return s, fmt.Errorf("binding 3: %w", r.err)
		}
	}
	return s, nil
}

func (e *echo) Release(context.Context, string, uint64) error   { e.released.Add(1); return nil }
func (*echo) Drained(ctx context.Context, _ string) error       { <-ctx.Done(); return ctx.Err() }
func (*echo) Status(context.Context) (translator.Status, error) { return someStatus, nil }

func (e *echo) Counters(context.Context, string) ([]translator.Counters, error) {
	c := someCounters
	c.Packets[1] = e.packets.Load()
	return []translator.Counters{c}, nil
}

func (*echo) Probe(_ context.Context, from netip.Addr, to netip.AddrPort, key string) error {
	return fmt.Errorf("%v %v %s", from, to, key)
}

func (*echo) Capture(_ context.Context, id string) (iter.Seq[translator.Captured], error) {
	if id != "call" {
		return nil, errors.New("no session")
	}
	return slices.Values([]translator.Captured{somePacket}), nil
}

func testService(t *testing.T, g gateway) *service {
	s := newService(g, serviceConfig{
		Realms: [][]netip.Prefix{{netip.MustParsePrefix("192.0.2.0/28")}}, Host: func() []netip.Addr { return []netip.Addr{ownAddress} },
		Orphan: time.Minute, Log: slog.New(slog.DiscardHandler),
	})
	t.Cleanup(func() { s.Close() })
	return s
}

// listening serves an echo on a Unix socket.
func listening(t *testing.T, id *Identity) (*service, Address) {
	dir, err := os.MkdirTemp("", "ix") // a test's own folder may be too long a path
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	service, at := testService(t, new(echo)), Address{"unix", filepath.Join(dir, "ix.sock")}
	stop, err := serve(service, at, id)
	check(t, err)
	t.Cleanup(func() { check(t, stop()) })
	return service, at
}

func connect(t *testing.T, to Address, id *Identity) *Client {
	c, err := Dial(to, id)
	check(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T any](t *testing.T, got T, err error, want T) {
	t.Helper()
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestEveryMethodCrossesTheWire(t *testing.T) {
	service, at := listening(t, nil)
	c, ctx := connect(t, at, nil), t.Context()
	if info, err := os.Stat(at.address); err != nil || info.Mode().Perm()&0o007 != 0 {
		t.Errorf("the socket is open to all: %v, %v", info, err)
	}
	for _, r := range refusals {
		if _, err := c.Apply(ctx, translator.Session{ID: r.err.Error()}, Restore); !errors.Is(err, r.err) || !strings.HasPrefix(err.Error(), "binding 3: ") {
			t.Errorf("%v arrived as %v", r.err, err)
		}
	}
	call := translator.Session{ID: "call", Generation: 2}
	_, lost := c.Apply(ctx, call, Change)
	check(t, c.Drain(ctx, true))
	if _, refused := c.Apply(ctx, call, Create); !errors.Is(lost, ErrMissing) || !errors.Is(refused, ErrDraining) {
		t.Errorf("a change got %v, and a new session %v", lost, refused)
	}
	granted, err := c.Apply(ctx, call, Restore)
	same(t, granted, err, call)
	missing, err := c.Renew(ctx, []Version{{"call", 2}, {"call", 3}, {"other", 1}})
	same(t, missing, err, []string{"call", "other"})

	health, err := c.Health(ctx)
	same(t, health, err, Health{service.instance, service.config.Realms, []netip.Addr{ownAddress}, true, 1, time.Minute})
	check(t, c.Release(ctx, "call", 2))
	missing, err = c.Renew(ctx, []Version{{"call", 2}})
	same(t, missing, err, []string{"call"})
	status, err := c.Status(ctx)
	same(t, status, err, someStatus)
	counters, err := c.Counters(ctx, "call")
	same(t, counters, err, []translator.Counters{someCounters})
	same(t, c.Probe(ctx, netip.MustParseAddr("192.0.2.1"), netip.MustParseAddrPort("[fd77::1]:7"), "key").Error(), nil, "192.0.2.1 [fd77::1]:7 key")
	packets, err := c.Capture(ctx, "call")
	check(t, err)
	same(t, slices.Collect(packets), nil, []translator.Captured{somePacket})
	_, err = c.Capture(ctx, "other")
	same(t, fmt.Sprint(err), nil, "no session")
	short, cancel := context.WithTimeout(ctx, time.Millisecond)
	defer cancel()
	same(t, errors.Is(c.Drained(short, "call"), ErrNoAnswer), nil, true)

	aimed := translator.Binding{Ends: [2]translator.End{{}, {Remote: netip.AddrPortFrom(ownAddress, 22)}}}
	if _, err := c.Apply(ctx, translator.Session{ID: "call", Bindings: []translator.Binding{aimed}}, Restore); !strings.Contains(fmt.Sprint(err), "own machine") {
		t.Errorf("media for the translator's host: %v", err)
	}
	for _, ends := range [][]*ixv1.End{{{}}, {{}, {Local: []byte{1, 2, 3}}}, {{}, {Realm: 256}}} {
		_, err := c.ix.Apply(ctx, &ixv1.ApplyRequest{Session: &ixv1.Session{Id: "call", Bindings: []*ixv1.Binding{{Ends: ends}}}})
		if !strings.Contains(fmt.Sprint(err), "malformed") {
			t.Errorf("%v: %v", ends, err)
		}
	}
}

// fill gives every field a value, so that a new one cannot be forgotten on the wire.
func fill(t *rapid.T, v reflect.Value) {
	if a, ok := v.Addr().Interface().(*netip.AddrPort); ok {
		size := rapid.SampledFrom([]int{0, 4, 16}).Draw(t, "size")
		if addr, ok := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "address")); ok {
			*a = netip.AddrPortFrom(addr, rapid.Uint16().Draw(t, "port"))
		}
		return
	}
	switch v.Kind() {
	case reflect.Struct:
		for field, value := range v.Fields() {
			if devicesOnly := slices.Contains([]string{"Link", "PathMTU", "Carrier"}, field.Name) || field.Type == reflect.TypeFor[netip.Addr](); !devicesOnly {
				fill(t, value)
			}
		}
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fallthrough
	case reflect.Array:
		for i := range v.Len() {
			fill(t, v.Index(i))
		}
	case reflect.String:
		v.SetString(rapid.String().Draw(t, "text"))
	case reflect.Bool:
		v.SetBool(rapid.Bool().Draw(t, "flag"))
	default:
		v.Set(reflect.ValueOf(rapid.Uint8().Draw(t, "number")).Convert(v.Type()))
	}
}

func TestSessionSurvivesTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var s translator.Session
		fill(t, reflect.ValueOf(&s).Elem())
		if got, err := decodeSession(encodeSession(s)); err != nil || !reflect.DeepEqual(got, s) {
			t.Fatalf("got %+v, %v; want %+v", got, err, s)
		}
	})
}

func TestMutualTLS(t *testing.T) {
	ours, theirs := t.TempDir(), t.TempDir()
	for _, dir := range []string{ours, theirs} {
		_, err := certs.Make(dir, "localhost", "10.77.9.2")
		check(t, err)
	}
	written, err := certs.Make(ours, "localhost", "fd77::1")
	same(t, written, err, []string{filepath.Join(ours, "fd77__1.key"), filepath.Join(ours, "fd77__1.pem")})
	load := func(dir, name, trusted string) *Identity {
		id, err := Credentials{filepath.Join(dir, name+".pem"), filepath.Join(dir, name+".key"), filepath.Join(trusted, "authority.pem")}.Load("")
		check(t, err)
		return id
	}
	own := load(ours, "localhost", ours)
	_, at := listening(t, own)
	want := func(who string, c *Client, admitted bool) {
		t.Helper()
		if _, err := c.Health(t.Context()); (err == nil) != admitted {
			t.Errorf("%s: %v", who, err)
		}
	}
	want("a server", connect(t, at, load(ours, "as", ours)), true)
	want("no certificate", connect(t, at, nil), false)
	want("another authority's server", connect(t, at, load(theirs, "as", ours)), false)
	want("a server that trusts another authority", connect(t, at, load(ours, "as", theirs)), false)
	want("another translator", connect(t, at, load(ours, "10.77.9.2", ours)), false)
	self, err := (&Config{file: file{Listen: at, identity: own}}).Dial()
	check(t, err)
	defer self.Close()
	want("its own command", self, true)

	check(t, own.Replace(load(theirs, "localhost", theirs)))
	want("the old authority, after a reload", connect(t, at, load(ours, "as", theirs)), false)
	want("the new one", connect(t, at, load(theirs, "as", theirs)), true)
	check(t, own.Replace(load(ours, "10.77.9.2", ours)))
	want("a translator with another's name", connect(t, at, load(ours, "as", ours)), false)
	same(t, own.Replace(nil) != nil, nil, true)
}

func TestOrphanLastsWhileItCarriesPackets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for talk, freedAfter := range map[time.Duration]time.Duration{0: time.Minute, time.Hour: time.Hour + time.Minute, 2 * busyOrphan: busyOrphan} {
			g, start := new(echo), time.Now()
			s := testService(t, g)
			_, err := s.Apply(t.Context(), translator.Session{ID: "call"}, Create)
			check(t, err)
			for ; g.released.Load() == 0; time.Sleep(10 * time.Second) {
				if time.Since(start) < talk {
					g.packets.Add(1)
				}
			}
			if got := time.Since(start); got < freedAfter-10*time.Second || got > freedAfter+30*time.Second {
				t.Errorf("with %v of packets it was freed after %v", talk, got)
			}
			s.Close()
		}
	})
}

func TestMistakesInTheFile(t *testing.T) {
	const pool = "\npool = ['192.0.2.0/28']\n"
	for text, want := range map[string]string{
		"listen = '0.0.0.0:7070'" + pool:                                    ":1: listen: beyond loopback",
		"listen = 'localhost:7070'" + pool:                                  ":1: listen: beyond loopback",
		"listen = 'unix:ix.sock'" + pool:                                    "absolute path",
		"listen = '[::1]:7070'":                                             "pool: want addresses",
		"listen = '[::1]:7070'" + pool + "key = 'x'":                        "certificate: missing",
		"listen = '[::1]:7070'" + pool + "realm = [{pool = ['192.0.2.1']}]": ":3: realm.pool: 192.0.2.1/32 overlaps",
		"listen = '[::1]:7070'" + pool + "admin.listen = '10.77.9.1:9061'":  "admin.token must be set",
	} {
		if err := config.Parse("translator.toml", []byte(text), new(defaults())); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s\n got %v\nwant %s", text, err, want)
		}
	}
}
