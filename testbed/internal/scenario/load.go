package scenario

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/trimplus/trimplus/internal/config"
)

const maxFile = 1 << 20

//go:embed builtin/*.toml
var builtin embed.FS

// Source is the text of a scenario, with its parameters still open.
type Source struct {
	// File names it in errors.
	File string
	Text []byte
}

// Builtin lists the names of the built-in scenarios.
func Builtin() []string {
	files, _ := fs.Glob(builtin, "builtin/*.toml")
	for i, f := range files {
		files[i] = baseName(f)
	}
	return files
}

func baseName(file string) string {
	if name := path.Base(file); !strings.EqualFold(path.Ext(name), ".toml") {
		return name
	}
	return strings.TrimSuffix(path.Base(file), path.Ext(file))
}

// Find returns the built-in scenario of that name, or else reads the file.
func Find(name string) (Source, error) {
	if text, err := builtin.ReadFile("builtin/" + name + ".toml"); err == nil {
		return Source{name, text}, nil
	}
	text, err := config.ReadFile(name, maxFile)
	if errors.Is(err, fs.ErrNotExist) && !strings.ContainsAny(name, "./") {
		return Source{}, fmt.Errorf("no scenario or file %q; %s", name, config.Suggest(name, Builtin()))
	}
	return Source{name, text}, err
}

// Load puts in the parameters, of which set overrides some, and checks the whole.
func (src Source) Load(set map[string]string) (*Scenario, error) {
	// A newer file may have keys that would be blamed before its version.
	if err := config.Parse(src.File, src.Text, new(versioned)); err != nil {
		return nil, err
	}
	t := template{set: set, out: &Scenario{Name: baseName(src.File)}}
	if err := config.Parse(src.File, src.Text, &t); err != nil {
		return nil, err
	}
	return t.out, nil
}

// versioned is a file of any version.
type versioned map[string]any

func (v versioned) Validate() error {
	switch version, number := v["version"].(int64); {
	case !number && v["version"] != nil:
		return config.Invalid("version", "want a whole number without quotes, such as %d", Version)
	case version > Version:
		return config.Invalid("version", "this trimplus reads scenarios up to version %d", Version)
	case version < 1:
		return config.Invalid("version", "missing; begin the file with version = %d", Version)
	}
	return nil
}

// template is a file before its parameters are put in. Its Validate does the
// rest of the loading, so that errors get their line in the file as written.
type template struct {
	Version     int            `toml:"version"`
	Parameters  map[string]any `toml:"parameters"`
	Name        any            `toml:"name"`
	Description any            `toml:"description"`
	Timeout     any            `toml:"timeout"`
	Hosts       any            `toml:"host"`
	Calls       any            `toml:"call"`
	Steps       any            `toml:"step"`
	Allow       any            `toml:"allow"`
	Only        any            `toml:"only"`

	set map[string]string
	out *Scenario
}

func (t *template) Validate() error {
	if err := t.override(); err != nil {
		return err
	}
	tree := map[string]any{
		"name": t.Name, "description": t.Description, "timeout": t.Timeout,
		"host": t.Hosts, "call": t.Calls, "step": t.Steps, "allow": t.Allow, "only": t.Only,
	}
	maps.DeleteFunc(tree, func(_ string, v any) bool { return v == nil })
	if _, err := t.expand(tree, ""); err != nil {
		return err
	}
	text, err := toml.Marshal(tree)
	if err != nil {
		return err
	}
	return config.Parse("", text, t.out)
}

// override settles the value of every parameter.
func (t *template) override() error {
	for _, name := range slices.Sorted(maps.Keys(t.set)) {
		preset, ok := t.Parameters[name]
		if !ok {
			return t.unknown(name)
		}
		value, err := parseLike(preset, t.set[name])
		if err != nil {
			return fmt.Errorf("parameter %s: %w", name, err)
		}
		t.Parameters[name] = value
	}
	// A parameter may default to another, one level deep.
	settled := map[string]any{}
	t.out.Parameters = map[string]string{}
	for name, value := range t.Parameters {
		switch value.(type) {
		case string, int64, float64, bool:
		default:
			return config.Invalid("parameters."+name, "want text, a number, true or false")
		}
		var err error
		if _, given := t.set[name]; !given {
			value, err = t.expand(value, "parameters."+name)
		}
		if err != nil {
			return err
		}
		settled[name], t.out.Parameters[name] = value, fmt.Sprint(value)
	}
	t.Parameters = settled
	return nil
}

// parseLike reads a value from the command line as the type of its default.
func parseLike(preset any, text string) (any, error) {
	switch preset.(type) {
	case bool:
		b, err := strconv.ParseBool(text)
		if err != nil {
			return nil, fmt.Errorf("want true or false, not %q", text)
		}
		return b, nil
	case int64, float64:
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return n, nil
		}
		if f, err := strconv.ParseFloat(text, 64); err == nil {
			return f, nil
		}
	}
	// The key that takes the value judges it.
	return text, nil
}

func (t *template) unknown(name string) error {
	if len(t.Parameters) == 0 {
		return fmt.Errorf("unknown parameter %q; the scenario has none", name)
	}
	return fmt.Errorf("unknown parameter %q; %s", name, config.Suggest(name, slices.Sorted(maps.Keys(t.Parameters))))
}

// reference matches ${name}, and $${name}, which stands for that text itself.
var reference = regexp.MustCompile(`\$?\$\{(\w+)\}`)

// expand puts the parameters into a value. A string that is one reference and
// nothing else takes on the parameter's type.
func (t *template) expand(value any, key string) (_ any, err error) {
	switch v := value.(type) {
	case map[string]any:
		for _, name := range slices.Sorted(maps.Keys(v)) {
			if v[name], err = t.expand(v[name], strings.TrimPrefix(key+"."+name, ".")); err != nil {
				return nil, err
			}
		}
	case []any:
		for i := range v {
			if v[i], err = t.expand(v[i], fmt.Sprintf("%s[%d]", key, i)); err != nil {
				return nil, err
			}
		}
	case string:
		var whole any
		value = reference.ReplaceAllStringFunc(v, func(ref string) string {
			if strings.HasPrefix(ref, "$$") {
				return ref[1:]
			}
			name := ref[2 : len(ref)-1]
			found, ok := t.Parameters[name]
			if !ok {
				err = config.Invalid(key, "%w", t.unknown(name))
			} else if ref == v {
				whole = found
			}
			return fmt.Sprint(found)
		})
		if whole != nil {
			value = whole
		}
	}
	return value, err
}
