package scenario

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/trimplus/trimplus/internal/config"
)

// DialPort is the UDP port of the calls that a Dial step places.
const DialPort = 6998

// checkLink checks the name of one of a host's links.
func (h *Host) checkLink(key, name string) error {
	return among(key, name, "a link of "+h.Name, h.LinkNames())
}

// checkLinkStep checks a step that does something to a link, or to its network.
func (s *Scenario) checkLinkStep(step *Step, key string) error {
	if err := among(key+"host", step.Host, "a device", s.HostNames(Agent, Fixed, Legacy, Plain)); err != nil {
		return err
	}
	h := s.Host(step.Host)
	if step.Link == "" && step.Do == Detach {
		return nil
	}
	if len(h.Links) == 1 {
		step.Link = cmp.Or(step.Link, h.Links[0].Name)
	}
	if err := h.checkLink(key+"link", step.Link); err != nil {
		return err
	}
	switch l := h.Links[slices.Index(h.LinkNames(), step.Link)]; {
	case step.Do == Renumber && l.NAT != HomeNAT && l.NAT != StrictNAT && l.NAT64 == "":
		return config.Invalid(key+"link", `%s needs nat = "home" or "strict", or nat64`, l.Name)
	case step.Do == Change && step.MTU == 0 && step.ICMP == nil && step.Fragment == nil && step.Passes == nil && step.Reject == nil && step.Portal == nil:
		return config.Invalid(key+"do", "a change needs mtu, icmp, fragment, passes, reject or portal")
	}
	return step.checkPolicy(key)
}

func (s *Scenario) checkSleep(step *Step, key string) error {
	step.For = cmp.Or(step.For, defaultLength)
	if err := among(key+"host", step.Host, "an agent", s.HostNames(Agent)); err != nil || step.To == "" {
		return err
	}
	return s.Host(step.Host).checkLink(key+"to", step.To)
}

func (s *Scenario) checkExpect(step *Step, key string) error {
	if err := among(key+"host", step.Host, "an agent", s.HostNames(Agent)); err != nil {
		return err
	}
	h := s.Host(step.Host)
	for i, name := range step.Never {
		if err := h.checkLink(fmt.Sprintf("%snever[%d]", key, i), name); err != nil {
			return err
		}
	}
	if step.MaxSize != 0 && (step.MaxSize < minMTU || step.MaxSize > maxMTU) {
		return config.Invalid(key+"max_size", "want %d to %d", minMTU, maxMTU)
	}
	if step.Link == "" {
		return nil
	}
	return h.checkLink(key+"link", step.Link)
}

func (s *Scenario) checkDial(step *Step, key string) error {
	agents := s.HostNames(Agent)
	if err := among(key+"host", step.Host, "an agent", agents); err != nil {
		return err
	}
	if slices.ContainsFunc(s.Calls, func(c Call) bool { return slices.Contains(c.Ports(UDP), DialPort) }) {
		return config.Invalid(key+"do", "this needs UDP port %d, which a [[call]] has", DialPort)
	}
	return among(key+"to", step.To, "another agent", slices.DeleteFunc(agents, func(name string) bool { return name == step.Host }))
}
