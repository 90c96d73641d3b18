package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/trimplus/trimplus/internal/certs"
	"github.com/trimplus/trimplus/internal/service"
	"github.com/trimplus/trimplus/translator/remote"
)

func translatorCommand() *cobra.Command {
	var path string
	load := func() (*remote.Config, error) {
		cfg, err := remote.LoadConfig(path)
		if err != nil {
			return nil, usageError{err}
		}
		return cfg, nil
	}
	cmd := &cobra.Command{
		Use:   "translator",
		Short: "Run a translator of a pool, on a host of its own",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			hangups := hangups()
			cfg, err := load()
			if err != nil {
				return err
			}
			server, err := remote.Start(cfg, remote.Options{Log: cmd.ErrOrStderr()})
			if err != nil {
				return err
			}
			serve(cmd.Context(), hangups, server.Reload)
			return server.Close()
		},
	}
	drainer := drainCommand(load)
	for _, c := range []*cobra.Command{cmd, drainer} {
		c.Flags().StringVarP(&path, "config", "c", "translator.toml", "configuration `file`")
	}
	cmd.AddCommand(drainer, certsCommand(), translatorRemoveCommand())
	return cmd
}

func certsCommand() *cobra.Command {
	var dir string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "certs HOST...",
		Short: "Make the certificates for Ix",
		Long: "Make an authority, a certificate for the application servers, and one for each translator.\n" +
			"HOST is the address or name by which the servers reach it. Files that exist are kept.",
		Example: "  trimplus translator certs 10.77.1.11 10.77.1.12",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, hosts []string) error {
			for _, host := range hosts {
				if err := certs.Check(host); err != nil {
					return usageError{err}
				}
			}
			written, err := certs.Make(dir, hosts...)
			err = errors.Join(err, grantKeys(written))
			if asJSON && err == nil {
				return printJSON(cmd.OutOrStdout(), map[string][]string{"written": append([]string{}, written...)})
			}
			for _, file := range written {
				fmt.Fprintln(cmd.OutOrStdout(), "wrote", file)
			}
			if len(written) == 0 && err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), "All are there already. To renew one, delete its two files first.")
			}
			return err
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "certs", "the `folder` for the files")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// grantKeys lets each service read its own private key. None gets the authority's.
func grantKeys(files []string) (err error) {
	for _, file := range files {
		switch name := filepath.Base(file); {
		case name == certs.Server+".key":
			err = errors.Join(err, service.Grant(string(asRole), file))
		case name != certs.Authority+".key" && filepath.Ext(name) == ".key":
			err = errors.Join(err, service.Grant(string(translatorRole), file))
		}
	}
	return err
}

func drainCommand(load func() (*remote.Config, error)) *cobra.Command {
	var undo, asJSON bool
	var wait time.Duration
	cmd := &cobra.Command{
		Use:   "drain",
		Short: "Have the servers move all calls off this host's translator",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := load()
			if err != nil {
				return err
			}
			client, err := cfg.Dial()
			if err != nil {
				return err
			}
			defer client.Close()
			health, err := drain(cmd.Context(), client, !undo, time.Now().Add(wait))
			switch {
			case err != nil:
				return err
			case asJSON:
				err = printJSON(cmd.OutOrStdout(), struct {
					Draining bool `json:"draining"`
					Sessions int  `json:"sessions"`
				}{health.Draining, health.Sessions})
			case !health.Draining:
				fmt.Fprintln(cmd.OutOrStdout(), "The translator takes new calls.")
			default:
				fmt.Fprintf(cmd.OutOrStdout(), "The translator takes no new call, and has %d left.\n", health.Sessions)
			}
			if !undo && wait > 0 && health.Sessions > 0 {
				return fmt.Errorf("not empty after %v: a call stays while it rings, carries a legacy peer's connections, or has nowhere to go", wait)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&undo, "undo", false, "take new calls again")
	cmd.Flags().DurationVar(&wait, "wait", 5*time.Minute, "how long to wait for the last call to leave; 0 returns at once")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// drain returns the translator's health once it is empty, or at the deadline.
func drain(ctx context.Context, client *remote.Client, on bool, deadline time.Time) (remote.Health, error) {
	const answerLimit, pause = 10 * time.Second, 100 * time.Millisecond
	ctx, cancel := context.WithDeadline(ctx, deadline.Add(answerLimit))
	defer cancel()
	if err := client.Drain(ctx, on); err != nil {
		return remote.Health{}, err
	}
	for ; ; time.Sleep(pause) {
		status, err := client.Status(ctx)
		if err != nil {
			return remote.Health{}, err
		}
		health, err := client.Health(ctx)
		health.Sessions += status.Unclaimed // which the kernel still forwards after a restart
		if err != nil || !health.Draining || health.Sessions == 0 || time.Now().After(deadline) {
			return health, err
		}
	}
}
