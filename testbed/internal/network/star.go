package network

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Star is a small internet: one router, to which every link of every host
// leads, straight or through a Gateway. Link number n is 10.77.n.0/24 and
// fd77:n::/64, with the host at 1.
type Star struct {
	router  *Host
	carrier *Carrier
	hosts   []*Host
	links   int
	// stops end the services of the router and the gateways.
	stops []func()
}

// NewStar makes the router. The seed decides all loss and jitter.
func NewStar(seed uint64) (*Star, error) {
	carrier, err := NewCarrier(seed)
	if err != nil {
		return nil, err
	}
	s := &Star{carrier: carrier}
	if s.router, err = s.AddHost("router"); err == nil {
		err = s.router.Forward()
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close removes the hosts and links.
func (s *Star) Close() {
	for _, stop := range s.stops {
		stop()
	}
	s.carrier.Close()
	for _, h := range s.hosts {
		h.Close()
	}
}

// AddHost makes a host with no link yet.
func (s *Star) AddHost(name string) (*Host, error) {
	h, err := NewHost(name)
	if err == nil {
		s.hosts = append(s.hosts, h)
	}
	return h, err
}

// AddLink gives a host a link straight to the router, to which it is not yet attached.
func (s *Star) AddLink(h *Host, name string, ipv4, ipv6 bool, shape Shape) (*Access, error) {
	return s.Add(h, Plan{Name: name, IPv4: ipv4, IPv6: ipv6, Shape: shape})
}

// Add is AddLink for any kind of link.
func (s *Star) Add(h *Host, plan Plan) (*Access, error) {
	s.links++
	a := newAccess(plan, s.links)
	port := End{Host: s.router, Name: fmt.Sprint("port", a.number)}
	next := port
	if plan.Site != nil {
		gateway, err := s.AddHost(fmt.Sprintf("%s's gateway on %s", h.Name, plan.Name))
		if err != nil {
			return nil, err
		}
		next = End{Host: gateway, Name: insideName}
	}
	var err error
	if a.Link, err = s.carrier.Connect(End{Host: h, Name: plan.Name}, next, plan.Shape); err != nil {
		return nil, err
	}
	a.setCut(true)
	a.End = a.Ends[0]
	for _, own := range a.prefixes {
		for _, hop := range a.nextHops(own.Addr()) {
			err = errors.Join(err, a.Ends[1].Up(netip.PrefixFrom(hop, own.Bits())))
		}
	}
	if err != nil || plan.Site == nil {
		return a, err
	}
	uplink, err := s.carrier.Connect(End{Host: next.Host, Name: outsideName}, port, Shape{})
	if err != nil {
		return nil, err
	}
	a.Gateway = newGateway(a, uplink, *plan.Site)
	s.stops = append(s.stops, a.Gateway.close)
	if err := a.Gateway.start(); err != nil {
		return nil, fmt.Errorf("the network of %s on %s: %w", plan.Name, h.Name, err)
	}
	return a, nil
}

// Separate makes the router discard all that two links send to each other.
func (s *Star) Separate(a, b *Access) error { return blackHoles(a, b, s.router.Netlink.RuleAdd) }

// Rejoin undoes Separate.
func (s *Star) Rejoin(a, b *Access) error { return blackHoles(a, b, s.router.Netlink.RuleDel) }

func blackHoles(a, b *Access, change func(*netlink.Rule) error) error {
	var err error
	for _, x := range a.routed() {
		for _, y := range b.routed() {
			if x.Addr().Is4() != y.Addr().Is4() {
				continue
			}
			for _, pair := range [][2]netip.Prefix{{x, y}, {y, x}} {
				rule := netlink.NewRule()
				rule.Src, rule.Dst = ipNet(pair[0]), ipNet(pair[1])
				rule.Type = unix.FR_ACT_BLACKHOLE
				err = errors.Join(err, change(rule))
			}
		}
	}
	return err
}
