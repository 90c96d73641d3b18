package compat

import (
	"maps"
	"slices"
	"testing"
)

// surface maps each name that users may rely on to what must stay true of it,
// such as its type.
type surface map[string]string

// wantKept fails for each name of a release that has gone or changed. New names are welcome.
func wantKept(t *testing.T, released, now surface) {
	t.Helper()
	if len(released) == 0 {
		t.Error("found nothing in the release to compare")
	}
	for _, name := range slices.Sorted(maps.Keys(released)) {
		if got, ok := now[name]; !ok {
			t.Errorf("%s is gone", name)
		} else if got != released[name] {
			t.Errorf("%s was %q, and is now %q", name, released[name], got)
		}
	}
	t.Logf("the release has %d names, and the working tree %d", len(released), len(now))
}
