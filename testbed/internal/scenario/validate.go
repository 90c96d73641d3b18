package scenario

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/config"
)

// Limits of a scenario.
const (
	maxHosts   = 32
	maxServers = 16
	maxLinks   = 16
	// maxAllLinks is for all hosts together, as a link's number is a byte of its address.
	maxAllLinks = 250
	maxCalls    = 32
	maxStreams  = 16
	maxRepeat   = 10_000
	maxDelay    = 10 * time.Second
	maxTimeout  = 24 * time.Hour
	// maxPacketRate is for the datagrams of one direction, in a second.
	maxPacketRate    = 50_000
	minSize, maxSize = 20, 65_000
)

// firstPort is where the ports of traffic begin, unless the file names them.
const firstPort = 7000

// A name serves as an interface's, a SIP user's and a domain's.
var namePattern = regexp.MustCompile(`^[a-z][a-z0-9-]{0,14}$`)

// Validate checks the scenario and fills in its defaults.
func (s *Scenario) Validate() error {
	if len(s.Hosts) == 0 || len(s.Hosts) > maxHosts {
		return config.Invalid("host", "want 1 to %d of [[host]]", maxHosts)
	}
	if len(s.HostNames(AS, Translator)) > maxServers {
		return config.Invalid("host", "want at most %d with the role as or translator", maxServers)
	}
	if len(s.Calls) > maxCalls {
		return config.Invalid("call", "want at most %d", maxCalls)
	}
	for i := range s.Hosts {
		if err := s.checkHost(&s.Hosts[i], fmt.Sprintf("host[%d].", i)); err != nil {
			return err
		}
	}
	for i := range s.Hosts {
		if err := s.checkHome(&s.Hosts[i], fmt.Sprintf("host[%d].", i)); err != nil {
			return err
		}
	}
	if err := cmp.Or(s.checkCore(), s.checkTranslators(), s.checkClusters(), s.checkNetworks(), s.checkInit(), s.checkOnly()); err != nil {
		return err
	}
	for i := range s.Calls {
		if err := s.checkCall(i, fmt.Sprintf("call[%d].", i)); err != nil {
			return err
		}
	}
	length := 0.0
	for i := range s.Steps {
		if err := s.checkStep(i, fmt.Sprintf("step[%d].", i)); err != nil {
			return err
		}
		length += (s.Steps[i].Length() + time.Second).Seconds() * float64(s.Steps[i].Times())
	}
	if s.Timeout > maxTimeout || length > maxTimeout.Seconds() {
		return config.Invalid("timeout", "a run may take at most %v", maxTimeout)
	}
	s.Timeout = cmp.Or(s.Timeout, 5*time.Minute+2*time.Duration(length)*time.Second)
	return nil
}

// HostNames lists the hosts in any of the roles, or all.
func (s *Scenario) HostNames(roles ...Role) []string {
	var names []string
	for _, h := range s.Hosts {
		if len(roles) == 0 || slices.Contains(roles, h.Role) {
			names = append(names, h.Name)
		}
	}
	return names
}

// among blames key unless its value is one of the choices, which are called what.
func among(key, value, what string, choices []string) error {
	switch {
	case slices.Contains(choices, value):
		return nil
	case len(choices) == 0:
		return config.Invalid(key, "this needs %s, and the scenario has none", what)
	case value == "":
		return config.Invalid(key, "missing; %s", config.Suggest("", choices))
	}
	return config.Invalid(key, "%q is not %s; %s", value, what, config.Suggest(value, choices))
}

func (s *Scenario) checkHost(h *Host, key string) error {
	const badName = "want up to 15 lower-case letters, digits and hyphens, used once"
	if !namePattern.MatchString(h.Name) || s.Host(h.Name) != h {
		return config.Invalid(key+"name", badName)
	}
	h.Role = cmp.Or(h.Role, Plain)
	if len(h.Config) > 0 && (h.Role == Legacy || h.Role == Core || h.Role == Plain || h.Role == Redis) {
		return config.Invalid(key+"config", "only an AS, a translator or an agent has a config")
	}
	if len(h.Links) == 0 {
		h.Links = []Link{{}}
	}
	if len(h.Links) > maxLinks || (h.Role == AS || h.Role == Translator || h.Role == Redis) && len(h.Links) > 1 {
		return config.Invalid(key+"link", "an AS, a translator or a Redis has one link, and another host at most %d", maxLinks)
	}
	for i := range h.Links {
		l, key := &h.Links[i], fmt.Sprintf("%slink[%d].", key, i)
		l.Name = cmp.Or(l.Name, fmt.Sprint("eth", i))
		if l.Family == "" && h.serves() && l.NAT == "" {
			l.Family = Dual
		}
		if l.Family == "" && l.NAT64 != "" {
			l.Family = IPv6
		}
		l.Family = cmp.Or(l.Family, IPv4)
		switch {
		case !namePattern.MatchString(l.Name) || l.Name == "lo" || slices.Index(h.LinkNames(), l.Name) != i:
			return config.Invalid(key+"name", badName)
		case l.RTT > maxDelay:
			return config.Invalid(key+"rtt", "want at most %v", maxDelay)
		case l.Jitter > l.RTT/2:
			return config.Invalid(key+"jitter", "want at most the delay of one way, which is half of rtt")
		case l.Queue > 0 && l.Rate == 0:
			return config.Invalid(key+"queue", "only a link with a rate has a queue")
		}
		for j, name := range l.Unreachable {
			if err := among(fmt.Sprintf("%sunreachable[%d]", key, j), name, "a host", s.HostNames()); err != nil {
				return err
			}
		}
	}
	return nil
}

