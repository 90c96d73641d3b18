package engine

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/trimplus/trimplus/testbed/internal/network"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// runInit runs "trimplus init" on the node, and returns the file that it wrote
// and what it printed.
func (n *node) runInit(ctx context.Context, role string, flags ...string) (config table, printed string, err error) {
	if err := os.MkdirAll(n.dir(), 0o755); err != nil {
		return nil, "", err
	}
	if printed, err = n.output(ctx, append([]string{"init", role}, flags...)...); err != nil {
		return nil, "", fmt.Errorf("%s: %w", n.Name, err)
	}
	text, err := os.ReadFile(filepath.Join(n.dir(), role+".toml"))
	if err == nil {
		err = toml.Unmarshal(text, &config)
	}
	return config, printed, err
}

// repeated gives a flag once for each value.
func repeated(flag string, values []string) (args []string) {
	for _, value := range values {
		args = append(args, flag, value)
	}
	return args
}

// initServer is serverConfig with the file and the subscriber that init writes.
// A NAT in front of the AS then forwards only the ports that init printed.
func initServer(ctx context.Context, n *node) (config, model table, err error) {
	config, printed, err := n.runInit(ctx, "as", append(repeated("--public", n.publicNames()), "--domain", n.domain())...)
	if err != nil {
		return nil, nil, err
	}
	if written, _ := config["subscriber"].([]any); len(written) > 0 {
		model, _ = written[0].(table)
	}
	if model == nil {
		return nil, nil, fmt.Errorf("init wrote no subscriber for %s", n.Name)
	}
	if n.spec.Links[0].NAT != scenario.OneToOneNAT || n.spec.Links[0].Passes != nil {
		return config, model, nil
	}
	ports := portsToOpen(printed)
	if len(ports) == 0 {
		return nil, nil, fmt.Errorf("init printed no ports to open for %s: %q", n.Name, printed)
	}
	return config, model, n.link().Gateway.Change(func(p *network.Policy) { p.Passes = ports })
}

var portLine = regexp.MustCompile(`(?m)^\s+(TCP|UDP) +(\d+(?:-\d+)?)\b`)

// portsToOpen reads the lines of init's output such as "  UDP 20000-20999".
func portsToOpen(printed string) (all []network.Ports) {
	for _, m := range portLine.FindAllStringSubmatch(printed, -1) {
		var p network.Ports
		if p.UnmarshalText([]byte(strings.ToLower(m[1])+":"+m[2])) == nil {
			all = append(all, p)
		}
	}
	return all
}

// initAgent returns the file that init writes for an agent. It adds only what a
// user must: the server's password, who may call, and a control socket of its own.
func initAgent(ctx context.Context, n *node, own table) (table, error) {
	flags := slices.Concat(repeated("--address", n.home.publicNames()), []string{"--domain", n.home.domain(), "--user", n.Name})
	config, _, err := n.runInit(ctx, "ue", flags...)
	if err != nil {
		return nil, err
	}
	for _, key := range []string{"accept", "control", "phone"} {
		if value, needed := own[key]; needed {
			overlay(config, table{key: value})
		}
	}
	return config, os.WriteFile(filepath.Join(n.dir(), n.Name+".password"), []byte(n.password()+"\n"), 0o600)
}
