package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

func (w *world) checkStreams() {
	for _, s := range w.out.Streams {
		// Only an agent, at either end, promises that addresses stay as they are.
		stable := w.node(s.From).isAgent() || w.node(s.To).isAgent()
		faults := streamFaults(s, w.scenario.Allow, stable)
		name := fmt.Sprintf("%s from %s to %s", s.Protocol, s.From, s.To)
		switch {
		case len(faults) > 0:
			w.check(name, false, "%s", strings.Join(faults, ", "))
		case s.Datagrams != nil:
			w.check(name, true, "%d of %d datagrams arrived", s.Received, s.Sent)
		default:
			w.check(name, true, "%d bytes arrived intact", s.Bytes)
		}
	}
}

// streamFaults lists what is wrong with a stream, beyond what is allowed.
func streamFaults(s result.Stream, allow scenario.Allow, stable bool) []string {
	var faults []string
	fault := func(count uint64, allowed bool, what string) {
		if count > 0 && !allowed {
			faults = append(faults, fmt.Sprint(count, " ", what))
		}
	}
	if len(s.Sources) == 0 {
		faults = append(faults, "nothing arrived")
	} else if stable && len(s.Sources) > 1 {
		faults = append(faults, fmt.Sprint("the sender's address changed: ", s.Sources))
	}
	if s.Datagrams != nil {
		fault(s.Lost, allow.Loss, "lost")
		fault(s.Duplicated, false, "duplicated")
		fault(s.Reordered, allow.Reorder, "reordered")
		fault(s.Corrupted, false, "corrupted")
		return faults
	}
	if !s.Intact {
		faults = append(faults, "not intact")
	}
	fault(uint64(s.Reconnects), allow.Reconnect, "reconnects")
	return faults
}

func (w *world) checkPaths() {
	trips := map[string]result.Millis{}
	for i, step := range w.measured {
		path := &w.out.Paths[i]
		var measured bool
		path.RTT, measured = w.roundTrip(*path)
		trips[path.Name] = path.RTT
		var carriers []string
		for _, name := range slices.Sorted(maps.Keys(path.Translated)) {
			if path.Translated[name] > 0 {
				carriers = append(carriers, name)
			}
		}
		seen := fmt.Sprintf("round trip %.1f ms, through no translator", path.RTT)
		if len(carriers) > 0 {
			seen = fmt.Sprintf("round trip %.1f ms, through %s", path.RTT, strings.Join(carriers, " and "))
		}
		switch name := "path " + path.Name; {
		case !measured:
			w.check(name, false, "no datagram crossed it in one of the directions")
		case step.Through != nil && !slices.Equal(carriers, slices.Sorted(slices.Values(*step.Through))):
			w.check(name, false, "%s; want it through %v", seen, *step.Through)
		case step.FasterThan != "" && path.RTT >= trips[step.FasterThan]:
			w.check(name, false, "%s; want it below the %.1f ms of %s", seen, trips[step.FasterThan], step.FasterThan)
		default:
			w.check(name, true, "%s", seen)
		}
	}
}

// heardByPhones counts the SIP so far at each legacy phone whose peers are all
// agents, and which does not move itself. It should hear no more until the BYE,
// except from a node of a cluster that has adopted its call.
func (w *world) heardByPhones() map[*node]uint64 {
	heard := map[*node]uint64{}
	for _, n := range w.nodesIn(scenario.Legacy) {
		moves := slices.ContainsFunc(w.scenario.Steps, func(s scenario.Step) bool {
			return s.Do == scenario.Handover && s.Host == n.Name
		})
		exposed := slices.ContainsFunc(w.calls, func(c *call) bool {
			side := slices.Index(c.ends[:], n)
			return side >= 0 && (!c.ends[1-side].isAgent() || c.ends[1-side].home != nil && w.redisOf(c.ends[1-side].home) != nil)
		})
		if !moves && !exposed && n.phone != nil {
			heard[n] = n.phone.Received()
		}
	}
	return heard
}

func (w *world) checkPhones(before map[*node]uint64) {
	for _, n := range w.nodes {
		if count, ok := before[n]; ok {
			since := n.phone.Received() - count
			w.check("no signalling at "+n.Name, since == 0, "%d SIP messages during the call, after %d to set it up", since, count)
		}
	}
}

// checkLeaks waits for each AS and agent to be as it was before the calls.
func (w *world) checkLeaks(ctx context.Context) {
	nodes := w.running(scenario.AS, scenario.Agent, scenario.Fixed)
	left := make([]error, len(nodes))
	_ = each(nodes, func(n *node) error {
		before := n.idle
		if w.fellBack(n) {
			before.Goroutines, before.files = math.MaxInt, math.MaxInt
		}
		left[slices.Index(nodes, n)] = until(ctx, patience, func() error {
			s, err := n.status(ctx)
			if err != nil {
				return err
			}
			return leaks(before, s)
		})
		return nil
	})
	for i, n := range nodes {
		seen := "no call, binding, port, connection or queued byte"
		if !w.fellBack(n) {
			seen += ", and no more goroutines or files than before"
		}
		w.check("nothing left at "+n.Name, left[i] == nil, "%s", detail(left[i], seen))
	}
}

// fellBack reports whether the node is an agent that ends the run on a network
// which is narrow or blocks UDP, or the home of one. Both then keep connections that they need.
func (w *world) fellBack(n *node) bool {
	return slices.ContainsFunc(w.nodesIn(scenario.Agent), func(agent *node) bool {
		gateway := agent.link().Gateway
		if gateway == nil || agent != n && agent.home != w.first(n) {
			return false
		}
		p := gateway.Policy()
		return p.MTU != 0 && p.MTU < network.FullMTU || !p.Allows("udp", sipPort) || !p.Allows("udp", tunnelPort)
	})
}

func leaks(before, after status) error {
	var found []string
	t := after.Translator
	for what, count := range map[string]int{
		"calls": after.Calls, "sessions": t.Sessions, "bindings": t.Bindings, "ports": t.Ports,
		"connections": t.Connections, "queued bytes": int(t.QueuedBytes),
		"more goroutines": after.Goroutines - before.Goroutines, "more open files": after.files - before.files,
	} {
		if count > 0 {
			found = append(found, fmt.Sprint(count, " ", what))
		}
	}
	if len(found) == 0 {
		return nil
	}
	slices.Sort(found)
	return errors.New(strings.Join(found, ", "))
}

// countLinks fails a run in which the testbed itself lost packets.
func (w *world) countLinks() {
	var trouble error
	i := 0
	for _, n := range w.nodes {
		for _, link := range n.links {
			packets, drops, err := link.Counters()
			if drops[network.DropOverrun] > 0 {
				err = fmt.Errorf("%s of %s could not keep up, and dropped %d packets", link.Name, n.Name, drops[network.DropOverrun])
			}
			trouble = errors.Join(trouble, err)
			out := &w.out.Links[i]
			out.Packets, out.Drops = packets, map[string]uint64{}
			for reason, count := range drops {
				out.Drops[string(reason)] = count
			}
			i++
		}
	}
	w.check("links", trouble == nil, "%s", detail(trouble, "dropped only what the scenario told them to"))
}
