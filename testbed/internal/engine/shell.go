package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/rpc"
	"net/rpc/jsonrpc"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"text/tabwriter"

	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/testbed/internal/result"
	"github.com/trimplus/trimplus/testbed/internal/sandbox"
	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

const (
	shellSocket = sandbox.Dir + "/testbed.sock"
	shellBin    = sandbox.Dir + "/bin"
)

// ShellRequest asks for a scenario's network and calls, with a user's program
// in place of its traffic and timeline.
type ShellRequest struct {
	Request
	// TCP and UDP are ports to add to the first call.
	TCP, UDP []uint16
	// Command is by default the user's shell.
	Command []string
	// Terminal says that the caller has the terminal, and hands it over.
	Terminal bool
}

// Shell keeps a network up for as long as the user's program runs.
func Shell(ctx context.Context, req ShellRequest, _ func(Report)) error {
	s, err := req.Source.Load(req.Set)
	if err != nil {
		return err
	}
	start := s.Hosts[0].Name
	if len(s.Calls) > 0 {
		c := &s.Calls[0]
		start = c.Caller
		c.TCP = slices.Compact(slices.Sorted(slices.Values(append(c.TCP, req.TCP...))))
		c.UDP = slices.Compact(slices.Sorted(slices.Values(append(c.UDP, req.UDP...))))
	}
	for i := range s.Calls {
		c := &s.Calls[i]
		c.TCP, c.UDP, c.Traffic = c.Ports(scenario.TCP), c.Ports(scenario.UDP), nil
	}
	s.Steps, s.Only = nil, ""
	if err := s.Validate(); err != nil {
		return err
	}
	w, ctx := newWorld(ctx, s, req.Seed)
	if err := w.build(false); err != nil {
		return err
	}
	if err := w.open(ctx); err != nil {
		return err
	}
	if err := errors.Join(installTools(), w.serveShell(ctx)); err != nil {
		return err
	}
	n, argv := w.node(start), req.Command
	if len(argv) == 0 {
		argv = []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh")}
		w.welcome(ctx, os.Stderr, n)
	}
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env = append(os.Environ(), w.environment(ctx, n)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Foreground: req.Terminal}
	if err := n.Do(cmd.Start); err != nil {
		return err
	}
	// A shell's status is only that of the last thing typed.
	if err := cmd.Wait(); err != nil && len(req.Command) > 0 {
		return fmt.Errorf("%s: %w", argv[0], err)
	}
	return nil
}

// installTools puts trimplus, and the short names of its shell commands, on the path.
func installTools() error {
	err := errors.Join(os.Mkdir(shellBin, 0o755), os.Setenv("PATH", shellBin+":"+os.Getenv("PATH")),
		os.Symlink("/proc/1/exe", filepath.Join(shellBin, "trimplus")))
	for _, name := range []string{"on", "move", "optimize", "anchor"} {
		script := fmt.Sprintf("#!/bin/sh\nexec %s/trimplus testbed %s \"$@\"\n", shellBin, name)
		err = errors.Join(err, os.WriteFile(filepath.Join(shellBin, name), []byte(script), 0o755))
	}
	return err
}

func (w *world) welcome(ctx context.Context, out io.Writer, here *node) {
	t := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(t, "HOST\tROLE\tLINKS")
	for _, n := range w.nodes {
		var links []string
		for _, l := range n.links {
			links = append(links, l.Name+" "+strings.Trim(fmt.Sprint(l.Addresses), "[]"))
		}
		fmt.Fprintf(t, "%s\t%s\t%s\n", n.Name, n.spec.Role, strings.Join(links, ", "))
	}
	t.Flush()
	fmt.Fprintf(out, "\nYou are on %s.", here.Name)
	if len(w.calls) > 0 {
		c := w.calls[0]
		fmt.Fprintf(out, " Its call reaches %s at $PEER (%s),\non TCP ports %v and UDP ports %v.", c.Callee(), c.peerOf(ctx, here), c.TCP, c.UDP)
	}
	fmt.Fprint(out, `

  on HOST [COMMAND...]               run a program, or a shell, on a host
  move HOST [--hard] [--outage 1s]   hand over to the host's next link
  optimize AS, anchor AS             take a translator off or onto the path
  exit                               remove the network

`)
}

// Console serves the commands typed in a shell. net/rpc needs it exported.
type Console struct {
	ctx   context.Context
	world *world
}

// Place tells how to be on a host.
type Place struct {
	Namespace   string
	Environment []string
}

func (w *world) serveShell(ctx context.Context) error {
	server := rpc.NewServer()
	if err := server.Register(&Console{ctx, w}); err != nil {
		return err
	}
	listener, err := net.Listen("unix", shellSocket)
	if err != nil {
		return err
	}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go server.ServeCodec(jsonrpc.NewServerCodec(conn))
		}
	}()
	return nil
}

// Locate finds a host.
func (c *Console) Locate(name string, place *Place) error {
	n := c.world.node(name)
	if n == nil {
		return fmt.Errorf("no host %q; %s", name, config.Suggest(name, c.world.scenario.HostNames()))
	}
	*place = Place{n.Path(), c.world.environment(c.ctx, n)}
	return nil
}

// Do does a step. Only a handover has a result.
func (c *Console) Do(step scenario.Step, moved *result.Handover) (err error) {
	w := c.world
	if err = w.scenario.CheckStep(step); err != nil {
		return err
	}
	if step.Do != scenario.Handover {
		return w.do(c.ctx, step)
	}
	*moved, err = w.handover(c.ctx, w.node(step.Host), step)
	return err
}

func console[A, R any](method string, arg A) (reply R, err error) {
	client, err := jsonrpc.Dial("unix", shellSocket)
	if err != nil {
		return reply, errors.New(`this command works only inside "trimplus testbed shell"`)
	}
	defer client.Close()
	err = client.Call("Console."+method, arg, &reply)
	return reply, err
}

// Order has the shell's network do a step.
func Order(step scenario.Step) (result.Handover, error) {
	return console[scenario.Step, result.Handover]("Do", step)
}

// Enter replaces this process by a program on a host of the shell's network.
func Enter(host string, argv []string) error {
	place, err := console[string, Place]("Locate", host)
	if err != nil {
		return err
	}
	if len(argv) == 0 {
		argv = []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh")}
	}
	program, err := exec.LookPath(argv[0])
	if err != nil {
		return err
	}
	ns, err := os.Open(place.Namespace)
	if err != nil {
		return err
	}
	defer ns.Close()
	err = os.Unsetenv("PEER")
	for _, entry := range place.Environment {
		name, value, _ := strings.Cut(entry, "=")
		err = errors.Join(err, os.Setenv(name, value))
	}
	runtime.LockOSThread()
	if err = errors.Join(err, unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET)); err != nil {
		return err
	}
	return unix.Exec(program, argv, os.Environ())
}
