package traffic

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/trimplus/trimplus/testbed/internal/network"
)

const (
	// leastSSHWrite makes each write several segments of the full size, which
	// are the ones that a narrow hop drops.
	leastSSHWrite = 8 << 10
	// The server runs as this user, who logs in too. The user nobody will not do,
	// because systemd reports that account as locked.
	sshUser = "daemon"
)

// sshdConfig lets the client's key reach the loopback address, and do nothing else.
const sshdConfig = `HostKey "%[1]s/host"
AuthorizedKeysFile "%[1]s/client.pub"
AuthenticationMethods publickey
StrictModes no
MaxSessions 0
PermitOpen 127.0.0.1:*
`

// ssh opens sessions of OpenSSH. The flow's bytes go through the client's
// standard input and output, and leave the server for a socket on its own host:
//
//	flow ── ssh -W ══ the network ══ sshd -i ── flow
type ssh struct {
	hosts          [2]*network.Host
	client, server string
	// dir holds the keys, and the server's configuration.
	dir string
	// identity makes a process sshUser.
	identity syscall.SysProcAttr
}

func newSSH(hosts [2]*network.Host) (*ssh, error) {
	client, noClient := network.Program("ssh", "openssh-client")
	keygen, noKeygen := network.Program("ssh-keygen", "openssh-client")
	server, noServer := network.Program("sshd", "openssh-server")
	if err := errors.Join(noClient, noKeygen, noServer); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "ssh")
	if err != nil {
		return nil, err
	}
	s := &ssh{hosts: hosts, client: client, server: server, dir: dir}
	for _, name := range []string{"host", "client"} {
		err = errors.Join(err, hosts[Client].Run(exec.Command(keygen, "-q", "-t", "ed25519", "-N", "", "-f", s.file(name))))
	}
	hostKey, unread := os.ReadFile(s.file("host.pub"))
	err = errors.Join(err, unread,
		os.WriteFile(s.file("known_hosts"), append([]byte("* "), hostKey...), 0o600),
		os.WriteFile(s.file("sshd_config"), fmt.Appendf(nil, sshdConfig, dir), 0o600), s.chooseIdentity())
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// chooseIdentity finds a way for the server to be sshUser, and to read its files.
// It cannot be root: sshd then needs a second user to drop to, and an unprivileged
// testbed has only one. There it gets a user namespace in which we are sshUser.
func (s *ssh) chooseIdentity() error {
	account, err := user.Lookup(sshUser)
	if err != nil {
		return fmt.Errorf("sshd needs an account to run as: %w", err)
	}
	uid, _ := strconv.Atoi(account.Uid) // on Linux they are numbers
	gid, _ := strconv.Atoi(account.Gid)
	if mayBecome := os.Chown(s.dir, uid, gid) == nil; !mayBecome {
		s.identity = syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER,
			UidMappings: []syscall.SysProcIDMap{{ContainerID: uid, HostID: os.Geteuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{ContainerID: gid, HostID: os.Getegid(), Size: 1}},
		}
		return nil
	}
	s.identity.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	for _, name := range []string{"host", "client.pub", "sshd_config"} {
		err = errors.Join(err, os.Chown(s.file(name), uid, gid))
	}
	return err
}

func (s *ssh) file(name string) string { return filepath.Join(s.dir, name) }

func (s *ssh) close() { os.RemoveAll(s.dir) }

// open starts a session to an address, whose connection accept returns.
func (s *ssh) open(ctx context.Context, to netip.AddrPort, accept func() (*net.TCPConn, error)) (ends [2]end, err error) {
	var exit *net.TCPListener
	err = s.hosts[Server].Do(func() (err error) {
		exit, err = net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		return err
	})
	if err != nil {
		return ends, err
	}
	defer exit.Close()
	defer context.AfterFunc(ctx, func() { exit.Close() })()

	client, err := s.startClient(to, exit.Addr())
	if err != nil {
		return ends, err
	}
	conn, err := accept()
	if err != nil {
		return ends, client.abandon(err)
	}
	source := endOf(conn).peer
	server, err := s.startServer(conn)
	if err != nil {
		return ends, client.abandon(err)
	}
	_ = exit.SetDeadline(time.Now().Add(2 * dialTimeout))
	if server.ReadWriteCloser, err = exit.Accept(); err != nil {
		return ends, client.abandon(server.abandon(err))
	}
	return [2]end{{client, to.Addr()}, {server, source}}, nil
}

func (s *ssh) startClient(to netip.AddrPort, exit net.Addr) (*program, error) {
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "ssh"), os.NewFile(uintptr(pair[1]), "flow")
	defer theirs.Close()
	cmd := exec.Command(s.client, "-F", "none", "-i", s.file("client"), "-l", sshUser, "-p", fmt.Sprint(to.Port()), "-W", exit.String(),
		"-o", "BatchMode=yes", "-o", "IdentityAgent=none", "-o", "UserKnownHostsFile="+s.file("known_hosts"), to.Addr().String())
	cmd.Stdin, cmd.Stdout = theirs, theirs
	p, err := s.hosts[Client].Start(cmd)
	if err != nil {
		ours.Close()
		return nil, err
	}
	return &program{ours, p}, nil
}

// startServer hands a connection to sshd, as inetd would.
func (s *ssh) startServer(conn *net.TCPConn) (*program, error) {
	defer conn.Close()
	socket, err := conn.File()
	if err != nil {
		return nil, err
	}
	defer socket.Close()
	cmd := exec.Command(s.server, "-i", "-e", "-f", s.file("sshd_config"))
	cmd.Stdin, cmd.Stdout = socket, socket
	cmd.SysProcAttr = new(s.identity)
	p, err := s.hosts[Server].Start(cmd)
	if err != nil {
		return nil, fmt.Errorf("start sshd as %s: %w", sshUser, err)
	}
	return &program{process: p}, nil
}

// program is one end of a session, and the socket that leads to it.
type program struct {
	io.ReadWriteCloser
	process *network.Process
}

// Close ends the program too.
func (p *program) Close() error {
	_ = p.process.Stop(time.Second) // its status only tells of our signal
	if p.ReadWriteCloser == nil {
		return nil
	}
	return p.ReadWriteCloser.Close()
}

// abandon ends the program, and adds what it said to an error.
func (p *program) abandon(err error) error {
	p.Close()
	if said := strings.Join(strings.Fields(p.process.Stderr()), " "); said != "" {
		return fmt.Errorf("%w; %s", err, said)
	}
	return err
}
