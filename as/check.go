package as

import (
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/internal/sipstack"
	"github.com/trimplus/trimplus/translator"
)

// Finding is the outcome of one of Check's checks.
type Finding = exam.Finding

// Check says whether a server could run here with this configuration. It changes nothing.
func (c *Config) Check() []Finding {
	f, e := &c.file, new(exam.Exam)
	e.Note("subscribers", exam.OK, "", "%d in all", f.Population())
	for _, note := range f.Notes() {
		e.Note("subscribers", exam.Warning, "", "%s", note)
	}
	e.Private(c.path, f.SubscriberFile)
	e.Certificate(f.SIP.Certificate, f.SIP.Key)
	e.Certificate(f.Translator.Certificate, f.Translator.Key)
	e.Certificate(f.Cluster.Certificate, f.Cluster.Key)
	if !f.Clustered() {
		e.Folder("state", f.StateFolder())
	}

	realms := f.AllRealms()
	var pools []exam.Realm
	for _, r := range realms {
		pools = append(pools, exam.Realm{Pool: config.Prefixes(r.Pool), Link: r.Link, Table: r.Table})
		for _, l := range r.Listen {
			network := "tcp"
			if l.Transport == sipstack.UDP {
				network = "udp"
			}
			e.Listener("sip", network, l.Addr.String(), r.Link)
		}
	}
	if f.Admin.Listen.IsValid() {
		e.Listener("admin", "tcp", f.Admin.Listen.String(), "")
	}
	if f.MGCP.Listen.IsValid() {
		e.Listener("mgcp", "udp", f.MGCP.Listen.String(), realms[0].Link)
	}
	for _, r := range f.Routes {
		e.Route("route", r.NextHop.Addr.Addr(), realms[f.RealmNumber(r.Realm)].Link)
	}
	if len(f.Translator.Remotes) == 0 {
		if e.Gateway(pools, f.Translator.Ports); f.Translator.Datapath != translator.DatapathTUN {
			e.EBPF(f.Translator.Datapath == translator.DatapathEBPF)
		}
	}
	return e.Findings
}
