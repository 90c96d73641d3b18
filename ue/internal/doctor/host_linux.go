package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/ue/internal/control"
	"github.com/trimplus/trimplus/ue/internal/overlap"
)

// prefixes looks for another network among the stable addresses.
func (e *checkup) prefixes() { e.Findings = append(e.Findings, overlap.Examine(e.file.Stable)...) }

// reversePath checks for strict filtering (RFC 3704), which drops all that comes
// over a link without the best route.
func (e *checkup) reversePath(link string) {
	if e.linkCount > 1 && overlap.StrictReversePath(link) {
		e.Note(link, exam.Problem, fmt.Sprintf("sysctl net/ipv4/conf/%s/rp_filter=2", link), "strict reverse-path filtering drops its packets while another link is up")
	}
}

// WithWarnings adds to findings what only a running agent can find out about its
// host: the state of its TUN device, and the ports that the firewall blocks.
func WithWarnings(ctx context.Context, socket string, findings []exam.Finding) []exam.Finding {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	status, _ := control.Dial(socket).Status(ctx) // Examine reports an agent that does not answer
	for _, w := range status.Warnings {
		if w.Check != overlap.CheckName && !slices.Contains(findings, w) { // Examine has taken a newer look at those
			findings = append(findings, w)
		}
	}
	return findings
}
