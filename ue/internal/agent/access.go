package agent

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/trimplus/trimplus/internal/nat64"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/internal/world"
	"github.com/trimplus/trimplus/ue/internal/reach"
)

// access is the agent's presence at one address of one link.
type access struct {
	link string
	flow sipstack.Flow
	// local is its address, and first the server that it was opened for. Unlike flow
	// they never change, and may be read off the loop.
	local, first netip.Addr
	// nat64 is its link's prefix, if there is one.
	nat64 nat64.Prefix
	// probes sends and answers the probes of direct routes.
	probes world.UDPConn
	// routes is the way of new requests, as the registration here gave it.
	routes []string
	// holding keeps what applications send through here, as the link is going.
	holding bool
	// pinned keeps it open for a handover, though nothing uses it yet.
	pinned bool
	// outdated says that its link has an address that is to replace this one.
	outdated bool
	// died says that it went with its link, unannounced.
	died bool
	gone bool

	failover
	passage   passage
	keepAlive keepAlive
}

func (acc *access) addr() netip.Addr { return acc.local }

// toward returns where the access sends in order to reach an address on the
// server's side: that itself, its place behind a NAT64, or the zero address.
func (acc *access) toward(remote netip.Addr) netip.Addr { return acc.nat64.Toward(acc.local, remote) }

// follow takes a registration's Service-Route (RFC 3608). A P-CSCF expects to
// be named before it (TS 24.229 5.1.2A.1.1).
func (acc *access) follow(serviceRoute []string) {
	if acc.routes = nil; len(serviceRoute) == 0 {
		return
	}
	proxy := "sip:" + acc.way.Server.Addr.String() + ";lr"
	if acc.flow.Transport != sipstack.UDP {
		proxy += ";transport=" + string(acc.flow.Transport)
	}
	acc.routes = append([]string{"<" + proxy + ">"}, serviceRoute...)
}

// ways finds how a link reaches its servers, the best first, or says why it does
// not. It asks the kernel, and so is not for the loop.
func (a *Agent) ways(link string) ([]reach.Way, error) {
	ways, err := a.directory.Ways(link)
	if err != nil {
		return nil, fmt.Errorf("%s is not usable: %w", link, err)
	}
	return ways, nil
}

// usable reports whether an access still has its link, address and route.
func (a *Agent) usable(acc *access) bool {
	sources, _ := a.Links.Sources(acc.link, acc.first) // none on an error
	return slices.Contains(sources, acc.addr())
}

// open returns the access for the best of a link's ways, which it makes if need be.
func (a *Agent) open(ways []reach.Way) (*access, error) {
	way := ways[0]
	for _, acc := range a.accesses {
		if acc.link == way.Link && acc.addr() == way.Source {
			acc.pinned, acc.holding, acc.outrun = true, false, false
			return acc, nil
		}
	}
	local, err := a.listen(way)
	if err != nil {
		return nil, err
	}
	probes, err := world.ListenForProbes(a.World, way.Source, way.Link)
	if err != nil {
		a.stack.Unlisten(local)
		return nil, err
	}
	acc := &access{
		link: way.Link, local: way.Source, first: way.Remote.Addr(), nat64: a.directory.NAT64(way.Link), probes: probes, pinned: true,
		flow: way.Flow(local, a.identity.Host), failover: failover{way: way, ways: ways},
	}
	a.accesses = append(a.accesses, acc)
	a.workers.Go(func() { a.readProbes(acc) })
	a.watchPath(acc)
	return acc, nil
}

// listen opens one port for every transport of a link's servers, so that an access
// can change between them and keep its address.
func (a *Agent) listen(way reach.Way) (netip.AddrPort, error) {
	socketFor := func(t sipstack.Transport) sipstack.Transport {
		if t == sipstack.TLS { // the server reaches us on our own connection
			return sipstack.TCP
		}
		return t
	}
	var sockets []sipstack.Transport
	for _, s := range a.file.ServersOf(way.Link) {
		sockets = append(sockets, socketFor(s.Transport))
	}
	first := sipstack.Endpoint{Transport: sipstack.TCP, Addr: netip.AddrPortFrom(way.Source, a.file.Port)}
	if slices.Contains(sockets, sipstack.UDP) {
		first.Transport = sipstack.UDP
	}
	e, err := a.stack.Listen(first, way.Link)
	if err == nil && first.Transport == sipstack.UDP && slices.Contains(sockets, sipstack.TCP) {
		// Our own connections need no listener, so only a fixed port has to be free.
		if _, err := a.stack.Listen(sipstack.Endpoint{Transport: sipstack.TCP, Addr: e.Addr}, way.Link); err != nil && a.file.Port != 0 {
			a.stack.Unlisten(e.Addr)
			return netip.AddrPort{}, err
		}
	}
	return e.Addr, err
}

// wanted returns where a stream belongs that arrives through an access, which
// may be one that we have just left.
func (a *Agent) wanted(via *access) *access {
	if a.current != nil && !via.pinned {
		return a.current
	}
	return via
}

// retire closes an access. Streams that are still on it wait for a transfer.
func (a *Agent) retire(acc *access) {
	if acc.gone {
		return
	}
	acc.gone = true
	acc.stop()
	acc.keepAlive.stop()
	a.stopWatching(acc)
	a.stack.Unlisten(acc.flow.Local)
	acc.probes.Close()
	a.accesses = slices.DeleteFunc(a.accesses, func(x *access) bool { return x == acc })
	if a.reg.via == acc {
		a.reg.drop(errors.New("the link went away"))
	}
	if a.current == acc {
		a.current = nil
	}
}

func (a *Agent) retireUnused() {
	for _, acc := range slices.Clone(a.accesses) {
		if acc != a.current && !acc.pinned && !slices.ContainsFunc(a.calls, func(c *call) bool { return c.uses(acc) }) {
			a.retire(acc)
		}
	}
}
