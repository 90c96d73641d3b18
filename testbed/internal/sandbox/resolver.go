package sandbox

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const resolvConf = "/etc/resolv.conf"

// UseResolvers gives the programs in the sandbox, and only them, these DNS resolvers.
func UseResolvers(addresses []netip.Addr) error {
	var text []byte
	for _, addr := range addresses {
		text = fmt.Appendln(text, "nameserver", addr)
	}
	// Where the file is a link into /run, it leads into the sandbox's own.
	own := filepath.Join(Dir, "resolv.conf")
	target, _ := os.Readlink(resolvConf)
	if !filepath.IsAbs(target) {
		target = filepath.Join(filepath.Dir(resolvConf), target)
	}
	if target = filepath.Clean(strings.Replace(target, "/var/run/", "/run/", 1)); strings.HasPrefix(target, "/run/") {
		own = target
	}
	err := os.MkdirAll(filepath.Dir(own), 0o755)
	if err == nil {
		err = os.WriteFile(own, text, 0o644)
	}
	if err == nil && own != target {
		err = unix.Mount(own, resolvConf, "", unix.MS_BIND, "")
	}
	if err != nil {
		return fmt.Errorf("give the sandbox a %s of its own: %w", resolvConf, err)
	}
	return nil
}
