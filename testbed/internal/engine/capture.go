package engine

import (
	"bytes"
	"net/netip"
	"regexp"
	"slices"
	"sync"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/result"
)

// captureLimit bounds the bytes of packets that a run keeps.
const captureLimit = 256 << 20

// capture keeps the packets at the hosts' ends of all links: SIP, or everything.
type capture struct {
	everything bool
	only       string
	taps       []*network.Tap

	mu      sync.Mutex
	packets []result.Packet
	bytes   int
	missed  uint64
}

func (w *world) startCapture(everything bool) error {
	c := &w.capture
	c.everything = everything
	links := 0
	for _, n := range w.nodes {
		port := uint16(sipPort)
		if everything && (c.only == "" || c.only == n.Name) {
			port = 0
		}
		first := links
		links += len(n.links)
		tap, err := n.Tap(port, func(s network.Sighting) {
			if i := slices.IndexFunc(n.links, func(l *network.Access) bool { return l.Device.Attrs().Index == s.Index }); i >= 0 {
				c.keep(first+i, s)
			}
		})
		if err != nil {
			return err
		}
		c.taps = append(c.taps, tap)
	}
	return nil
}

func (c *capture) keep(link int, s network.Sighting) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bytes+len(s.Data) > captureLimit {
		c.missed++
		return
	}
	c.bytes += len(s.Data)
	c.packets = append(c.packets, result.Packet{At: s.At, Link: link, Outgoing: s.Outgoing, Data: bytes.Clone(s.Data)})
}

var sipStart = regexp.MustCompile(`^(SIP/2\.0 \d{3} |[A-Z]+ \S+ SIP/2\.0\r)`)

func (w *world) collectCapture() {
	c := &w.capture
	for _, tap := range c.taps {
		w.out.Uncaptured += tap.Close()
	}
	w.out.Uncaptured += c.missed
	slices.SortStableFunc(c.packets, func(a, b result.Packet) int { return a.At.Compare(b.At) })
	if c.everything {
		w.out.Packets = c.packets
	}
	for _, p := range c.packets {
		from, to, payload := dissect(p.Data)
		if from.Port() != sipPort && to.Port() != sipPort || !sipStart.Match(payload) {
			continue
		}
		if p.Outgoing {
			w.out.Signalling = append(w.out.Signalling, result.Message{
				Sent: w.at(p.At), Lost: true, From: w.out.Links[p.Link].Host, To: w.owner(to.Addr()),
				Source: from, Destination: to, Text: string(payload),
			})
			continue
		}
		// A NAT on the way changes the addresses, but not the text or the host.
		// Of identical copies, the latest is the one most likely to have arrived.
		for i := len(w.out.Signalling) - 1; i >= 0; i-- {
			if m := &w.out.Signalling[i]; m.Lost && (m.Destination == to || m.To == w.out.Links[p.Link].Host) && m.Text == string(payload) {
				m.Arrived, m.Lost = w.at(p.At), false
				break
			}
		}
	}
}

// dissect returns the ends and payload of a TCP or UDP packet, else zero values.
func dissect(data []byte) (from, to netip.AddrPort, payload []byte) {
	first := layers.LayerTypeIPv4
	if data[0]>>4 == 6 {
		first = layers.LayerTypeIPv6
	}
	p := gopacket.NewPacket(data, first, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
	var source, destination uint16
	switch t := p.TransportLayer().(type) {
	case *layers.UDP:
		source, destination = uint16(t.SrcPort), uint16(t.DstPort)
	case *layers.TCP:
		source, destination = uint16(t.SrcPort), uint16(t.DstPort)
	default:
		return from, to, nil
	}
	flow := p.NetworkLayer().NetworkFlow()
	a, _ := netip.AddrFromSlice(flow.Src().Raw())
	b, _ := netip.AddrFromSlice(flow.Dst().Raw())
	return netip.AddrPortFrom(a, source), netip.AddrPortFrom(b, destination), p.TransportLayer().LayerPayload()
}
