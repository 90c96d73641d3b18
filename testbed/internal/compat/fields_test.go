package compat

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"reflect"
	"strings"
	"testing"
)

// format is a way in which structs are written to text.
type format struct {
	// tag is the key of the struct tag that names a field.
	tag string
	// roots are the types of whole documents, as package name and type name, so
	// that a package may move. A dot and a field's name may follow.
	roots []string
}

var (
	configFiles = format{"toml", []string{"as.Config.file", "ue.Config.file", "remote.Config.file", "scenario.Scenario"}}
	// The admin API has its own description, and other outputs are in TestOutputs.
	jsonDocuments = format{"json", []string{
		"ue.Status", "ue.Connect", "ue.Handover", "ue.Moved", "translator.Status", "record.Record", "exam.Finding",
		"sizing.Plan", "testbed.Summary", "result.Run", "report.Group", "bench.Report",
	}}
)

// TestFields reads the types, and so also sees the fields that are seldom set.
func TestFields(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		released, now := loadTypes(t, r.source), loadTypes(t, rootFolder)
		t.Run("config", func(t *testing.T) { wantKept(t, configFiles.fields(t, released), configFiles.fields(t, now)) })
		t.Run("JSON", func(t *testing.T) { wantKept(t, jsonDocuments.fields(t, released), jsonDocuments.fields(t, now)) })
	})
}

// loadTypes returns the packages of a tree's binary, as the compiler describes them.
func loadTypes(t *testing.T, source string) (all []*types.Package) {
	files := map[string]string{}
	list := mustOutput(t, source, "go", "list", "-buildvcs=false", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./cmd/trimplus")
	for line := range strings.Lines(list) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		files[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for path := range files {
		if strings.HasPrefix(path, module+"/") {
			p, err := compiled.Import(path)
			if err != nil {
				t.Fatal(err)
			}
			all = append(all, p)
		}
	}
	return all
}

func (f format) fields(t *testing.T, packages []*types.Package) surface {
	all := surface{}
	for _, root := range f.roots {
		typ, before := findType(packages, root), len(all)
		if typ == nil {
			t.Fatalf("found no %s; if it was renamed, this test must look for both names", root)
		}
		if f.addValue(all, root+" ", typ); len(all) <= before+1 {
			t.Fatalf("%s has no %s fields", root, f.tag)
		}
	}
	return all
}

func findType(packages []*types.Package, root string) types.Type {
	names := strings.Split(root, ".")
	for _, p := range packages {
		found := p.Scope().Lookup(names[1])
		if p.Name() != names[0] || found == nil {
			continue
		}
		if len(names) > 2 {
			if found, _, _ = types.LookupFieldOrMethod(found.Type(), true, p, names[2]); found == nil {
				return nil
			}
		}
		return found.Type()
	}
	return nil
}

// addValue adds what a value looks like in a document, whatever its Go type is called.
func (f format) addValue(s surface, path string, typ types.Type) {
	if f.isText(typ) {
		s[path] = "text"
		return
	}
	switch u := typ.Underlying().(type) {
	case *types.Pointer:
		f.addValue(s, path, u.Elem())
	case *types.Map:
		s[path] = "table"
		f.addValue(s, path+".*", u.Elem())
	case interface{ Elem() types.Type }: // a slice or an array
		s[path] = "list"
		f.addValue(s, path+"[]", u.Elem())
	case *types.Struct:
		s[path] = "table"
		f.addFields(s, path, u)
	case *types.Basic:
		s[path] = basicKind(u)
	default:
		s[path] = "any"
	}
}

func (f format) addFields(s surface, path string, of *types.Struct) {
	for i := range of.NumFields() {
		field := of.Field(i)
		name, _, _ := strings.Cut(reflect.StructTag(of.Tag(i)).Get(f.tag), ",")
		switch {
		case name == "" && field.Embedded():
			f.addValue(s, path, field.Type())
		case name == "" && f.tag == "json" && field.Exported():
			f.addValue(s, path+"."+field.Name(), field.Type())
		case name != "" && name != "-":
			f.addValue(s, path+"."+name, field.Type())
		}
	}
}

func (f format) isText(typ types.Type) bool {
	method := "MarshalText"
	if f.tag == "toml" {
		if types.Unalias(typ).String() == "time.Duration" {
			return true
		}
		method = "UnmarshalText"
	}
	found, _, _ := types.LookupFieldOrMethod(typ, true, nil, method)
	return found != nil
}

func basicKind(b *types.Basic) string {
	switch info := b.Info(); {
	case info&types.IsBoolean != 0:
		return "boolean"
	case info&types.IsInteger != 0:
		return "whole number"
	case info&types.IsNumeric != 0:
		return "number"
	}
	return "text"
}
