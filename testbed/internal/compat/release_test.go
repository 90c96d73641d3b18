package compat

import (
	"bytes"
	_ "embed"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/trimplus/trimplus/testbed/internal/bedtest"
)

const (
	module     = "github.com/trimplus/trimplus"
	rootFolder = "../../.."
)

var enabled = flag.Bool("compat", false, "build each release, and hold the working tree to it")

//go:embed releases.txt
var releaseList string

func TestMain(m *testing.M) { bedtest.Main(m) }

// tree is one version of the project.
type tree struct{ source, binary string }

// release is a released commit, built in its folder of the user's cache.
type release struct {
	tree
	name, cache string
}

func workingTree(t *testing.T) tree { return tree{rootFolder, bedtest.Binary(t)} }

// eachRelease runs a check as a subtest for each release.
func eachRelease(t *testing.T, check func(*testing.T, release)) {
	if !*enabled {
		t.Skip(`"make compat" runs this`)
	}
	all, err := releases()
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range all {
		t.Run(r.name, func(t *testing.T) { check(t, r) })
	}
}

var releases = sync.OnceValues(func() (all []release, err error) {
	for line := range strings.Lines(releaseList) {
		if name := strings.TrimSpace(line); name != "" && !strings.HasPrefix(name, "#") {
			r, err := buildRelease(name)
			if err != nil {
				return nil, err
			}
			all = append(all, r)
		}
	}
	if len(all) == 0 {
		return nil, errors.New("releases.txt names no commit")
	}
	return all, nil
})

func buildRelease(name string) (release, error) {
	commit, err := findCommit(rootFolder, name)
	if err != nil {
		return release{}, err
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return release{}, err
	}
	cache = filepath.Join(cache, "trimplus", "releases", commit+"-"+runtime.Version())
	r := release{tree{filepath.Join(cache, "source"), filepath.Join(cache, "trimplus")}, name, cache}
	err = cached(r.source, func(path string) error {
		archive := path + ".tar"
		if _, err := output(rootFolder, "git", "archive", "--prefix=source/", "-o", archive, commit); err != nil {
			return err
		}
		_, err := output(filepath.Dir(path), "tar", "-xf", archive)
		return err
	})
	if err != nil {
		return r, err
	}
	return r, cached(r.binary, func(path string) error {
		_, err := output(r.source, "go", "build", "-buildvcs=false", "-o", path, "./cmd/trimplus")
		return err
	})
}

// findCommit returns a release's full hash, or says why the clone lacks it.
func findCommit(clone, name string) (string, error) {
	shallow, err := output(clone, "git", "rev-parse", "--is-shallow-repository")
	if err != nil {
		return "", fmt.Errorf("the release %s is built from the history, which needs a git clone: %w", name, err)
	}
	commit, err := output(clone, "git", "rev-parse", "--verify", name+"^{commit}")
	switch {
	case err == nil:
		return commit, nil
	case shallow == "true":
		return "", fmt.Errorf(`this clone is shallow, and lacks the release %s; run "git fetch --unshallow"`, name)
	}
	return "", fmt.Errorf("releases.txt names %s, which is no commit of this clone: %w", name, err)
}

// cached has a file or folder created unless it exists. It is made elsewhere and
// then moved, so that a run which is cut short leaves no half of one.
func cached(path string, create func(path string) error) error {
	exists := func() bool { _, err := os.Stat(path); return err == nil }
	if exists() {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(filepath.Dir(path), "partial")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	made := filepath.Join(scratch, filepath.Base(path))
	if err := create(made); err != nil {
		return err
	}
	if err := os.Rename(made, path); err != nil && !exists() { // another run may have been faster
		return err
	}
	return nil
}

// output runs a program in a folder, and returns its standard output.
func output(dir, program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", strings.Join(cmd.Args, " "), err, out, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}

func mustOutput(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	out, err := output(dir, program, args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func TestMissingReleaseIsExplained(t *testing.T) {
	full, shallow := t.TempDir(), t.TempDir()
	mustOutput(t, full, "git", "init")
	for range 2 {
		mustOutput(t, full, "git", "-c", "user.name=test", "-c", "user.email=test@home.test",
			"commit", "--allow-empty", "--no-gpg-sign", "-m", "Change nothing")
	}
	first := mustOutput(t, full, "git", "rev-parse", "HEAD~")
	mustOutput(t, shallow, "git", "clone", "--depth=1", "file://"+full, ".")

	if got, err := findCommit(full, first[:7]); got != first {
		t.Errorf("found %q, not %s: %v", got, first, err)
	}
	for _, c := range []struct{ clone, name, want string }{
		{shallow, first[:7], "git fetch --unshallow"},
		{full, "v9", "no commit of this clone"},
		{t.TempDir(), first, "needs a git clone"},
	} {
		if _, err := findCommit(c.clone, c.name); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}
