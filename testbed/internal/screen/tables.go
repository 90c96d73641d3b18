package screen

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/trimplus/trimplus/testbed/internal/result"
)

// table prints rows under a heading, both with tabs between cells, if there are any.
func (c console) table(heading string, rows []string) {
	if len(rows) == 0 {
		return
	}
	var text strings.Builder
	t := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprint(t, printable(heading+"\n"+strings.Join(rows, "\n")+"\n"))
	t.Flush()
	first, rest, _ := strings.Cut(text.String(), "\n")
	fmt.Fprintf(c, "%s\n%s\n", c.paint(faint, first), rest)
}

func ms(m result.Millis) string { return fmt.Sprintf("%.1f ms", m) }

func orDash(m result.Millis) string {
	if m == 0 {
		return "-"
	}
	return ms(m)
}

// Run prints one run in full.
func Run(w io.Writer, r *result.Run) {
	c := open(w)
	for _, cmd := range r.Commands {
		fmt.Fprintf(c, "%s\n%s\n", c.paint(bold, printable(cmd.Host+"$ "+cmd.Run)), printable(cmd.Stdout+cmd.Stderr))
	}
	var udp, tcp, moves, paths []string
	for _, s := range r.Streams {
		if way := s.From + " → " + s.To; s.Datagrams != nil {
			udp = append(udp, fmt.Sprintf("%s\t%d\t%d\t%d\t%d\t%s", way, s.Sent, s.Lost, s.Duplicated, s.Reordered, ms(s.LongestGap)))
		} else {
			if s.Protocol != "tcp" {
				way += " (" + s.Protocol + ")"
			}
			tcp = append(tcp, fmt.Sprintf("%s\t%d\t%t\t%d\t%s", way, s.Bytes, s.Intact, s.Reconnects, ms(s.LongestGap)))
		}
	}
	for _, h := range r.Handovers {
		moves = append(moves, fmt.Sprintf("%s %s → %s\t%s\t%s\t%s\t%s\t%s\t%s",
			h.Host, h.From, h.To, kind(h), orDash(h.RTT), ms(h.Attach), ms(h.Register), ms(h.Transfer), orDash(h.Resume)))
	}
	for _, p := range r.Paths {
		var carried []string
		for _, name := range slices.Sorted(maps.Keys(p.Translated)) {
			carried = append(carried, fmt.Sprint(name, " ", p.Translated[name]))
		}
		paths = append(paths, fmt.Sprintf("%s\t%s\t%s", p.Name, orDash(p.RTT), strings.Join(carried, ", ")))
	}
	c.table("UDP\tSENT\tLOST\tDUPLICATED\tREORDERED\tLONGEST GAP", udp)
	c.table("TCP\tBYTES\tINTACT\tRECONNECTS\tLONGEST GAP", tcp)
	var faults []string
	for _, f := range r.Faults {
		faults = append(faults, fmt.Sprintf("%s %s\t%d\t%s\t%s", f.Kind, f.Host, f.Calls, orDash(f.Resume), orDash(f.Served)))
	}
	c.table("FAULT\tCALLS\tMEDIA BACK\tCALLS SERVED", faults)
	c.table("HANDOVER\tKIND\tRTT\tATTACH\tREGISTER\tTRANSFER\tRESUME", moves)
	c.table("PATH\tRTT\tPACKETS TRANSLATED", paths)
	for _, failure := range r.Failures() {
		fmt.Fprintf(c, "%s %s\n", c.paint(red, "✗"), printable(failure))
	}
	if r.Passed {
		fmt.Fprintf(c, "%s %s passed all %d checks (seed %d)\n", c.paint(green, "✓"), printable(r.Scenario), len(r.Checks), r.Seed)
	}
}

func kind(h result.Handover) string {
	switch {
	case h.Buffered:
		return "hard"
	case h.Hard:
		return "hard, no buffer"
	}
	return "soft"
}

// Logs prints what each AS and agent of a run logged.
func Logs(w io.Writer, r *result.Run) {
	for _, h := range r.Hosts {
		for line := range strings.Lines(printable(h.Log)) {
			fmt.Fprintf(w, "%s: %s", h.Name, line)
		}
	}
}

// Batch prints a line for each combination of the swept parameters.
func Batch(w io.Writer, runs []*result.Run, swept []string) {
	c := open(w)
	var labels, rows []string
	groups := map[string][]*result.Run{}
	for _, r := range runs {
		label := Label(r, swept)
		if groups[label] == nil {
			labels = append(labels, label)
		}
		groups[label] = append(groups[label], r)
	}
	for _, label := range labels {
		var passed, lost, sent uint64
		var gap result.Millis
		var resumes []result.Millis
		for _, r := range groups[label] {
			if r.Passed {
				passed++
			}
			for _, s := range r.Streams {
				gap = max(gap, s.LongestGap)
				if s.Datagrams != nil {
					lost, sent = lost+s.Lost, sent+s.Sent
				}
			}
			for _, h := range r.Handovers {
				if h.Resume != 0 {
					resumes = append(resumes, h.Resume)
				}
			}
			for _, f := range r.Faults {
				if f.Resume != 0 {
					resumes = append(resumes, f.Resume)
				}
			}
		}
		resume := "-\t-"
		if slices.Sort(resumes); len(resumes) > 0 {
			resume = ms(resumes[len(resumes)/2]) + "\t" + ms(slices.Max(resumes))
		}
		rows = append(rows, fmt.Sprintf("%s\t%d of %d\t%d of %d\t%s\t%s", label, passed, len(groups[label]), lost, sent, orDash(gap), resume))
	}
	c.table("RUNS\tPASSED\tDATAGRAMS LOST\tLONGEST GAP\tMEDIAN RESUME\tWORST RESUME", rows)
	for _, r := range runs {
		for _, failure := range r.Failures() {
			fmt.Fprintf(c, "%s %s\n", c.paint(red, "✗"), printable(fmt.Sprintf("%s, seed %d: %s", Label(r, swept), r.Seed, failure)))
		}
	}
}

// Label names a run by the swept parameters.
func Label(r *result.Run, swept []string) string {
	if len(swept) == 0 {
		return r.Scenario
	}
	var pairs []string
	for _, name := range swept {
		pairs = append(pairs, name+"="+r.Parameters[name])
	}
	return strings.Join(pairs, " ")
}
