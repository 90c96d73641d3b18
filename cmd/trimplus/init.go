package main

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/trimplus/trimplus/internal/service"
)

func initCommand() *cobra.Command {
	var w wishes
	var output string
	cmd := &cobra.Command{
		Use:   "init as|translator|ue",
		Short: "Write a first configuration file",
		Long: `Write a short, commented file for a server, a translator or an agent, and say what
to do next. A server and a translator use this host's own addresses. If devices know
the host by a name, or by an address that a NAT forwards here, give that with --public.

The server's file and the agent's take the password from USER.password beside them,
which gets a random one if it is missing. No file is ever overwritten.`,
		Example: `  trimplus init as --domain example.org --public sip.example.org
  trimplus init ue --domain example.org --address sip.example.org`,
		ValidArgs: []string{string(asRole), string(translatorRole), string(ueRole)},
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		RunE: func(cmd *cobra.Command, args []string) error {
			r := role(args[0])
			s, err := newStarter(r, w, survey(cmd.Context()))
			if err != nil {
				return err
			}
			text, err := render(args[0]+".toml", s)
			if err != nil {
				return err
			}
			out, path := cmd.OutOrStdout(), cmp.Or(output, args[0]+".toml")
			if output == "-" {
				_, err = out.Write(text)
				out, path = cmd.ErrOrStderr(), args[0]+".toml"
			} else {
				err = s.write(out, r, path, text)
			}
			if err != nil {
				return err
			}
			return s.advise(out, r, path)
		},
	}
	flags := cmd.Flags()
	flags.StringVarP(&output, "out", "o", "", "the `file` to write, or - for standard output (default ROLE.toml)")
	flags.StringVar(&w.domain, "domain", "home.test", "the subscribers' `domain`")
	flags.StringSliceVar(&w.users, "user", []string{"alice"}, "the `name` of a subscriber; may be repeated for a server")
	flags.StringSliceVar(&w.public, "public", nil, "the `address` or name at which the outside reaches this host; may be given for each IP version")
	flags.StringSliceVar(&w.addresses, "address", nil, "the server's IP `address`, or for an agent its name; may be repeated (default this host's)")
	flags.StringSliceVar(&w.links, "link", nil, "an `interface` or a pattern for the agent; may be repeated (default all with a default route)")
	return cmd
}

// write makes the file, and the passwords that it names.
func (s *starter) write(out io.Writer, r role, path string, text []byte) error {
	if err := create(path, text, r); errors.Is(err, fs.ErrExist) {
		return usageError{fmt.Errorf("%s exists; move it away, or name another file with --out", path)}
	} else if err != nil {
		return err
	}
	fmt.Fprintf(out, "Wrote %s.\n", path)
	if r == translatorRole {
		return nil
	}
	for _, name := range s.Users {
		secret := filepath.Join(filepath.Dir(path), name+".password")
		if err := create(secret, []byte(rand.Text()+"\n"), r); err == nil {
			fmt.Fprintf(out, "Wrote a random password to %s. The server and the device need the same one.\n", secret)
		} else if !errors.Is(err, fs.ErrExist) {
			return err
		} else if err := service.Grant(string(r), secret); err != nil { // such as one copied from the server
			return err
		}
	}
	return nil
}

// advise says what is left to do.
func (s *starter) advise(out io.Writer, r role, path string) error {
	text, err := render("advice.txt", struct {
		*starter
		Role role
		Path string
	}{s, r, path})
	if err == nil {
		_, err = out.Write(text)
	}
	return err
}

// create writes a new file that only its owner can read, and the role's service
// too, if the package is installed and the owner is root.
func create(path string, text []byte, r role) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, unwritten := f.Write(text)
	if err = errors.Join(unwritten, f.Close(), service.Grant(string(r), path)); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
