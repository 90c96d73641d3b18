package remote

import (
	"strings"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/translator"
)

// Finding is the outcome of one of Check's checks.
type Finding = exam.Finding

// Check says whether a translator could run here with this configuration. It changes nothing.
func (c *Config) Check() []Finding {
	f, e := &c.file, new(exam.Exam)
	e.Certificate(f.Certificate, f.Key)
	if listen := f.Listen.String(); !strings.HasPrefix(listen, "unix:") {
		e.Listener("listen", "tcp", listen, "")
	}
	if f.Admin.Listen.IsValid() {
		e.Listener("admin", "tcp", f.Admin.Listen.String(), "")
	}
	if f.Admin.Token != "" {
		e.Private(c.path)
	}
	var realms []exam.Realm
	for _, r := range f.realms() {
		realms = append(realms, exam.Realm{Pool: config.Prefixes(r.Pool), Link: r.Link, Table: r.Table})
	}
	if e.Gateway(realms, f.Ports); f.Datapath != translator.DatapathTUN {
		e.EBPF(f.Datapath == translator.DatapathEBPF)
	}
	return e.Findings
}
