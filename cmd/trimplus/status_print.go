package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// text comes from the network, and so is printed with its control codes escaped.
type text string

func (t text) String() string { return printable(string(t)) }

// These are the parts of the admin API's replies that the tables show.
type (
	serverStatus struct {
		Domain       text
		Now, Started time.Time
		Ready        bool
		Problems     []text
		Node         struct {
			Name, Store text
			Nodes       int
		}
		ByClass                  map[string]int `json:"calls_by_class"`
		Registrations, Handovers int
		Translator               struct {
			Fallback text
			Packets  uint64
			Drops    map[string]uint64
		}
	}
	serverTranslator struct {
		Name, Address, Datapath   text
		Up, Draining              bool
		Sessions, Ports, Capacity int
		QueuedBytes               int64 `json:"queued_bytes"`
	}
	serverCall struct {
		ID, Caller, Callee, Class, Route, Translator, Reason text

		CallID         text `json:"call_id"`
		CallerName     text `json:"caller_name"`
		CalleeName     text `json:"callee_name"`
		EndedBy        text `json:"ended_by"`
		Started, Ended time.Time
		Hosts          [2]text
		Anchored       bool
		Away           []struct {
			Party  text
			Notice time.Time
		}
		Offline []struct {
			Party        text
			Since, Until time.Time
		}
		Handovers int
		Recent    []serverHandover `json:"recent_handovers"`
		Streams   []struct {
			Index                    int
			Kind                     text
			Local, Remote            [2]text
			Packets, Queued, Dropped [2]uint64
		}
	}
	serverHandover struct {
		Subscriber, From, To text
		Notice, Transfer     time.Time
		Ack                  float64 `json:"ack_ms"`
		Flush                float64 `json:"flush_ms"`
		Buffered, Dropped    int
	}
	serverMessage struct {
		Time                           time.Time
		Party, Address, Method, Phrase text
		Sent, Body                     bool
		Status, Repeats, Omitted       int
	}
)

const instant = "15:04:05.000"

func printServer(w io.Writer, s serverStatus) {
	health := "not ready"
	if s.Ready {
		health = "ready"
	}
	fmt.Fprintf(w, "server\t%v, %s, up %v\n", s.Domain, health, s.Now.Sub(s.Started).Round(time.Second))
	for _, problem := range s.Problems {
		fmt.Fprintf(w, "problem\t%v\n", problem)
	}
	fmt.Fprintf(w, "state\t%v\n", s.Node.Store)
	if s.Node.Nodes > 1 {
		fmt.Fprintf(w, "node\t%v, one of %d\n", s.Node.Name, s.Node.Nodes)
	}
	fmt.Fprintf(w, "calls\t%d anchored, %d buffering, %d direct, %d ringing\n",
		s.ByClass["anchored"], s.ByClass["buffering"], s.ByClass["direct"], s.ByClass["ringing"])
	fmt.Fprintf(w, "registrations\t%d\nhandovers\t%d\npackets\t%d\n", s.Registrations, s.Handovers, s.Translator.Packets)
	if s.Translator.Fallback != "" {
		fmt.Fprintf(w, "not eBPF\t%v\n", s.Translator.Fallback)
	}
	printDrops(w, s.Translator.Drops)
}

func printDrops(w io.Writer, drops map[string]uint64) {
	for _, reason := range slices.Sorted(maps.Keys(drops)) {
		if drops[reason] > 0 {
			fmt.Fprintf(w, "dropped\t%d %s\n", drops[reason], printable(reason))
		}
	}
}

func printTranslators(w io.Writer, all []serverTranslator) {
	fmt.Fprintln(w, "TRANSLATOR\tAT\tHEALTH\tDATA PATH\tCALLS\tPORTS\tBYTES HELD")
	for _, t := range all {
		health := "up"
		switch {
		case !t.Up:
			health = "down"
		case t.Draining && t.Sessions > 0:
			health = "draining"
		case t.Draining:
			health = "drained"
		}
		fmt.Fprintf(w, "%v\t%v\t%s\t%v\t%d\t%d of %d\t%d\n",
			t.Name, cmp.Or(t.Address, "-"), health, cmp.Or(t.Datapath, "-"), t.Sessions, t.Ports, t.Capacity, t.QueuedBytes)
	}
}

func printCalls(w io.Writer, calls []serverCall, total int, now time.Time) {
	if len(calls) > 0 {
		fmt.Fprintln(w, "\nCALL\tCALLER\tCALLEE\tMEDIA\tMOVES\tTIME")
	}
	for _, c := range calls {
		media := c.Class.String()
		for _, o := range c.Offline {
			media += fmt.Sprintf(", %v offline", o.Party)
		}
		fmt.Fprintf(w, "%v\t%v\t%v\t%s\t%d\t%v\n", c.ID, c.Caller, c.Callee, media, c.Handovers, cmp.Or(c.Ended, now).Sub(c.Started).Round(time.Second))
	}
	if len(calls) < total {
		fmt.Fprintf(w, "\n%d of %d calls; see --search, --class, --offset and --limit.\n", len(calls), total)
	}
}

