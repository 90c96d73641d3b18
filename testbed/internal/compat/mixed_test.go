package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/runner"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// mix is a run of the testbed in which some hosts have the release, and the
// others the working tree. Restarting a host's daemon upgrades it.
type mix struct {
	name, scenario string
	// older names the hosts, and set holds name=value. Spaces separate the entries.
	older, set string
	handovers  int
}

func TestStoredCallIsResumed(t *testing.T) {
	t.Parallel()
	playAll(t, []mix{
		{"folder after a crash", "upgrade", "home mobile far", "end=restart", 1},
		{"folder after a stop", "upgrade", "home mobile far", "end=drain nat=home tunnel=true", 1},
		{"Redis after a crash", "upgrade", "home mobile far translator", "end=restart store=redis translator=translator nat=home tunnel=true", 1},
		{"Redis after a stop", "upgrade", "home mobile far translator", "end=drain store=redis translator=translator", 1},
	})
}

func TestHandoverAcrossVersions(t *testing.T) {
	t.Parallel()
	mixes := []mix{
		{"direct route, old agent moves", "direct", "mobile", "", 2},
		{"direct route, new agent moves", "direct", "far", "", 2},
		{"old agent, server on one address", "handover", "mobile", "init=true server_nat=one-to-one server_family=4 nat=home", 2},
		{"old server, new translator", "handover", "home", "translator=translator nat=home history=true", 2},
	}
	for _, m := range []mix{
		{name: "old agent", older: "mobile"},
		{name: "old server", older: "home"},
		{name: "old translator", older: "translator", set: "translator=translator"},
	} {
		mixes = append(mixes,
			mix{m.name, "handover", m.older, m.set + " family=6", 2},
			mix{m.name + ", NAT", "handover", m.older, m.set + " nat=home", 2},
			mix{m.name + ", NAT, sudden loss", "handover", m.older, m.set + " nat=strict history=true announced=false", 3},
		)
	}
	playAll(t, mixes)
}

func playAll(t *testing.T, mixes []mix) {
	eachRelease(t, func(t *testing.T, r release) {
		for _, m := range mixes {
			t.Run(m.name, func(t *testing.T) {
				t.Parallel()
				m.play(t, r)
			})
		}
	})
}

func (m mix) play(t *testing.T, r release) {
	source, err := scenario.Find("testdata/" + m.scenario + ".toml")
	if err != nil {
		t.Fatal(err)
	}
	job := runner.Job{Source: source, Seed: 1, Binary: workingTree(t).binary, Set: map[string]string{}, Older: map[string]string{}}
	for pair := range strings.FieldsSeq(m.set) {
		name, value, _ := strings.Cut(pair, "=")
		job.Set[name] = value
	}
	for host := range strings.FieldsSeq(m.older) {
		job.Older[host] = witness(t, r.binary)
	}
	run, err := runner.Run(t.Context(), job, nil)
	if err != nil {
		t.Fatal(err)
	}

	for _, failure := range run.Failures() {
		t.Error(failure)
	}
	if len(run.Handovers) != m.handovers || len(run.Streams) != 4 || slices.ContainsFunc(run.Streams, harmed) {
		t.Errorf("want %d handovers, and UDP and TCP each way with nothing lost; got %d, and %d streams", m.handovers, len(run.Handovers), len(run.Streams))
	}
	for host, script := range job.Older {
		calls, _ := os.ReadFile(script + ".log") // it is missing if there were none
		if starts := strings.Count(string(calls), "--config"); starts != 1 {
			t.Errorf("%s started the release's daemon %d times, not once", host, starts)
		}
	}
	if t.Failed() {
		for _, host := range run.Hosts {
			t.Logf("the log of %s, with the drops %v:\n%s", host.Name, host.Drops, host.Log)
		}
	}
}

func harmed(s result.Stream) bool {
	if u := s.Datagrams; u != nil {
		return u.Sent == 0 || u.Received != u.Sent
	}
	return s.Bytes == 0 || !s.Intact || s.Reconnects > 0
}

// witness returns a script that runs a binary, and notes its arguments in a log
// beside itself. Without that proof a run could pass with no old daemon in it.
func witness(t *testing.T, binary string) string {
	path := filepath.Join(t.TempDir(), "trimplus")
	script := fmt.Sprintf("#!/bin/sh\necho \"$*\" >>\"$0.log\"\nexec %q \"$@\"\n", binary)
	if err := os.WriteFile(path, []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	return path
}
