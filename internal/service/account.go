package service

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// permission is a set of the bits r, w and x.
type permission uint32

const (
	read  permission = unix.R_OK
	write permission = unix.W_OK
	enter permission = unix.X_OK
)

func (p permission) String() string {
	return strings.ReplaceAll(fs.FileMode(p).String(), "-", "")
}

// account is the user that a unit runs as.
type account struct {
	name, group string
	uid, gid    int
	groups      []int
}

// try runs f on a thread that has the account's access to files, so that the kernel
// decides, with ACLs and all. Only root can do that.
func (a account) try(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with this goroutine
		err := errors.Join(unix.Setgroups(a.groups), unix.Setfsgid(a.gid), unix.Setfsuid(a.uid))
		if err == nil {
			err = f()
		}
		result <- err
	}()
	return <-result
}

// denied reports whether a file's own permissions keep the account out, whatever
// those of the folders above it are.
func (a account) denied(path string, want permission) bool {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	err = a.try(func() error { return unix.Faccessat2(fd, "", uint32(want), unix.AT_EMPTY_PATH|unix.AT_EACCESS) })
	return errors.Is(err, unix.EACCES)
}

// mends returns the commands that would let the account use a path, or none if it can.
func (a account) mends(path string, want permission) (commands []string) {
	for _, folder := range foldersAbove(path) {
		if a.denied(folder, enter) {
			commands = append(commands, a.mend(folder, enter))
		}
	}
	if a.denied(path, want) {
		commands = append(commands, a.mend(path, want))
	}
	return commands
}

func (a account) mend(path string, want permission) string {
	if sharedWithService(path, a.gid) {
		return fmt.Sprintf("setfacl -m u:%s:%v %s", a.name, want, quoted(path))
	}
	return fmt.Sprintf("chgrp %s %s && chmod g+%v %[2]s", a.group, quoted(path), want)
}

// foldersAbove returns those that lead to a path, and to where its links point.
func foldersAbove(path string) (folders []string) {
	for _, p := range []string{path, resolved(path)} {
		for p != filepath.Dir(p) {
			p = filepath.Dir(p)
			folders = append(folders, resolved(p))
		}
	}
	slices.Sort(folders)
	return slices.Compact(folders)
}

// resolved follows the links in as much of an absolute path as exists.
func resolved(path string) string {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	} else if path == filepath.Dir(path) {
		return path
	}
	return filepath.Join(resolved(filepath.Dir(path)), filepath.Base(path))
}

// sharedWithService reports whether another service uses a file through its group,
// and so would be locked out by chgrp.
func sharedWithService(path string, own int) bool {
	const firstPerson = 1000 // GID_MIN of login.defs(5)
	info, err := os.Stat(path)
	if err != nil {
		return false
	}
	gid := int(info.Sys().(*syscall.Stat_t).Gid)
	return gid != 0 && gid != own && gid < firstPerson && info.Mode()&0o070 != 0
}

var plainPath = regexp.MustCompile(`^[\w./+-]+$`)

// quoted makes a path one word for a shell.
func quoted(path string) string {
	if plainPath.MatchString(path) {
		return path
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}

// Grant lets the unit of a role read a file, and takes nothing from another service
// that reads it. It does nothing unless root calls it on a host that has the package.
func Grant(role, path string) error {
	if u, ok := Find(role); ok && os.Geteuid() == 0 {
		return u.account.grant(path)
	}
	return nil
}

func (a account) grant(path string) error {
	info, err := os.Stat(path)
	switch {
	case err != nil || !a.denied(path, read):
	case sharedWithService(path, a.gid):
		err = addReader(path, info.Mode(), a.uid)
	default:
		err = errors.Join(os.Chown(path, -1, a.gid), os.Chmod(path, info.Mode()&^0o070|0o040))
	}
	if err != nil {
		return fmt.Errorf("let %s read %s: %w", a.name, path, err)
	}
	return nil
}

// addReader is "setfacl -m u:UID:r" for a file that has no ACL yet. The format is
// that of linux/posix_acl_xattr.h.
func addReader(path string, mode fs.FileMode, uid int) error {
	const attribute, version = "system.posix_acl_access", 2
	const owner, namedUser, group, mask, others = 0x01, 0x02, 0x04, 0x10, 0x20
	if _, err := unix.Getxattr(path, attribute, nil); err == nil {
		return errors.New("it has an ACL of its own; add the user with setfacl")
	}
	type entry struct {
		Tag, Permission uint16
		ID              uint32
	}
	bits := func(shift int) uint16 { return uint16(mode>>shift) & 7 }
	acl, err := binary.Append([]byte{version, 0, 0, 0}, binary.LittleEndian, []entry{
		{owner, bits(6), 0}, {namedUser, uint16(read), uint32(uid)}, {group, bits(3), 0}, {mask, bits(3) | uint16(read), 0}, {others, bits(0), 0},
	})
	if err != nil {
		return err
	}
	return unix.Setxattr(path, attribute, acl, 0)
}