func (c serverCall) path() string {
	if !c.Anchored || c.Route == "direct" {
		return fmt.Sprintf("%v ═══ %v", c.Hosts[0], c.Hosts[1])
	}
	return fmt.Sprintf("%v ═══ [%v] ═══ %v", c.Hosts[0], cmp.Or(c.Translator, "translator"), c.Hosts[1])
}

func printCall(w io.Writer, c serverCall) {
	party := func(name, uri text) string { return strings.TrimSpace(fmt.Sprintf("%v <%v>", name, uri)) }
	fmt.Fprintf(w, "caller\t%s\ncallee\t%s\nCall-ID\t%v\nstarted\t%s\nmedia\t%v: %s\n",
		party(c.CallerName, c.Caller), party(c.CalleeName, c.Callee), c.CallID, c.Started.Local().Format(time.DateTime), c.Class, c.path())
	for _, a := range c.Away {
		fmt.Fprintf(w, "offline\tthe %v, since %s\n", a.Party, a.Notice.Local().Format(instant))
	}
	for _, o := range c.Offline {
		fmt.Fprintf(w, "offline\tthe %v, since %s; the call waits until %s\n", o.Party, o.Since.Local().Format(time.DateTime), o.Until.Local().Format(time.DateTime))
	}
	if !c.Ended.IsZero() {
		fmt.Fprintf(w, "ended\t%s, %s\n", c.Ended.Local().Format(time.DateTime), strings.TrimSpace(c.EndedBy.String()+" "+c.Reason.String()))
	}
	if len(c.Streams) > 0 {
		fmt.Fprintln(w, "\nSTREAM\tTO\tAT\tFROM\tPACKETS\tHELD\tDROPPED")
	}
	for _, s := range c.Streams {
		for side, name := range []string{"caller", "callee"} {
			fmt.Fprintf(w, "%d %v\t%s\t%v\t%v\t%d\t%d\t%d\n",
				s.Index, s.Kind, name, cmp.Or(s.Remote[side], "-"), s.Local[side], s.Packets[side], s.Queued[side], s.Dropped[side])
		}
	}
	if len(c.Recent) > 0 {
		fmt.Fprintln(w, "\nHANDOVER\tOF\tFROM\tTO\tBUFFER FILL\tTRANSFER\tFLUSH\tBUFFERED\tDROPPED")
	}
	for _, h := range c.Recent {
		start := cmp.Or(h.Notice, h.Transfer)
		fmt.Fprintf(w, "%s\t%v\t%v\t%v\t%s\t%s\t%s\t%d\t%d\n", start.Local().Format(instant), h.Subscriber, h.From, h.To,
			phase(h.Transfer.Sub(start).Seconds()*1000), phase(h.Ack), phase(h.Flush), h.Buffered, h.Dropped)
	}
}

func phase(ms float64) string {
	if ms == 0 {
		return "-"
	}
	return fmt.Sprintf("%.0f ms", ms)
}

func printLadder(w io.Writer, messages []serverMessage) {
	const lane = 34
	blank := strings.Repeat(" ", lane)
	fmt.Fprintf(w, "\n%*s%-*s%-*scallee\n", len(instant)+2, "", lane-1, "caller", lane-1, "server")
	for _, m := range messages {
		if m.Omitted > 0 {
			fmt.Fprintf(w, "(%d messages not kept)\n", m.Omitted)
		}
		label := m.Method.String()
		if m.Status != 0 {
			label = fmt.Sprintf("%d %v", m.Status, cmp.Or(m.Phrase, m.Method))
		}
		if m.Body {
			label += " +body"
		}
		if m.Repeats > 0 {
			label += fmt.Sprintf(" x%d", m.Repeats+1)
		}
		rest := strings.Repeat("─", max(0, lane-len(label)-5))
		arrow := "◄─ " + label + " " + rest + "─"
		if m.Sent != (m.Party == "caller") {
			arrow = "── " + label + " " + rest + "►"
		}
		lanes := []string{arrow, blank}
		if m.Party != "caller" {
			slices.Reverse(lanes)
		}
		fmt.Fprintf(w, "%s  │%s│  %v\n", m.Time.Local().Format(instant), strings.Join(lanes, "│"), m.Address)
	}
}

func addrPort(a netip.AddrPort) string {
	if !a.IsValid() {
		return "-"
	}
	return a.String()
}
