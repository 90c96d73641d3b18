package engine

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/trimplus/trimplus/handover"
	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

const adminAddress = "127.0.0.1:9060"

func (w *world) startServer(ctx context.Context, n *node) error {
	write := w.serverConfig
	if n.spec.Init {
		write = func(n *node) (table, table, error) { return initServer(ctx, n) }
	}
	config, model, err := write(n)
	if err != nil {
		return err
	}
	home := w.first(n)
	var subscribers, routes []table
	for _, other := range w.nodes {
		if other.home == home && other.spec.Role != scenario.Translator && other.spec.Role != scenario.Redis {
			subscribers = append(subscribers, other.subscriber(model))
		} else if other != home && other.spec.Role == scenario.AS && other.spec.NodeOf == "" {
			routes = append(routes, table{"domain": other.domain(), "next_hop": "udp:" + other.sipFor(n).String()})
		}
	}
	return w.startDaemon(ctx, n, "as", overlay(config, table{"admin": table{"listen": adminAddress}, "subscriber": subscribers, "route": routes}))
}

// serverConfig returns the testbed's own file for an AS, and the entry that
// those of its agents are modelled on.
func (w *world) serverConfig(n *node) (config, model table, err error) {
	var listen []string
	for _, addr := range n.link().Addresses {
		local := netip.AddrPortFrom(addr, sipPort).String()
		listen = append(listen, "udp:"+local, "tcp:"+local)
	}
	config = table{"domain": w.first(n).domain(), "state": w.stateOf(n), "sip": table{"listen": listen}}
	if n.spec.Links[0].NAT == scenario.OneToOneNAT {
		config["advertise"], config["translator"] = n.link().Public(), table{"pool": n.link().Addresses}
	} else {
		config["translator"], err = w.translatorConfig(n)
	}
	return config, table{"mobility": true}, err
}

// subscriber returns the node's entry in the file of its AS.
func (n *node) subscriber(model table) table {
	entry := table{"mobility": n.isAgent()}
	if n.isAgent() && !n.spec.MobilityOnly {
		entry = maps.Clone(model)
	}
	entry["user"], entry["password"] = n.Name, n.password()
	return overlay(entry, n.spec.Subscriber)
}

// request asks a daemon's admin listener.
func (n *node) request(ctx context.Context, method, path string) (*http.Response, error) {
	client := http.Client{Timeout: patience, Transport: &http.Transport{DialContext: n.Dial, DisableKeepAlives: true}}
	req, err := http.NewRequestWithContext(ctx, method, "http://"+adminAddress+path, nil)
	if err != nil {
		return nil, err
	}
	return client.Do(req)
}

// admin calls the AS's HTTP API, and decodes the answer into out unless nil.
func (n *node) admin(ctx context.Context, method, path string, out any) error {
	res, err := n.request(ctx, method, "/api/v1/"+path)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		body, _ := io.ReadAll(io.LimitReader(res.Body, 1024))
		var refusal struct{ Error string }
		if json.Unmarshal(body, &refusal) == nil && refusal.Error != "" {
			body = []byte(refusal.Error)
		}
		return fmt.Errorf("%s: %s", res.Status, strings.TrimSpace(string(body)))
	}
	if out == nil {
		return nil
	}
	return json.NewDecoder(res.Body).Decode(out)
}

// serverCall is a call as an AS reports it.
type serverCall struct {
	ID       string
	Anchored bool
	Route    handover.Phase // which may be on the way between the two that a scenario names
}

func (n *node) serverCalls(ctx context.Context) ([]serverCall, error) {
	var calls []serverCall
	if err := n.admin(ctx, http.MethodGet, "calls?limit=1000", &calls); err != nil {
		return nil, err
	}
	if len(calls) == 0 {
		return nil, fmt.Errorf("%s has no call", n.Name)
	}
	return calls, nil
}

// reroute has an AS optimize, or anchor, all its calls.
func (w *world) reroute(ctx context.Context, n *node, action scenario.Action) error {
	calls, err := n.serverCalls(ctx)
	if err != nil {
		return err
	}
	for _, c := range calls {
		if err := n.admin(ctx, http.MethodPost, "calls/"+url.PathEscape(c.ID)+"/"+string(action), nil); err != nil {
			return err
		}
	}
	if action == scenario.Optimize {
		w.event(result.Rerouted, n, "translator has left the path")
	} else {
		w.event(result.Rerouted, n, "translator is back on the path")
	}
	return nil
}

func (w *world) awaitRoute(ctx context.Context, n *node, want scenario.Route) error {
	return until(ctx, patience, func() error {
		calls, err := n.serverCalls(ctx)
		if err != nil {
			return err
		}
		for _, c := range calls {
			if string(c.Route) != string(want) {
				return fmt.Errorf("the route is still %s, not %s", c.Route, want)
			}
		}
		w.event(result.Rerouted, n, "route is %s", want)
		return nil
	})
}
