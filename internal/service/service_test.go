package service

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pelletier/go-toml/v2"

	"github.com/trimplus/trimplus/internal/exam"
	"github.com/trimplus/trimplus/internal/nstest"
)

// site is a folder with a unit that runs as nobody, and reads its as.toml.
type site struct {
	*testing.T
	dir string
}

func newSite(t *testing.T, settings string) site {
	nstest.New(t) // skips unless we are root
	s := site{t, t.TempDir()}
	s.shell("chmod 755 . .. && mkdir unit.service.d")
	s.write("unit.service", "[Service]\nUser=daemon\nExecStart=trimplus as --config DIR/as.toml\nWorkingDirectory=DIR/work\n")
	s.write("unit.service.d/override.conf", "[Service]\nUser=nobody\n"+settings)
	return s
}

func (s site) write(name, text string) {
	if err := os.WriteFile(filepath.Join(s.dir, name), []byte(strings.ReplaceAll(text, "DIR", s.dir)), 0o644); err != nil {
		s.Fatal(err)
	}
}

func (s site) shell(script string) {
	s.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = s.dir
	if out, err := cmd.CombinedOutput(); err != nil {
		s.Fatalf("%s: %v\n%s", script, err, out)
	}
}

func (s site) unit() *Unit {
	u, ok := find("unit", []string{s.dir})
	if !ok {
		s.Fatal("this host has no user nobody")
	}
	return u
}

func (s site) check(name string) []exam.Finding {
	path := filepath.Join(s.dir, name)
	var tree map[string]any
	text, _ := os.ReadFile(path)
	if err := toml.Unmarshal(text, &tree); err != nil {
		s.Fatal(err)
	}
	return s.unit().Check(path, tree)
}

// can runs a shell's test as a real process of some user.
func (s site) can(uid, gid int, test string) bool {
	cmd := exec.Command("sh", "-c", test)
	cmd.Dir, cmd.SysProcAttr = s.dir, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
	return cmd.Run() == nil
}

func TestTheAdviceMendsWhatTheUnitCannotUse(t *testing.T) {
	for name, c := range map[string]struct{ config, setUp, use string }{
		"its own file":    {``, "chmod 600 as.toml", "cat as.toml"},
		"a password":      {`subscriber = [{password = {file = "it's a.password"}}]`, `install -m 600 -o 1000 -g 1000 /dev/null "it's a.password"`, "cat it*"},
		"a key's folder":  {`sip.key = "certs/a.key"`, "mkdir -m 750 certs; install -m 600 /dev/null certs/a.key", "cat certs/a.key"},
		"a link's target": {`sip.key = "a.key"`, "mkdir -m 700 archive; touch archive/1; ln -s archive/1 a.key", "cat a.key"},
		"new state":       {`state = "./state"`, "mkdir work", "mkdir -p work/state && touch work/state/db"},
		"root's state":    {`state = "DIR/state"`, "install -d -o nobody state; touch state/db", "echo >>state/db"},
		"new records":     {`records = "log/calls"`, "", "touch log/calls"},
		"root's records":  {`records = "calls"`, "touch calls", "echo >>calls"},
		"a socket":        {`control = "DIR/run/ue.sock"`, "mkdir run", "touch run/ue.sock"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "")
			s.write("as.toml", c.config)
			s.shell(c.setUp)
			a := s.unit().account
			found := s.check("as.toml")
			if len(found) != 1 || !found[0].Bad() || s.can(a.uid, a.gid, c.use) {
				t.Fatalf("want one true problem, got %v", found)
			}
			s.shell(found[0].Advice)
			if after := s.check("as.toml"); after[0].Verdict != exam.OK || !s.can(a.uid, a.gid, c.use) {
				t.Errorf("after %q: %v", found[0].Advice, after)
			}
		})
	}
}

func TestTheSandboxCounts(t *testing.T) {
	const strict = "ProtectSystem=strict\nProtectHome=yes\nLogsDirectory=trimplus-none\n"
	for _, c := range []struct{ settings, config, want string }{
		{strict, `sip.key = "/home/a/key"`, "problem unit cannot see /home/a/key"},
		{strict, `records = "calls"`, "add ReadWritePaths="},
		{strict + "ReadWritePaths=-DIR", `records = "calls"`, "chmod g+wx"},
		{strict + "ReadWritePaths=DIR\nReadWritePaths=", `records = "calls"`, "read-only"},
		{strict, `records = "/var/log/trimplus-none/calls"`, "service ok"},
		{strict, "state = 'redis://db'\ncontrol = '@ue'", "service ok"},
		{"", `password = {credential = "alice"}`, "add LoadCredential=alice"},
		{"LoadCredential=alice:/etc/a", `password = {credential = "alice"}`, "service ok"},
	} {
		s := newSite(t, c.settings)
		s.write("as.toml", c.config)
		if got := fmt.Sprint(s.check("as.toml")); !strings.Contains(got, c.want) {
			t.Errorf("%q with %q: want %q in %s", c.config, c.settings, c.want, got)
		}
	}
}

func TestAFileThatIsNotTheUnitsNeverFails(t *testing.T) {
	s := newSite(t, "")
	s.write("other.toml", `password = {file = "secret"}`)
	s.shell("install -m 600 /dev/null secret")
	if found := s.check("other.toml"); len(found) != 1 || found[0].Verdict != exam.Warning {
		t.Errorf("want a warning, got %v", found)
	}
	s.shell("chmod 600 other.toml")
	if found := s.check("other.toml"); len(found) != 0 {
		t.Errorf("want nothing, got %v", found)
	}
}

func TestGrantAddsOneReaderAndKeepsAnotherService(t *testing.T) {
	const service, stranger = 2, 3
	s := newSite(t, "")
	s.shell("install -m 600 /dev/null private; install -m 640 -g 2 /dev/null shared")
	a := s.unit().account
	for _, name := range []string{"private", "shared"} {
		if err := a.grant(filepath.Join(s.dir, name)); err != nil {
			t.Fatal(err)
		}
		if !s.can(a.uid, a.gid, "cat "+name) || s.can(a.uid, a.gid, "echo >"+name) || s.can(stranger, stranger, "cat "+name) {
			t.Errorf("%s is not for the unit alone to read", name)
		}
	}
	if !s.can(service, service, "cat shared") {
		t.Error("the other service is locked out")
	}
}

func TestEveryKeyThatNamesAFileIsKnown(t *testing.T) {
	tag, seen := regexp.MustCompile(`toml:"(\w+),path"`), 0
	err := filepath.WalkDir("../..", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasPrefix(path, "../../testbed") {
			return err
		}
		text, err := os.ReadFile(path)
		for _, match := range tag.FindAllSubmatch(text, -1) {
			seen++
			if _, known := fileKeys[string(match[1])]; !known {
				t.Errorf("%s: fileKeys lacks %s", path, match[1])
			}
		}
		return err
	})
	if err != nil || seen == 0 {
		t.Errorf("saw %d keys: %v", seen, err)
	}
}
