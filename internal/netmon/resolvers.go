package netmon

import (
	"context"
	"net/netip"
	"time"

	"github.com/godbus/dbus/v5"
)

// busLimit bounds the questions to the host's network services.
const busLimit = 500 * time.Millisecond

// managedResolvers returns the resolvers that systemd-resolved and NetworkManager
// have for a link. A host may run either, both or neither.
func managedResolvers(ctx context.Context, name string, index int) []netip.Addr {
	ctx, cancel := context.WithTimeout(ctx, busLimit)
	defer cancel()
	bus, err := dbus.ConnectSystemBus(dbus.WithContext(ctx))
	if err != nil {
		return nil
	}
	defer bus.Close()
	return append(fromResolved(ctx, bus, index), fromNetworkManager(ctx, bus, name)...)
}

// property reads a property of a service that is running. It starts none.
func property(ctx context.Context, object dbus.BusObject, owner, name string, into any) error {
	return object.CallWithContext(ctx, "org.freedesktop.DBus.Properties.Get", dbus.FlagNoAutoStart, owner, name).Store(into)
}

func fromResolved(ctx context.Context, bus *dbus.Conn, index int) (resolvers []netip.Addr) {
	const service = "org.freedesktop.resolve1"
	var servers []struct {
		Link, Family int32
		Addr         []byte
	}
	if property(ctx, bus.Object(service, "/org/freedesktop/resolve1"), service+".Manager", "DNS", &servers) != nil {
		return nil
	}
	for _, s := range servers {
		if addr, ok := netip.AddrFromSlice(s.Addr); ok && int(s.Link) == index {
			resolvers = append(resolvers, addr)
		}
	}
	return resolvers
}

func fromNetworkManager(ctx context.Context, bus *dbus.Conn, name string) (resolvers []netip.Addr) {
	const service = "org.freedesktop.NetworkManager"
	var entries []map[string]dbus.Variant
	if property(ctx, bus.Object(service, "/org/freedesktop/NetworkManager/DnsManager"), service+".DnsManager", "Configuration", &entries) != nil {
		return nil
	}
	for _, entry := range entries {
		servers, _ := entry["nameservers"].Value().([]string)
		for _, s := range servers {
			if addr, err := netip.ParseAddr(s); err == nil && entry["interface"].Value() == name {
				resolvers = append(resolvers, addr.WithZone(""))
			}
		}
	}
	return resolvers
}
