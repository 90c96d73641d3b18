package service

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trimplus/trimplus/internal/exam"
)

// Check says whether the unit could use a configuration file, whose decoded TOML is
// tree, and all that it names. A file that the unit is not set up to read may be meant
// for a daemon that is started by hand, and so gets warnings at most.
func (u *Unit) Check(path string, tree map[string]any) []exam.Finding {
	var e exam.Exam
	path, err := filepath.Abs(path)
	if err != nil {
		return nil
	}
	meant := within(resolved(filepath.Dir(path)), resolved(ConfigFolder)) || slices.Contains(u.settings["ExecStart"], path)
	if os.Geteuid() != 0 {
		if meant {
			e.Note("service", exam.Warning, "run this as root", "only root can tell whether the service %s could read its files", u.name)
		}
		return e.Findings
	}
	file, verdict := need{"the configuration", readsFile, path}, exam.Problem
	if !meant {
		if obstacle, _ := u.obstacle(file); obstacle != "" {
			return nil
		}
		verdict = exam.Warning
	}
	named := needs("", tree, filepath.Dir(path), cmp.Or(strings.TrimPrefix(u.last("WorkingDirectory"), "-"), "/"))
	seen := map[need]bool{}
	for _, n := range append([]need{file}, named...) {
		if what := (need{use: n.use, path: n.path}); !seen[what] {
			seen[what] = true
			if obstacle, advice := u.obstacle(n); obstacle != "" {
				e.Note("service", verdict, advice, "%s %s (%s)", u.name, obstacle, n.key)
			}
		}
	}
	if len(e.Findings) == 0 {
		e.Note("service", exam.OK, "", "%s can read its files and write its folders", u.name)
	}
	return e.Findings
}

// obstacle says what keeps the unit from something that it needs, if anything does, and how to mend that.
func (u *Unit) obstacle(n need) (obstacle, advice string) {
	if n.use == readsCredential {
		if u.loadsCredential(n.path) {
			return "", ""
		}
		return "is not given the credential " + n.path, u.edit("LoadCredential=" + n.path)
	}
	if u.hides(n.path) || u.hides(resolved(n.path)) {
		return "cannot see " + n.path + ", as its sandbox hides home and temporary folders",
			"move it to " + strings.Join(append([]string{ConfigFolder}, u.ownFolders()...), " or ")
	}
	var verb string
	var mends []string
	switch n.use {
	case readsFile:
		verb, mends = "read", u.account.mends(n.path, read)
	case connectsToSocket:
		verb, mends = "connect to", u.account.mends(n.path, write)
	default:
		folder := filepath.Dir(n.path)
		if n.use == fillsFolder {
			folder = n.path
		}
		if u.protects(resolved(n.path)) {
			return "cannot write " + n.path + ", which its sandbox makes read-only",
				"name a place in " + strings.Join(u.ownFolders(), " or ") + "; or " + u.edit("ReadWritePaths="+folder)
		}
		verb, mends = "write", u.writingMends(n, folder)
	}
	if len(mends) == 0 {
		return "", ""
	}
	return fmt.Sprintf("cannot %s %s", verb, n.path), strings.Join(mends, " && ")
}

func (u *Unit) edit(setting string) string {
	return fmt.Sprintf("run 'systemctl edit %s', and add %s under [Service]", u.name, setting)
}

// writingMends returns the commands that would let the unit write in a folder, or none if it can.
func (u *Unit) writingMends(n need, folder string) []string {
	a := u.account
	// What the daemon finds there may be from a run as root.
	existing := []string{n.path}
	if n.use == fillsFolder {
		entries, _ := os.ReadDir(folder) // it may not exist yet
		for _, entry := range entries {
			existing = append(existing, filepath.Join(folder, entry.Name()))
		}
	}
	if n.use != listensOnSocket && slices.ContainsFunc(existing, func(path string) bool { return a.denied(path, write) }) {
		return append(a.mends(filepath.Dir(n.path), enter), fmt.Sprintf("chown -R %s: %s", a.name, quoted(n.path)))
	}
	if exists(n.path) && n.use != listensOnSocket {
		return a.mends(n.path, write)
	}
	// The daemons make missing folders, but for that of the call records.
	nearest := folder
	for !exists(nearest) && !slices.Contains(u.ownFolders(), nearest) {
		nearest = filepath.Dir(nearest)
	}
	switch {
	case nearest != folder && (n.use == appendsToFile || a.denied(nearest, write|enter)):
		return append(a.mends(nearest, enter), fmt.Sprintf("install -d -o %s -g %s %s", a.name, a.group, quoted(folder)))
	case slices.Contains(u.ownFolders(), nearest):
		return nil
	}
	return a.mends(nearest, write|enter)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
