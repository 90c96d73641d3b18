package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/trimplus/trimplus/as"
	"github.com/trimplus/trimplus/internal/service"
)

func importCommand() *cobra.Command {
	var m as.Import
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "import SHEET",
		Short: "Import subscribers from a spreadsheet's CSV file",
		Long: `Add the subscribers of a CSV file to the server's subscriber_file, or update them.

The sheet needs a row of headings with "user" in it. The other columns are password,
mobility, number, aliases, optimize, buffer_weight, follow_probes and history. A
subscriber keeps what the sheet has no column for. If any row is wrong, nothing is
written. A running server reads the result at its next SIGHUP.`,
		Example: "  trimplus import staff.csv --config /etc/trimplus/as.toml",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			m.Sheet = args[0]
			done, err := m.Run()
			if err != nil && !errors.Is(err, as.ErrUnwritten) {
				return usageError{fmt.Errorf("nothing was imported:\n%w", err)}
			}
			if err == nil && !m.DryRun {
				err = service.Grant(string(asRole), done.File)
			}
			for _, note := range done.Notes {
				fmt.Fprintln(cmd.ErrOrStderr(), "trimplus: warning:", note)
			}
			return report(cmd, asJSON, done, err, func(w io.Writer) {
				has, next := "has", "Reload the server to put them in force."
				if m.DryRun {
					has, next = "would have", "Nothing was written."
				}
				fmt.Fprintf(w, "%d added, %d changed, %d removed; %s %s %d in all. %s\n", done.Added, done.Changed, done.Removed, done.File, has, done.Total, next)
			})
		},
	}
	cmd.Flags().StringVarP(&m.Config, "config", "c", "as.toml", "the server's configuration `file`")
	cmd.Flags().StringVar(&m.CodePage, "encoding", "", "the code `page` of a sheet that is not Unicode (default windows-1252)")
	cmd.Flags().BoolVar(&m.Replace, "replace", false, "remove the subscribers whom the sheet does not list")
	cmd.Flags().BoolVar(&m.DryRun, "dry-run", false, "say what would change, and write nothing")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
