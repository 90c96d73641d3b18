package agent

import (
	"slices"
	"time"

	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/ue/internal/reach"
)

const (
	// narrowForSIP is the size below which a path counts as narrow. PPPoE's does not.
	narrowForSIP = 1480
	// narrowRetry is the time between two searches for a connection on such a path.
	narrowRetry = 30 * time.Second
)

// connectIfNarrow moves an access's signalling from UDP to a connection when its path
// is narrow (RFC 3261 18.1.1). An INVITE may be too large for such a path, and Linux
// fragments only what is too large for its own link, unless an ICMP error arrives.
func (a *Agent) connectIfNarrow(acc *access) {
	path := acc.passage.path
	if !path.Works() || path.Searching || path.Size >= narrowForSIP || acc.way.Server.Transport != sipstack.UDP {
		return
	}
	if !a.file.Register || acc.gone || acc.comparing != nil || time.Since(acc.soughtConnection) < narrowRetry {
		return
	}
	acc.soughtConnection = time.Now()
	ways := slices.DeleteFunc(a.others(acc), func(w reach.Way) bool {
		return w.Server.Transport == sipstack.UDP || w.Remote.Addr() != acc.way.Remote.Addr()
	})
	if len(ways) == 0 {
		// RFC 3261 18.2.1: a server listens for TCP wherever it does for UDP.
		same := acc.way
		same.Server.Transport = sipstack.TCP
		ways = append(ways, same)
	}
	a.race(acc, append(ways, acc.way), "the path is too narrow for large datagrams")
}
