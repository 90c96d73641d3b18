package agent

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"time"

	pion "github.com/pion/sdp/v3"

	"github.com/trimplus/trimplus/internal/loop"
	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/internal/trimsdp"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/translator"
)

// The ends of a binding on a Device.
const (
	applications = 0
	network      = 1
)

// drainLimit bounds a wait for the local buffer to empty.
const drainLimit = time.Minute

// media is a call's place on the device's translator.
type media struct {
	wanted  []translator.Binding
	granted translator.Session
	// session and version are for the o= line. The version rises over all of a
	// call's dialogs, which lets the server order transfers that overlap.
	session, version uint64

	// proven is a peer who may send directly before signalling names her.
	proven      netip.Addr
	provenUntil *loop.Timer
	// flushes counts the releases of held packets that may not be over.
	flushes int
}

// bind makes the translator match the call.
func (c *call) bind() error {
	var wanted []translator.Binding
	var tunnels []translator.Tunnel
	for i, s := range c.streams {
		if s.live {
			wanted, tunnels = append(wanted, c.binding(i, s)), append(tunnels, c.tunnel(i, s))
		}
	}
	if slices.Equal(wanted, c.wanted) && slices.EqualFunc(tunnels, c.granted.Tunnels, translator.Tunnel.Equal) {
		return nil
	}
	c.granted.Generation++
	granted, err := c.a.Translator.Apply(context.Background(), translator.Session{
		ID: c.id, Generation: c.granted.Generation, Bindings: slices.Clone(wanted), Tunnels: tunnels,
	})
	if err != nil {
		return err
	}
	if held(c.wanted) && !held(wanted) {
		c.flushes++
		c.whenDrained(func() { c.flushes-- })
	}
	c.wanted, c.granted = wanted, granted
	return nil
}

func held(bindings []translator.Binding) bool {
	return slices.ContainsFunc(bindings, func(b translator.Binding) bool { return b.Ends[network].Hold })
}

func (c *call) whenDrained(event func()) {
	c.a.workers.Go(func() {
		ctx, cancel := context.WithTimeout(c.a.ctx, drainLimit)
		defer cancel()
		_ = c.a.Translator.Drained(ctx, c.id) // a queue that never empties must not block the route for good
		c.a.loop.Post(event)
	})
}

func (c *call) binding(i int, s *stream) translator.Binding {
	via := s.access()
	b := translator.Binding{ID: i, Kind: s.kind, Listener: network}
	b.Ends[applications] = translator.End{Local: netip.AddrPortFrom(c.alias, s.port), Remote: netip.AddrPortFrom(c.own, s.port)}
	if s.listens {
		b.Listener, b.Ends[applications].Local = applications, netip.AddrPortFrom(c.alias, 0)
	}
	if c.phone != nil {
		b.Ends[applications].Remote, b.Ends[applications].RTCP = s.phone, s.phoneRTCP
	}
	b.Ends[network] = translator.End{
		Local: netip.AddrPortFrom(via.addr(), 0), Link: via.link, Remote: s.remote, RTCP: s.rtcp,
		Proven: c.proven, Hold: via.holding, Expect: c.attempt != nil,
	}
	if way, leads := c.way(s); leads {
		b.Ends[network].Link, b.Ends[network].Hold = way.Link, false
	}
	return b
}

func (c *call) unbind() {
	c.provenUntil.Stop()
	if err := c.a.Translator.Release(context.Background(), c.id, c.granted.Generation); err != nil {
		c.a.Log.Error("bindings not freed", "error", err)
	}
}

// wirePort returns the port of stream i on every link.
func (c *call) wirePort(i int) int {
	s := c.streams[i]
	at := slices.IndexFunc(c.granted.Bindings, func(b translator.Binding) bool { return b.ID == i })
	if at < 0 || (s.kind == translator.TCP || s.kind == translator.UDP) && !s.listens {
		return sdp.DiscardPort
	}
	return int(c.granted.Bindings[at].Ends[network].Local.Port())
}

// description describes, at the address of an access, the streams that on
// selects. The others get port 0. offer is what it answers, if anything.
func (c *call) description(via *access, offer *sdp.Description, on func(*stream) bool) (*sdp.Description, error) {
	if c.phone != nil {
		return c.outward(c.phone.own, via, offer), nil
	}
	addressType := "IP6"
	if via.addr().Is4() {
		addressType = "IP4"
	}
	c.version++
	built := pion.SessionDescription{
		Origin: pion.Origin{
			Username: "-", SessionID: c.session, SessionVersion: c.version,
			NetworkType: "IN", AddressType: addressType, UnicastAddress: via.addr().String(),
		},
		SessionName: "-",
		ConnectionInformation: &pion.ConnectionInformation{
			NetworkType: "IN", AddressType: addressType, Address: &pion.Address{Address: via.addr().String()},
		},
		TimeDescriptions: []pion.TimeDescription{{}},
	}
	for i, s := range c.streams {
		m := &pion.MediaDescription{MediaName: pion.MediaName{Media: s.mediaType, Protos: []string{s.proto}, Formats: s.formats}}
		if s.live && on(s) {
			m.MediaName.Port.Value = c.wirePort(i)
			c.addRole(m, s)
		}
		built.WithMedia(m)
	}
	text, err := built.Marshal()
	if err != nil {
		return nil, err
	}
	d, err := sdp.Parse(text)
	if err != nil {
		return nil, err
	}
	trimsdp.SetProbe(d, world.LocalAddr(via.probes).Port(), c.key)
	c.offerTunnels(d, via)
	return d, nil
}

func (c *call) addRole(m *pion.MediaDescription, s *stream) {
	role, connection := sdp.Active, "new"
	if s.listens {
		role = sdp.Passive
	}
	if c.state == established {
		connection = "existing"
	}
	if s.kind != translator.Datagram {
		m.WithValueAttribute("setup", string(role))
	}
	if s.kind == translator.TCP {
		m.WithValueAttribute("connection", connection)
	}
	m.WithValueAttribute(trimsdp.PortAttr, strconv.Itoa(int(s.port)))
}

// reachable checks that packets can go from an access to a peer's stream. A
// description must not turn the agent against the device itself.
func (c *call) reachable(m *sdp.Media, via *access) error {
	switch addr := m.Addr.Addr(); {
	case addr.IsUnspecified():
	case c.forbidden(addr) || addr == via.addr():
		return errors.New("media may not be sent to that address")
	case !via.toward(addr).IsValid() && via.passage.path.Conn == nil:
		return fmt.Errorf("%v cannot be reached from %v", addr, via.addr())
	}
	return nil
}

func (c *call) forbidden(addr netip.Addr) bool {
	stable := c.a.file.Stable
	return !addr.IsGlobalUnicast() || stable.IPv4.Contains(addr) || stable.IPv6.Contains(addr)
}

// follow points a stream where the peer's description says, or ends it.
func (c *call) follow(s *stream, m *sdp.Media) {
	switch {
	case m == nil || c.reachable(m, s.access()) != nil:
		s.live = false
	case !m.Addr.Addr().IsUnspecified(): // which is hold, and keeps the address
		s.remote, s.rtcp, s.tunnel = m.Addr, netip.AddrPort{}, c.tunnelIn(m)
		if rtcp := m.RTCP(); s.kind == translator.RTP && c.reachable(&sdp.Media{Addr: rtcp}, s.access()) == nil {
			s.rtcp = rtcp
		}
	}
}
