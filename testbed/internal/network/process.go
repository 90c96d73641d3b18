package network

import (
	"cmp"
	"fmt"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// outputLimit is how much of the end of each output of a process is kept.
const outputLimit = 4 << 20

// Process is a program running on a host.
type Process struct {
	cmd             *exec.Cmd
	stdout, stderr  tail
	done            chan struct{}
	err             error
	ended           time.Time
	killed, stopped atomic.Bool
}

// Start runs cmd on the host, in a process group of its own, and keeps its output.
func (h *Host) Start(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, done: make(chan struct{})}
	if cmd.Stderr = &p.stderr; cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	cmd.SysProcAttr = cmp.Or(cmd.SysProcAttr, new(syscall.SysProcAttr))
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pdeathsig = true, syscall.SIGKILL
	// A child left in the background may hold the output open.
	cmd.WaitDelay = 5 * time.Second
	if err := h.Do(cmd.Start); err != nil {
		return nil, fmt.Errorf("%s: %w", h.Name, err)
	}
	go func() {
		p.err = cmd.Wait()
		p.ended = time.Now()
		close(p.done)
	}()
	return p, nil
}

// Program returns the path of a program that comes with a Debian package. It also
// looks in /usr/sbin, which is not on an ordinary user's path.
func Program(name, debianPackage string) (string, error) {
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("this needs %s, of the package %s: %w", name, debianPackage, exec.ErrNotFound)
}

// Run runs cmd on the host to its end. An error includes what it printed.
func (h *Host) Run(cmd *exec.Cmd) error {
	p, err := h.Start(cmd)
	if err != nil {
		return err
	}
	if err := p.Wait(); err != nil {
		return fmt.Errorf("%s: %w: %s", cmd.Args[0], err, strings.TrimSpace(p.Stdout()+p.Stderr()))
	}
	return nil
}

// Pid is the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait waits for the end, and returns an error unless the status was 0.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Exit waits for the end, and returns its time and status (-1 for a signal).
func (p *Process) Exit() (time.Time, int) {
	<-p.done
	return p.ended, p.cmd.ProcessState.ExitCode()
}

// Stop asks the process and its children to end, and kills them after patience.
func (p *Process) Stop(patience time.Duration) error {
	p.stopped.Store(true)
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		select {
		case <-p.done:
			return p.err
		default:
		}
		_ = syscall.Kill(-p.Pid(), signal)
		select {
		case <-p.done:
		case <-time.After(patience):
		}
	}
	return p.Wait()
}

// Kill ends the process as a crash would.
func (p *Process) Kill() {
	p.killed.Store(true)
	_ = p.cmd.Process.Kill() // it may have ended
	<-p.done
}

// Stopped reports whether Stop has been called.
func (p *Process) Stopped() bool { return p.stopped.Load() }

// Killed reports whether Kill has been called.
func (p *Process) Killed() bool { return p.killed.Load() }

// Stdout returns the standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns the standard error so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// tail keeps the last outputLimit bytes written to it.
type tail struct {
	mu   sync.Mutex
	data []byte
}

func (t *tail) Write(b []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.data = append(t.data, b...)
	t.data = t.data[max(0, len(t.data)-outputLimit):]
	return len(b), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.data)
}