// serves reports whether the host is part of a network, and not a device.
func (h *Host) serves() bool {
	return h.Role == AS || h.Role == Translator || h.Role == Redis || h.Role == Core
}

// LinkNames lists the host's links.
func (h *Host) LinkNames() []string {
	var names []string
	for _, l := range h.Links {
		names = append(names, l.Name)
	}
	return names
}

func (s *Scenario) checkHome(h *Host, key string) error {
	servers := s.homes()
	needsOne := h.Role == Agent || h.Role == Translator || h.Role == Redis
	if needsOne && h.Home == "" && len(servers) == 1 {
		h.Home = servers[0]
	}
	if !needsOne && h.Home == "" {
		return nil
	}
	if !needsOne && h.Role != Legacy {
		return config.Invalid(key+"home", "only an agent, a legacy phone, a translator or a Redis has a home")
	}
	if err := among(key+"home", h.Home, "an AS", servers); err != nil {
		return err
	}
	for i, l := range h.Links {
		key := fmt.Sprintf("%slink[%d].family", key, i)
		if !l.Family.Meets(s.Host(h.Home).Links[0].Family) && l.NAT64 == "" {
			return config.Invalid(key, "%s has no address of this family", h.Home)
		}
		if h.Role == Legacy && (l.Family != h.Links[0].Family || l.Family == Dual) {
			return config.Invalid(key, "a legacy subscriber keeps to one IP version")
		}
	}
	return nil
}

func (s *Scenario) checkCall(index int, key string) error {
	c := &s.Calls[index]
	for i, name := range c.Between {
		if err := among(fmt.Sprintf("%sbetween[%d]", key, i), name, "a host that can call", s.HostNames(Agent, Fixed, Legacy, Plain)); err != nil {
			return err
		}
	}
	a, b := s.Host(c.Between[0]), s.Host(c.Between[1])
	switch plain := a.Role == Plain; {
	case a == b:
		return config.Invalid(key+"between", "want two different hosts")
	case plain != (b.Role == Plain):
		return config.Invalid(key+"between", "a plain host has no SIP, so it can be joined only to another")
	case plain && !a.Links[0].Family.Meets(b.Links[0].Family):
		return config.Invalid(key+"between", "these plain hosts have no IP version in common")
	case !plain && a.Home == "" && b.Home == "":
		return config.Invalid(key+"between", "one of the two must have a home")
	}
	c.Caller = cmp.Or(c.Caller, a.Name)
	if err := among(key+"caller", c.Caller, "a party to the call", c.Between[:]); err != nil {
		return err
	}
	if c.Softphone {
		return s.checkSoftphone(index, key)
	}
	for i := range c.Traffic {
		t := &c.Traffic[i]
		t.Port = cmp.Or(t.Port, uint16(firstPort+index*maxStreams+i))
		if err := c.checkTraffic(t, fmt.Sprintf("%straffic[%d].", key, i)); err != nil {
			return err
		}
	}
	if n := len(c.Ports(TCP)) + len(c.Ports(UDP)); n == 0 || n > maxStreams {
		return config.Invalid(key+"traffic", "want 1 to %d streams, as [[call.traffic]] or as ports in tcp and udp", maxStreams)
	}
	for _, p := range []Protocol{TCP, UDP} {
		ports := c.Ports(p)
		for i, port := range ports {
			if port == 0 || port == 5060 || slices.Index(ports, port) != i {
				return config.Invalid(key+string(p), "port %d is taken", port)
			}
		}
	}
	return nil
}

func (c *Call) checkTraffic(t *Traffic, key string) error {
	if t.Protocol == "" {
		return config.Invalid(key+"protocol", `missing; want "udp", "tcp" or "ssh"`)
	}
	if t.From != "" {
		if err := among(key+"from", t.From, "a party to the call", c.Between[:]); err != nil {
			return err
		}
	}
	if t.Protocol.Transport() == TCP {
		if t.Protocol == SSH && t.Congestion != "" {
			return config.Invalid(key+"congestion", "only tcp has this")
		}
		if t.Size != 0 {
			return config.Invalid(key+"size", "only udp has a size; a tcp transfer has bytes")
		}
		return nil
	}
	t.Size = cmp.Or(t.Size, 250)
	switch {
	case t.Bytes != 0:
		return config.Invalid(key+"bytes", "only tcp has this")
	case t.Congestion != "":
		return config.Invalid(key+"congestion", "only tcp has this")
	case t.Size < minSize || t.Size > maxSize:
		return config.Invalid(key+"size", "want %d to %d", minSize, maxSize)
	case t.Rate == 0 || float64(t.Rate)/float64(8*t.Size) > maxPacketRate:
		return config.Invalid(key+"rate", `want a rate such as "1Mbit", of at most %d datagrams a second`, maxPacketRate)
	}
	return nil
}
