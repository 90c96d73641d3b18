package fastpath

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/trimplus/trimplus/translator/internal/packet"
)

// A lasting path belongs to the interfaces, not to a process or a file system,
// so it ends with its network namespace and is unknown in any other.
const (
	// programPrefix and the index of the TUN device name its programs. Every
	// release must keep to this, to be able to replace those of any other.
	programPrefix = "trim_"
	// The number in these names is the layout. Raise it when a rule or a note
	// changes its meaning.
	rulesName = "trim_rules_1"
	notesName = "trim_notes_1"

	// drainLimit is how long Leave waits for the packets that Go still has.
	drainLimit = time.Second
)

// ErrLayout says that what the kernel holds is of a release that we cannot read.
var ErrLayout = errors.New("its eBPF programs are missing, or have another layout")

// CanLast says why a successor with our privileges could not take over, or nil.
// Only Read, Attach and Sweep need them, so a process may shed them once it runs.
func CanLast() error {
	if _, err := ebpf.ProgramGetNextID(0); err != nil && !errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("opening a loaded eBPF program takes CAP_SYS_ADMIN outside any user namespace: %w", err)
	}
	return nil
}

// Rule is a rule that a former process left.
type Rule struct {
	Session uint64
	Flow    packet.Tuple
	// Route has only what the kernel knows: Src, Dst and IgnoreDF.
	Route   packet.Route
	Carried Traffic
}

// Read returns what a former process left for the TUN device of an index.
func Read(tun int) (rules []Rule, notes []Note, err error) {
	maps := map[string]*ebpf.Map{}
	defer func() {
		for _, m := range maps {
			err = errors.Join(err, m.Close())
		}
	}()
	if err := eachLasting(tun, func(program *ebpf.Program, owner int) error {
		if owner != tun || len(maps) > 0 {
			return nil
		}
		return openMaps(program, maps)
	}); err != nil {
		return nil, nil, err
	}
	if err := readAll(maps[rulesName], func(f Flow, r rule) {
		to := Flow{Ends: r.Ends, V6: r.V6}.Tuple()
		rules = append(rules, Rule{r.Session, f.Tuple(), packet.Route{Src: to.Src, Dst: to.Dst, IgnoreDF: r.Splits}, r.Carried})
	}); err != nil {
		return nil, nil, err
	}
	if err := readAll(maps[notesName], func(s Subject, c Content) { notes = append(notes, Note{s, c}) }); err != nil {
		return nil, nil, err
	}
	return rules, notes, nil
}

func openMaps(program *ebpf.Program, byName map[string]*ebpf.Map) error {
	info, err := program.Info()
	if err != nil {
		return err
	}
	ids, _ := info.MapIDs()
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return err
		}
		if info, err := m.Info(); err == nil && (info.Name == rulesName || info.Name == notesName) {
			byName[info.Name] = m
		} else if err := errors.Join(err, m.Close()); err != nil {
			return err
		}
	}
	return nil
}

func sizeOf[T any]() uint32 { return uint32(unsafe.Sizeof(*new(T))) }

func readAll[K, V any](m *ebpf.Map, each func(K, V)) error {
	if m == nil || m.KeySize() != sizeOf[K]() || m.ValueSize() != sizeOf[V]() {
		return ErrLayout
	}
	var key K
	var value V
	entries := m.Iterate()
	for entries.Next(&key, &value) {
		each(key, value)
	}
	return entries.Err()
}

// eachLasting visits the lasting programs on a link, with the index of their TUN device.
func eachLasting(index int, visit func(program *ebpf.Program, tun int) error) error {
	attached, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: ebpf.AttachTCXIngress})
	if errors.Is(err, unix.EINVAL) || errors.Is(err, ebpf.ErrNotSupported) { // before Linux 6.6 there is no tcx hook
		return nil
	} else if err != nil {
		return err
	}
	for _, each := range attached.Programs {
		if _, ofAProcess := each.LinkID(); ofAProcess {
			continue
		}
		program, err := ebpf.NewProgramFromID(each.ID)
		if errors.Is(err, os.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		info, err := program.Info()
		if err == nil {
			number, ours := strings.CutPrefix(info.Name, programPrefix)
			if tun, bad := strconv.Atoi(number); ours && bad == nil {
				err = visit(program, tun)
			}
		}
		if err := errors.Join(err, program.Close()); err != nil {
			return err
		}
	}
	return nil
}

// fixture is a lasting program on a link.
type fixture link.RawAttachProgramOptions

// attach adds the program.
func (f fixture) attach() error {
	err := link.RawAttachProgram(link.RawAttachProgramOptions(f))
	if errors.Is(err, unix.EEXIST) { // on a link that has been in another namespace
		return nil
	}
	return err
}

// succeed is attach, in place of the program that a former process had there for
// the same TUN device. No packet meets both or neither.
func (f fixture) succeed(tun int) error {
	err := eachLasting(f.Target, func(former *ebpf.Program, owner int) error {
		if owner != tun {
			return nil
		}
		f.Anchor = link.ReplaceProgram(former)
		return f.attach()
	})
	if err != nil || f.Anchor != nil {
		return err
	}
	return f.attach()
}

// Close detaches the program.
func (f fixture) Close() error {
	if err := link.RawDetachProgram(link.RawDetachProgramOptions(f)); !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}

// Sweep detaches the lasting programs whose TUN device is gone.
func Sweep() error {
	all, err := netlink.LinkList()
	for retries := 3; retries > 0 && errors.Is(err, netlink.ErrDumpInterrupted); retries-- {
		all, err = netlink.LinkList()
	}
	for _, l := range all {
		index := l.Attrs().Index
		failed := eachLasting(index, func(program *ebpf.Program, tun int) error {
			if _, err := netlink.LinkByIndex(tun); !errors.As(err, new(netlink.LinkNotFoundError)) {
				return err
			}
			return fixture{Target: index, Program: program, Attach: ebpf.AttachTCXIngress}.Close()
		})
		if failed != nil && !errors.Is(failed, unix.ENODEV) {
			err = errors.Join(err, fmt.Errorf("detach eBPF from %s: %w", l.Attrs().Name, failed))
		}
	}
	return err
}

// Leave lets a lasting path go on alone. Its rules and notes change no more, and
// when Leave returns no packet that has a rule is waiting for Go.
func (p *Path) Leave() error {
	p.left.Store(true)
	err := errors.Join(p.objects.Reader.Delete(uint32(0)), p.Settle())
	deadline := time.Now().Add(drainLimit)
	for i := range p.gates {
		for p.gates[i].Load() != 0 && time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
		}
	}
	return err
}
