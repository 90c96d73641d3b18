package compat

import (
	"path/filepath"
	"strings"
	"testing"
)

const apidiffVersion = "v0.0.0-20261211212107-2c960c75c82f"

func apidiff(dir string, args ...string) (string, error) {
	return output(dir, "go", append([]string{"run", "golang.org/x/exp/cmd/apidiff@" + apidiffVersion, "-m"}, args...)...)
}

func TestGoAPI(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		api := filepath.Join(r.cache, "api-"+apidiffVersion)
		err := cached(api, func(path string) error {
			_, err := apidiff(r.source, "-w", path, module)
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
		changes, err := apidiff(rootFolder, "-incompatible", api, module)
		if err != nil {
			t.Fatal(err)
		}
		for change := range strings.Lines(changes) {
			// The only addition that apidiff objects to is a method of an interface,
			// and the manual says that interfaces may grow.
			if change = strings.TrimSpace(change); !strings.HasSuffix(change, ": added") {
				t.Error(change)
			}
		}
	})
}
