package exam

import (
	"errors"
	"os"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Capability is one of capabilities(7).
type Capability uint

// Those that a daemon may need.
const (
	NetAdmin Capability = unix.CAP_NET_ADMIN
	NetRaw   Capability = unix.CAP_NET_RAW
	sysAdmin Capability = unix.CAP_SYS_ADMIN
	perfmon  Capability = unix.CAP_PERFMON
)

func (c Capability) String() string {
	return map[Capability]string{NetAdmin: "CAP_NET_ADMIN", NetRaw: "CAP_NET_RAW"}[c]
}

func (c Capability) held() bool {
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // a failure reads as none
	return sets[c/32].Effective&(1<<(c%32)) != 0
}

const asRoot = "run this as root; the package's systemd units grant what their daemons need"

// Privileges checks that this process has some capabilities, and may make a TUN device.
func (e *Exam) Privileges(needed ...Capability) {
	var all, missing []string
	for _, c := range needed {
		if all = append(all, c.String()); !c.held() {
			missing = append(missing, c.String())
		}
	}
	if len(missing) > 0 {
		e.Note("privileges", Problem, asRoot, "this process lacks %s", strings.Join(missing, " and "))
	} else {
		e.Note("privileges", OK, "", "this process has %s", strings.Join(all, " and "))
	}
	if tun, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0); err != nil {
		e.Note("tun", Problem, "modprobe tun, and let the daemon's user open the device; a container must be given it", "%v", err)
	} else {
		tun.Close()
	}
}

// EBPF checks that the kernel path can be used. Without it a translator is
// slower, or does not start if its file demands it.
func (e *Exam) EBPF(demanded bool) {
	const loopback = 1
	verdict, otherwise := Warning, "packets will take the slower TUN path"
	if demanded {
		verdict, otherwise = Problem, `datapath = "ebpf" demands it`
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}})
	if err == nil {
		program.Close() // it was never attached
		_, err = link.QueryPrograms(link.QueryOptions{Target: loopback, Attach: ebpf.AttachTCXIngress})
	}
	switch {
	// Without CAP_PERFMON a program may not compare pointers, as one that reads packets must.
	case errors.Is(err, unix.EPERM), !perfmon.held() && !sysAdmin.held():
		e.Note("ebpf", verdict, asRoot, "not permitted without CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN outside any user namespace; %s", otherwise)
	case errors.Is(err, unix.EINVAL):
		e.Note("ebpf", verdict, "use Linux 6.6 or later", "this kernel has no tcx hook; %s", otherwise)
	case err != nil:
		e.Note("ebpf", verdict, "use Linux 6.6 or later", "%v; %s", err, otherwise)
	case !sysAdmin.held():
		e.Note("ebpf", Warning, asRoot, "it works, but without CAP_SYS_ADMIN media stops while the process restarts")
	default:
		e.Note("ebpf", OK, "", "the kernel loads programs, and has the tcx hook")
	}
}
