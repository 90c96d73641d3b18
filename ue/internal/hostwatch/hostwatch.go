// Package hostwatch follows what a running agent needs of its host: an intact TUN
// device, a firewall that admits its ports, and stable prefixes of its own.
package hostwatch

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/ue/internal/firewall"
	"github.com/trimplus/trimplus/ue/internal/overlap"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

const (
	// patience bounds the wait for a look at a firewall that has just changed.
	patience = 1500 * time.Millisecond
	// repairTime is ample for the TUN device to be repaired.
	repairTime = 100 * time.Millisecond

	deviceCheck = "device"
)

// Watch is safe for concurrent use.
type Watch struct {
	device   firewall.Device
	stable   settings.Stable
	ports    atomic.Pointer[firewall.Ports]
	firewall *check
	overlap  *check

	nftables io.Closer // nil if the kernel has none
	stop     context.CancelFunc
	workers  sync.WaitGroup
}

// Start begins to watch. The channel that changed returns is closed at the next
// change of a link, an address or a route.
func Start(file *settings.File, device firewall.Device, changed func() <-chan struct{}, log *slog.Logger) *Watch {
	w := &Watch{device: device, stable: file.Stable}
	w.ports.Store(&firewall.Ports{Stable: file.Stable, Accept: file.Accept, Phone: file.Phone.Port})
	w.firewall = newCheck(log, w.examineFirewall)
	w.overlap = newCheck(log, func() []exam.Finding { return overlap.Examine(w.stable) })
	var err error
	if w.nftables, err = firewall.Follow(w.firewall.invalidate); err != nil {
		log.Debug("changes of the firewall will be noticed late", "error", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	w.stop = stop
	next := changed()
	w.workers.Go(func() { w.firewall.run(ctx) })
	w.workers.Go(func() { w.overlap.run(ctx) })
	w.workers.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-next:
				next = changed()
				w.overlap.invalidate()
			}
		}
	})
	return w
}

// examineFirewall blames the firewall only for what fails twice, since a packet is
// also lost while the TUN device is being repaired or the rules are being loaded.
func (w *Watch) examineFirewall() []exam.Finding {
	ports := *w.ports.Load()
	if ports.None() {
		return nil
	}
	findings := firewall.Examine(w.device, ports)
	if len(findings) > 0 && !slices.Equal(findings, w.firewall.last()) {
		time.Sleep(repairTime)
		findings = firewall.Examine(w.device, ports)
	}
	return findings
}

// Accept takes over a new [accept] table.
func (w *Watch) Accept(accept settings.Accept) {
	ports := *w.ports.Load()
	ports.Accept = accept
	w.ports.Store(&ports)
	w.firewall.invalidate()
}

// Findings returns all that is wrong.
func (w *Watch) Findings(ctx context.Context) []exam.Finding {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if _, fault := w.device.Interface(); fault != nil { // and the firewall cannot be tried
		return append([]exam.Finding{deviceFinding(fault)}, w.overlap.last()...)
	}
	return slices.Concat(w.firewall.latest(ctx), w.overlap.last())
}

func deviceFinding(fault error) exam.Finding {
	return exam.Finding{Check: deviceCheck, Verdict: exam.Problem, Detail: fault.Error(),
		Advice: "tell the program that manages this host's network to leave the interfaces trim* alone"}
}

// Close stops watching.
func (w *Watch) Close() (err error) {
	if w.stop(); w.nftables != nil {
		err = w.nftables.Close()
	}
	w.workers.Wait()
	return err
}
