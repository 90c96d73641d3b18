package service

import (
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// use is what a daemon does with something that its configuration names.
type use int

const (
	readsFile use = iota
	readsCredential
	appendsToFile
	fillsFolder
	listensOnSocket
	connectsToSocket
)

// need is a file, folder, socket or credential that a configuration names.
type need struct {
	key  string
	use  use
	path string // or the name of a credential
}

// fileKeys are the keys, in any table, whose values are found from the file's own
// folder. The key "file" is that of a secret that stands outside.
var fileKeys = map[string]use{
	"file": readsFile, "certificate": readsFile, "key": readsFile, "authority": readsFile, "subscriber_file": readsFile,
	"records": appendsToFile,
}

// needs lists what the value of a key in a TOML file names. The file lies in folder,
// and the daemon starts in workingDir.
func needs(key string, value any, folder, workingDir string) (all []need) {
	switch value := value.(type) {
	case map[string]any:
		for _, name := range slices.Sorted(maps.Keys(value)) {
			all = append(all, needs(strings.TrimPrefix(key+"."+name, "."), value[name], folder, workingDir)...)
		}
	case []any:
		for _, item := range value {
			all = append(all, needs(key, item, folder, workingDir)...)
		}
	case string:
		name := key[strings.LastIndex(key, ".")+1:]
		socket, isSocket := strings.CutPrefix(value, "unix:")
		use, isFile := fileKeys[name]
		switch {
		case value == "":
		case isFile:
			return []need{{strings.TrimSuffix(key, ".file"), use, from(folder, value)}}
		case name == "credential":
			return []need{{strings.TrimSuffix(key, ".credential"), readsCredential, value}}
		case key == "state" && !strings.Contains(value, "://"):
			return []need{{key, fillsFolder, from(workingDir, value)}}
		case key == "control" && !strings.HasPrefix(value, "@"):
			return []need{{key, listensOnSocket, from(workingDir, value)}}
		case name == "listen" && isSocket:
			return []need{{key, listensOnSocket, socket}}
		case name == "address" && isSocket:
			return []need{{key, connectsToSocket, socket}}
		}
	}
	return all
}

func from(folder, path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(folder, path)
}
