package main

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/trimplus/trimplus/as"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/internal/service"
	"github.com/trimplus/trimplus/translator/remote"
	"github.com/trimplus/trimplus/ue"
)

// role is a daemon, by the name of its command.
type role string

const (
	asRole         role = "as"
	translatorRole role = "translator"
	ueRole         role = "ue"
)

type checker interface{ Check() []exam.Finding }

// loadAny tells a file's role by the keys that only one role has, and loads it.
func loadAny(path string) (r role, c checker, err error) {
	var keys map[string]any
	if err := config.Load(path, &keys); err != nil {
		return "", nil, err
	}
	has := func(names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return keys[name] != nil })
	}
	switch {
	case has("domain", "sip"):
		c, err = as.LoadConfig(path)
		return asRole, c, err
	case has("identity", "links", "servers"):
		c, err = ue.LoadConfig(path)
		return ueRole, c, err
	case has("listen", "pool"):
		c, err = remote.LoadConfig(path)
		return translatorRole, c, err
	}
	return "", nil, fmt.Errorf("%s has none of domain, listen and identity, and so is no file of a server, a translator or an agent", path)
}

// checkService says whether the role's systemd unit could use a file, if the package is installed.
func checkService(r role, path string) []exam.Finding {
	var tree map[string]any
	if unit, installed := service.Find(string(r)); installed && config.Load(path, &tree) == nil {
		return unit.Check(path, tree)
	}
	return nil
}

type checked struct {
	File     string         `json:"file"`
	Role     role           `json:"role,omitempty"`
	Passed   bool           `json:"passed"`
	Findings []exam.Finding `json:"findings"`
}

func checkCommand() *cobra.Command {
	var asJSON, fileOnly bool
	cmd := &cobra.Command{
		Use:   "check FILE",
		Short: "Validate a configuration file, and this host for it",
		Long: `Validate the file of a server, a translator or an agent. Then check this host:
addresses, routes, forwarding, privileges and eBPF, and whether the systemd service
could read and write what the file names. Nothing is changed or sent.

The exit status is 2 for a mistake in the file, and 1 for a problem of the host.`,
		Example: "  trimplus check /etc/trimplus/as.toml",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var e exam.Exam
			r, cfg, failure := loadAny(args[0])
			if failure != nil {
				if failure = (usageError{failure}); !asJSON {
					return failure
				}
				e.Note("file", exam.Problem, "", "%v", failure)
			} else if e.Note("file", exam.OK, "", "%s is sound for 'trimplus %s'", args[0], r); !fileOnly {
				e.Findings = slices.Concat(e.Findings, cfg.Check(), checkService(r, args[0]))
				if slices.ContainsFunc(e.Findings, exam.Finding.Bad) {
					failure = errors.New("this host is not ready")
				}
			}
			result := checked{args[0], r, failure == nil, e.Findings}
			return errors.Join(report(cmd, asJSON, result, nil, func(w io.Writer) { printFindings(w, e.Findings) }), failure)
		},
	}
	cmd.Flags().BoolVar(&fileOnly, "file-only", false, "leave the host out, as for another machine's file")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
