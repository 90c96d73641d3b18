package compat

import (
	"regexp"
	"strings"
	"testing"
)

var (
	// These match the help that cobra prints.
	commandList = regexp.MustCompile(`(?s)\nAvailable Commands:\n(.*?)\n\n`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S+)?  .*$`)
)

func TestCommandsAndFlags(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		released, now := surface{}, surface{}
		released.addCommand(t, r.binary, "trimplus")
		now.addCommand(t, workingTree(t).binary, "trimplus")
		wantKept(t, released, now)
	})
}

// addCommand adds a command, its flags and the commands below it.
func (s surface) addCommand(t *testing.T, binary, command string) {
	help := mustOutput(t, "", binary, append(strings.Fields(command)[1:], "--help")...)
	s[command] = "a command"
	flags := flagLine.FindAllStringSubmatch(help, -1)
	if len(flags) == 0 {
		t.Fatalf("found not even --help in the help of %s:\n%s", command, help)
	}
	for _, match := range flags {
		short, long, kind := match[1], match[2], "a switch"
		if match[3] != "" {
			kind = "a flag with a value"
		}
		s[command+" "+long] = kind
		if short != "" {
			s[command+" "+short] = long
		}
	}
	if list := commandList.FindStringSubmatch(help); list != nil {
		for line := range strings.Lines(list[1]) {
			s.addCommand(t, binary, command+" "+strings.Fields(line)[0])
		}
	}
}
