package compat

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"
)

// byChance matches the counts that appear only once a stray packet has been seen.
// The server's metrics always name all of them, and are compared.
var byChance = regexp.MustCompile(`^translator: trimplus_translator_(drops|events)_total|\.(drops|events)\b`)

// TestOutputs has each version run a whole system with a call, and compares the
// metrics and the JSON that it gives.
func TestOutputs(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		releasedMetrics, releasedJSON := outputs(t, r.tree)
		metrics, fields := outputs(t, workingTree(t))
		t.Run("metrics", func(t *testing.T) { wantKept(t, releasedMetrics, metrics) })
		t.Run("JSON", func(t *testing.T) { wantKept(t, releasedJSON, fields) })
	})
}

func outputs(t *testing.T, of tree) (metrics, fields surface) {
	var run struct {
		Commands []struct{ Host, Run, Stdout string }
	}
	text := mustOutput(t, "", of.binary, "testbed", "run", "testdata/outputs.toml", "--json", "--set", "trimplus="+of.binary)
	if err := json.Unmarshal([]byte(text), &run); err != nil {
		t.Fatal(err)
	}
	metrics, fields = surface{}, surface{}
	for _, c := range run.Commands {
		if strings.HasSuffix(c.Run, "/metrics") {
			metrics.addMetrics(t, c.Host, c.Stdout)
			continue
		}
		var document any
		if err := json.Unmarshal([]byte(c.Stdout), &document); err != nil {
			t.Fatalf("%s: %v", c.Run, err)
		}
		fields.addJSON(strings.ReplaceAll(c.Run, of.binary, "trimplus")+" ", document)
	}
	return metrics, fields
}

// addMetrics adds the project's own series, with their labels and their type.
func (s surface) addMetrics(t *testing.T, host, text string) {
	var kind string
	before := len(s)
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); strings.HasPrefix(line, "# TYPE ") {
			kind = words[3]
		} else if strings.HasPrefix(line, "trimplus_") && !byChance.MatchString(host+": "+line) {
			s[host+": "+strings.Join(words[:len(words)-1], " ")] = kind
		}
	}
	if len(s) == before {
		t.Errorf("%s has no metrics:\n%s", host, text)
	}
}

func (s surface) addJSON(path string, value any) {
	if value == nil || byChance.MatchString(path) {
		return
	}
	s[path] = fmt.Sprintf("%T", value)
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			s.addJSON(path+"[]", item)
		}
	case map[string]any:
		for name, field := range value {
			s.addJSON(path+"."+name, field)
		}
	}
}
