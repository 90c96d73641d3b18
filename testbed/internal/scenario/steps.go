package scenario

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/trimplus/trimplus/internal/config"
)

// defaultLength is that of a step with no "for".
const defaultLength = time.Second

// stepKeys lists the keys of each action, and under "" those of all.
var stepKeys = map[Action]string{
	"":       "do skip after spread repeat together part",
	Handover: "host to hard outage buffer streams unannounced silent",
	Optimize: "host",
	Anchor:   "host",
	Await:    "host route",
	Measure:  "name for through faster_than",
	Run:      "host command listens",
	Kill:     "host",
	Restart:  "host outage",
	Cut:      "host for",
	Drain:    "host",
	Pause:    "host for",
	Chaos:    "host for",
	Attach:   "host link",
	Detach:   "host link",
	Change:   "host link mtu icmp fragment passes reject portal",
	Renumber: "host link within",
	Sleep:    "host for to",
	Expect:   "host link carrier max_size never within for",
	Dial:     "host to idle",
}

func (s *Scenario) checkStep(index int, key string) error {
	step := &s.Steps[index]
	step.Do = cmp.Or(step.Do, Wait)
	own := strings.Fields(stepKeys[""] + " " + stepKeys[step.Do])
	for field, value := range reflect.ValueOf(*step).Fields() {
		if name := field.Tag.Get("toml"); !value.IsZero() && !slices.Contains(own, name) {
			return config.Invalid(key+name, "a step with do = %q has no such key", step.Do)
		}
	}
	if step.Times() < 0 || step.Times() > maxRepeat {
		return config.Invalid(key+"repeat", "want 0 to %d", maxRepeat)
	}
	if s.Only != "" && step.Part != "" && step.Part != s.Only {
		step.Skip = true
	}
	if step.Times() == 0 {
		return nil
	}
	switch step.Do {
	case Handover:
		return s.checkHandover(step, key)
	case Measure:
		return s.checkMeasure(index, key)
	case Chaos:
		return s.checkChaos(step, key)
	case Kill, Restart, Cut, Drain, Pause:
		return s.checkFault(index, key)
	case Attach, Detach, Change, Renumber:
		return s.checkLinkStep(step, key)
	case Sleep:
		return s.checkSleep(step, key)
	case Expect:
		return s.checkExpect(step, key)
	case Dial:
		return s.checkDial(step, key)
	case Run:
		if step.Command == "" {
			return config.Invalid(key+"command", "missing")
		}
		return among(key+"host", step.Host, "a host", s.HostNames())
	case Await:
		if step.Route == "" {
			return config.Invalid(key+"route", `missing; want "anchored" or "direct"`)
		}
		fallthrough
	case Optimize, Anchor:
		return among(key+"host", step.Host, "an AS", s.HostNames(AS))
	}
	return nil
}

// checkOnly makes sure that the part to play exists.
func (s *Scenario) checkOnly() error {
	if s.Only == "" {
		return nil
	}
	var parts []string
	for _, step := range s.Steps {
		if step.Part != "" && !slices.Contains(parts, step.Part) {
			parts = append(parts, step.Part)
		}
	}
	return among("only", s.Only, "a part of the timeline", parts)
}

// CheckStep checks a step that is not in the file.
func (s *Scenario) CheckStep(step Step) error {
	with := *s
	with.Steps = []Step{step}
	return with.checkStep(0, "")
}

func (s *Scenario) checkHandover(step *Step, key string) error {
	var mobile []string
	for _, h := range s.Hosts {
		if h.Home != "" && len(h.Links) > 1 {
			mobile = append(mobile, h.Name)
		}
	}
	if err := among(key+"host", step.Host, "a host with a home and a second link", mobile); err != nil {
		return err
	}
	h := s.Host(step.Host)
	switch {
	case step.Unannounced && (h.Role != Agent || step.Hard || step.Buffer != nil || len(step.Streams) > 0):
		return config.Invalid(key+"unannounced", "is for an agent, and goes with none of hard, buffer and streams")
	case step.Silent && (!step.Unannounced || slices.ContainsFunc(h.Links, func(l Link) bool { return l.RTT == 0 })):
		return config.Invalid(key+"silent", "needs unannounced = true, and an rtt on each link of the host")
	}
	if len(step.Streams) > 0 && (step.Hard || h.Role != Agent) {
		return config.Invalid(key+"streams", "only an agent's soft handover can leave streams behind")
	}
	if slices.ContainsFunc(step.Streams, func(i int) bool { return i < 0 || i >= maxStreams }) {
		return config.Invalid(key+"streams", "want numbers from 0 to %d", maxStreams-1)
	}
	if step.To == "" {
		return nil
	}
	return among(key+"to", step.To, "a link of "+h.Name, h.LinkNames())
}

func (s *Scenario) checkMeasure(index int, key string) error {
	step := &s.Steps[index]
	step.For = cmp.Or(step.For, defaultLength)
	if step.Name == "" {
		return config.Invalid(key+"name", "missing")
	}
	both := func(t Traffic) bool { return t.Protocol == UDP && t.From == "" }
	if len(s.Calls) == 0 || !slices.ContainsFunc(s.Calls[0].Traffic, both) {
		return config.Invalid(key+"do", "measuring needs udp traffic both ways in the first call")
	}
	if step.Through != nil {
		for i, name := range *step.Through {
			if err := among(fmt.Sprintf("%sthrough[%d]", key, i), name, "an AS", s.HostNames(AS)); err != nil {
				return err
			}
		}
	}
	if step.FasterThan == "" {
		return nil
	}
	var earlier []string
	for _, e := range s.Steps[:index] {
		if e.Do == Measure && e.Times() > 0 {
			earlier = append(earlier, e.Name)
		}
	}
	return among(key+"faster_than", step.FasterThan, "a path measured earlier", earlier)
}
