package certs

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestOnlyKeysArePrivateWhateverTheUmask(t *testing.T) {
	dir := t.TempDir()
	defer syscall.Umask(syscall.Umask(0o077))
	if _, err := Make(filepath.Join(dir, "ix/certs"), "one"); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]fs.FileMode{
		"ix": 0o755, "ix/certs": 0o755, "ix/certs/authority.pem": 0o644, "ix/certs/one.pem": 0o644,
		"ix/certs/authority.key": 0o600, "ix/certs/as.key": 0o600, "ix/certs/one.key": 0o600,
	} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil {
			t.Error(err)
		} else if got := info.Mode().Perm(); got != want {
			t.Errorf("%s has mode %v, want %v", name, got, want)
		}
	}
}
