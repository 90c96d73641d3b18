package engine

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"

	"github.com/trimplus/trimplus/testbed/internal/scenario"
	"github.com/trimplus/trimplus/translator"
	"github.com/trimplus/trimplus/ue"
)

func (w *world) startAgent(ctx context.Context, n *node) (err error) {
	config := w.agentConfig(n)
	if n.spec.Init {
		if config, err = initAgent(ctx, n, config); err != nil {
			return err
		}
	}
	return w.startDaemon(ctx, n, "ue", config)
}

func (w *world) agentConfig(n *node) table {
	server := n.home
	accept := table{"callers": []string{"*"}}
	var tcp, udp []uint16
	for _, c := range w.scenario.Calls {
		if i := slices.Index(c.Between[:], n.Name); i >= 0 && server == nil {
			server = w.node(c.Between[1-i]).home
		}
		if c.Callee() == n.Name {
			tcp, udp = append(tcp, c.Ports(scenario.TCP)...), append(udp, c.Ports(scenario.UDP)...)
			if c.IPv6 {
				accept["family"] = "ipv6"
			}
		}
	}
	if slices.ContainsFunc(w.scenario.Steps, func(s scenario.Step) bool { return s.Do == scenario.Chaos }) {
		udp = append(udp, scenario.ChaosPort)
	}
	if slices.ContainsFunc(w.scenario.Steps, func(s scenario.Step) bool { return s.Do == scenario.Dial && s.To == n.Name }) {
		udp = append(udp, scenario.DialPort)
	}
	accept["tcp"], accept["udp"] = tcp, udp
	var servers []string
	if server != nil {
		for _, node := range w.cluster(server) {
			for _, name := range node.publicNames() {
				servers = append(servers, "udp:"+net.JoinHostPort(name, fmt.Sprint(sipPort)))
			}
		}
	}
	config := table{"servers": servers, "links": n.spec.LinkNames(), "control": n.control(), "accept": accept}
	if w.hasSoftphone(n) {
		config["phone"] = table{"port": phonePort}
	}
	if n.home == nil {
		return overlay(config, table{"identity": "sip:" + n.Name + "@" + n.domain(), "register": false, "port": sipPort})
	}
	return overlay(config, table{"identity": n.uri(), "password": n.password()})
}

// run runs "trimplus ue ..." as a user would, and decodes its JSON into out unless nil.
func (n *node) run(ctx context.Context, out any, args ...string) error {
	return n.execute(ctx, out, slices.Concat([]string{"ue"}, args, []string{"--json", "--control", n.control()})...)
}

// execute is run for any command.
func (n *node) execute(ctx context.Context, out any, args ...string) error {
	text, err := n.output(ctx, args...)
	if err != nil || out == nil {
		return err
	}
	return json.Unmarshal([]byte(text), out)
}

// output runs trimplus, and returns what it printed.
func (n *node) output(ctx context.Context, args ...string) (string, error) {
	p, err := n.Start(n.trimplus(args...))
	if err != nil {
		return "", err
	}
	select {
	case <-p.Done():
	case <-ctx.Done():
		_ = p.Stop(0)
		return "", context.Cause(ctx)
	}
	if p.Wait() != nil {
		return "", fmt.Errorf("%s %s: %s", args[0], args[1], lastWords(p))
	}
	return p.Stdout(), nil
}

// status is what an AS or an agent says of itself, and what the kernel says.
type status struct {
	Calls, Goroutines int
	Translator        translator.Status
	files             int
	// agent is the whole of an agent's answer.
	agent ue.Status
}

func (n *node) status(ctx context.Context) (s status, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	files, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", n.daemon.Pid()))
	s.files = len(files)
	if n.spec.Role == scenario.Translator {
		err = n.scrape(ctx, &s)
		return s, err
	}
	if !n.isAgent() {
		err = n.admin(ctx, http.MethodGet, "status", &s)
		return s, err
	}
	s.agent, err = ue.NewClient(n.control()).Status(ctx)
	s.Calls, s.Goroutines, s.Translator = len(s.agent.Calls), s.agent.Goroutines, s.agent.Translator
	return s, err
}
