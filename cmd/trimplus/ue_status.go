package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/trimplus/trimplus/ue"
)

// watchEvery is how often "ue watch" asks. It misses no handover, since the agent
// remembers the latest.
const watchEvery = 250 * time.Millisecond

func agentStatusCommand() *cobra.Command {
	var flags agentFlags
	return flags.on(&cobra.Command{
		Use:   "status",
		Short: "Show the agent's links, calls and latest handovers",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := ue.NewClient(flags.control).Status(cmd.Context())
			return report(cmd, flags.json, s, err, func(w io.Writer) { printAgent(w, s) })
		},
	})
}

func printAgent(w io.Writer, s ue.Status) {
	fmt.Fprintf(w, "identity\t%s\nregistered\t%t\nstable\t%v, %v\n", s.Identity, s.Registered, s.Stable[0], s.Stable[1])
	if s.PhoneServer.IsValid() {
		fmt.Fprintf(w, "softphone\t%s, at the server %v\n", printable(cmp.Or(s.Phone, "none")), s.PhoneServer)
	}
	for line := range strings.Lines(s.Problem) {
		fmt.Fprintf(w, "problem\t%s\n", printable(strings.TrimSpace(line)))
	}
	for _, f := range s.Warnings {
		fmt.Fprintf(w, "warning\t%s\n\t→ %s\n", printable(f.Detail), printable(f.Advice))
	}
	printDrops(w, s.Translator.Drops)
	fmt.Fprintln(w, "\nLINK\tSTATE\tADDRESS")
	for _, l := range s.Links {
		fmt.Fprintf(w, "%s\t%s\t%s\n", l.Name, linkState(l), linkDetail(l))
	}
	if len(s.Calls) > 0 {
		fmt.Fprintln(w, "\nCALL\tPEER\tADDRESS\tROUTE\tSTREAM\tPORT\tROLE\tLINK\tSENT TO")
	}
	for _, c := range s.Calls {
		for _, st := range c.Streams {
			role := "client"
			if c.Phone {
				role = "phone"
			} else if st.Listens {
				role = "server"
			}
			fmt.Fprintf(w, "%s\t%s\t%v\t%s\t%d\t%s/%d\t%s\t%s\t%s\n",
				c.ID, printable(c.Peer), c.Address, callState(c), st.Index, st.Protocol, st.Port, role, st.Link, addrPort(st.Remote))
		}
	}
	if len(s.Handovers) > 0 {
		fmt.Fprintln(w, "\nHANDOVERS")
	}
	for _, h := range s.Handovers {
		fmt.Fprintf(w, "%s  %s\n", h.Time.Local().Format(time.TimeOnly), describeHandover(h))
	}
}

func linkState(l ue.Link) string {
	if l.Chosen {
		return string(l.State) + ", chosen"
	}
	return string(l.State)
}

func linkDetail(l ue.Link) string {
	switch {
	case !l.Address.IsValid():
		return l.Problem
	case l.Problem != "":
		return fmt.Sprintf("%v, but %s", l.Address, printable(l.Problem))
	case l.Path != nil && l.Path.Tunnel:
		return fmt.Sprintf("%v, %d bytes in a tunnel over %s (%s)", l.Address, l.Path.Size, strings.ToUpper(l.Path.Carrier), l.Path.Obstacle)
	}
	return l.Address.String()
}

func callState(c ue.Call) string {
	if c.Ringing {
		return "ringing"
	}
	return string(c.Route)
}

func describeHandover(h ue.Record) string {
	what := fmt.Sprintf("%s → %s (%s)", h.From, h.To, strings.ReplaceAll(string(h.Reason), "_", " "))
	if h.Error != "" {
		return what + " failed: " + printable(h.Error)
	}
	return fmt.Sprintf("%s: %d call(s) in %.0f ms", what, h.Calls, h.NoticeMS+h.AttachMS+h.RegisterMS+h.TransferMS)
}

func watchCommand() *cobra.Command {
	var flags agentFlags
	return flags.on(&cobra.Command{
		Use:   "watch",
		Short: "Print each change of links and calls as it happens",
		Long:  "Print each change of links and calls as it happens.\nWith --json, each change prints the whole status on one line.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			agent, out := ue.NewClient(flags.control), cmd.OutOrStdout()
			for last := (ue.Status{}); ; {
				now, err := agent.Status(cmd.Context())
				if lines := changes(last, now); err == nil && len(lines) > 0 && flags.json {
					err = json.NewEncoder(out).Encode(now)
				} else if err == nil {
					for _, line := range lines {
						_, err = fmt.Fprintf(out, "%s  %s\n", time.Now().Format(time.TimeOnly), line)
					}
				}
				if last = now; err != nil && cmd.Context().Err() == nil {
					return err
				}
				select {
				case <-time.After(watchEvery):
				case <-cmd.Context().Done():
					return nil
				}
			}
		},
	})
}

// changes describes how a status differs from the one before.
func changes(last, now ue.Status) (lines []string) {
	for _, h := range now.Handovers {
		if !slices.ContainsFunc(last.Handovers, func(old ue.Record) bool { return old.Time.Equal(h.Time) }) {
			lines = append(lines, "handover "+describeHandover(h))
		}
	}
	known := facts(last)
	for _, fact := range facts(now) {
		if !slices.Contains(known, fact) || last.Identity == "" {
			lines = append(lines, fact)
		}
	}
	for _, c := range last.Calls {
		if !slices.ContainsFunc(now.Calls, func(still ue.Call) bool { return still.ID == c.ID }) {
			lines = append(lines, fmt.Sprintf("call %s with %s: ended", c.ID, printable(c.Peer)))
		}
	}
	return lines
}

func facts(s ue.Status) []string {
	lines := []string{fmt.Sprintf("registered: %t", s.Registered)}
	if s.Problem != "" {
		lines = append(lines, "problem: "+printable(strings.ReplaceAll(s.Problem, "\n", "; ")))
	}
	for _, f := range s.Warnings {
		lines = append(lines, "warning: "+printable(f.Detail))
	}
	if s.PhoneServer.IsValid() {
		lines = append(lines, "softphone: "+printable(cmp.Or(s.Phone, "none")))
	}
	for _, l := range s.Links {
		lines = append(lines, fmt.Sprintf("link %s: %s, %s", l.Name, linkState(l), linkDetail(l)))
	}
	for _, c := range s.Calls {
		lines = append(lines, fmt.Sprintf("call %s with %s: %s", c.ID, printable(c.Peer), callState(c)))
	}
	return lines
}

func doctorCommand() *cobra.Command {
	var path string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Say what is wrong with the agent or its host, and how to mend it",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := ue.LoadConfig(path)
			if err != nil {
				return usageError{err}
			}
			findings := ue.Diagnose(cmd.Context(), cfg)
			err = report(cmd, asJSON, findings, nil, func(w io.Writer) { printFindings(w, findings) })
			if slices.ContainsFunc(findings, ue.Finding.Bad) {
				err = errors.Join(err, errors.New("the doctor found problems"))
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&path, "config", "c", "ue.toml", "the agent's configuration `file`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
