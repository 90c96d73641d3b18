package compat

import (
	"path/filepath"
	"testing"

	"github.com/trimplus/trimplus/testbed/internal/scenario"
)

// A key that is still known may yet refuse its old value, or need a new key beside it.
func TestReleasedFilesLoad(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		dir, now := t.TempDir(), workingTree(t)
		mustOutput(t, dir, r.binary, "translator", "certs", "198.51.100.1")
		for _, role := range []string{"as", "translator", "ue"} {
			mustOutput(t, dir, r.binary, "init", role, "--address", "198.51.100.1", "--link", "wlan0")
			if _, err := output(dir, now.binary, "check", "--file-only", role+".toml"); err != nil {
				t.Error(err)
			}
		}

		files, _ := filepath.Glob(filepath.Join(r.source, "testbed/internal/scenario/builtin/*.toml")) // the pattern is sound
		if len(files) == 0 {
			t.Error("found no scenario in the release")
		}
		for _, file := range files {
			source, err := scenario.Find(file)
			if err == nil {
				_, err = source.Load(nil)
			}
			if err != nil {
				t.Error(err)
			}
		}
	})
}
