// Package service knows what the package's systemd units let a daemon read and
// write. Root can read everything, so a file that works for root may still stop a unit.
package service

import (
	"cmp"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// ConfigFolder is where the units read their files.
const ConfigFolder = "/etc/trimplus"

// unitFolders are where systemd looks for a unit, the one that wins first.
var unitFolders = []string{"/etc/systemd/system", "/run/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"}

// Unit is a daemon's systemd service, with the operator's changes to it.
type Unit struct {
	name     string
	settings map[string][]string
	account  account
}

// Find returns the unit of "as", "translator" or "ue". It reports false if the
// unit's user does not exist, as on a host without the package.
func Find(role string) (*Unit, bool) { return find("trimplus-"+role, unitFolders) }

func find(name string, folders []string) (*Unit, bool) {
	u := &Unit{name: name, settings: map[string][]string{}}
	for _, folder := range folders {
		if u.read(filepath.Join(folder, name+".service")) {
			break
		}
	}
	for _, folder := range slices.Backward(folders) {
		dropIns, _ := filepath.Glob(filepath.Join(folder, name+".service.d", "*.conf")) // the pattern is sound
		for _, path := range dropIns {
			u.read(path)
		}
	}
	who, err := user.Lookup(cmp.Or(u.last("User"), name))
	if err != nil {
		return nil, false
	}
	groups, _ := who.GroupIds() // without them, the primary group must do
	for _, name := range slices.Concat(u.settings["Group"], u.settings["SupplementaryGroups"]) {
		if group, err := user.LookupGroup(name); err == nil {
			groups = append(groups, group.Gid)
		}
	}
	u.account = account{name: who.Username, group: who.Gid, uid: number(who.Uid), gid: number(who.Gid)}
	if group, err := user.LookupGroupId(who.Gid); err == nil {
		u.account.group = group.Name
	}
	for _, id := range groups {
		u.account.groups = append(u.account.groups, number(id))
	}
	return u, true
}

func number(id string) int {
	n, _ := strconv.Atoi(id) // on Linux an id is a number
	return n
}

// read adds a file's settings, and reports whether there is such a file. As in
// systemd.syntax(7), an empty value resets a list.
func (u *Unit) read(path string) bool {
	text, err := os.ReadFile(path)
	for line := range strings.Lines(strings.ReplaceAll(string(text), "\\\n", " ")) {
		key, value, _ := strings.Cut(line, "=")
		key = strings.TrimSpace(key)
		if words := strings.Fields(value); len(words) > 0 {
			u.settings[key] = append(u.settings[key], words...)
		} else {
			delete(u.settings, key)
		}
	}
	return err == nil
}

// last returns a setting that has one value.
func (u *Unit) last(key string) string {
	if values := u.settings[key]; len(values) > 0 {
		return values[len(values)-1]
	}
	return ""
}

func (u *Unit) enabled(key string) bool {
	return slices.Contains([]string{"yes", "true", "on", "1"}, u.last(key))
}

// ownFolders returns those that systemd makes for the unit, and gives to its user.
func (u *Unit) ownFolders() (folders []string) {
	for _, kind := range [][2]string{{"StateDirectory", "/var/lib"}, {"LogsDirectory", "/var/log"}, {"RuntimeDirectory", "/run"}} {
		for _, name := range u.settings[kind[0]] {
			folders = append(folders, filepath.Join(kind[1], name))
		}
	}
	return folders
}

// hides reports whether the unit's sandbox has something else in a path's place.
func (u *Unit) hides(path string) bool {
	return u.enabled("ProtectHome") && within(path, "/home", "/root", "/run/user") ||
		u.enabled("PrivateTmp") && within(path, "/tmp", "/var/tmp")
}

// protects reports whether the unit's sandbox makes a path read-only.
func (u *Unit) protects(path string) bool {
	writable := u.ownFolders()
	for _, folder := range u.settings["ReadWritePaths"] {
		writable = append(writable, strings.TrimLeft(folder, "-+"))
	}
	return u.last("ProtectSystem") == "strict" && !within(path, writable...)
}

// loadsCredential reports whether systemd hands the unit a credential of this name.
func (u *Unit) loadsCredential(name string) bool {
	for _, key := range []string{"LoadCredential", "LoadCredentialEncrypted", "SetCredential", "SetCredentialEncrypted", "ImportCredential"} {
		for _, value := range u.settings[key] {
			pattern, _, _ := strings.Cut(value, ":")
			if matched, _ := filepath.Match(pattern, name); matched {
				return true
			}
		}
	}
	return false
}

// within reports whether a path is one of some folders, or lies in one.
func within(path string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool {
		rest, err := filepath.Rel(folder, path)
		return err == nil && filepath.IsLocal(rest)
	})
}
