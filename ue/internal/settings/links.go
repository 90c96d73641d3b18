package settings

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/trimplus/trimplus/internal/config"
)

// IsPattern reports whether an entry of links may stand for several interfaces.
func IsPattern(entry string) bool { return strings.ContainsAny(entry, "*?[") }

// Matches reports whether a name or a shell pattern stands for an interface.
func Matches(entry, link string) bool {
	matched, _ := path.Match(entry, link) // the file has been validated
	return matched || entry == link
}

// Allows reports whether the agent may use an interface. Without links, it may use any.
func (f *File) Allows(link string) bool {
	return f.Links == nil || slices.ContainsFunc(f.Links, func(entry string) bool { return Matches(entry, link) })
}

// mayOverlap reports whether two entries can stand for the same interface. Two
// patterns are taken to.
func mayOverlap(x, y string) bool {
	return Matches(x, y) || Matches(y, x) || IsPattern(x) && IsPattern(y)
}

func checkPattern(entry string) error {
	if _, err := path.Match(entry, ""); err != nil && IsPattern(entry) {
		return fmt.Errorf(`%q is not a pattern like "enx*" or "wlan[01]"`, entry)
	}
	return nil
}

func (f *File) validateLinks() error {
	switch {
	case f.Links != nil && len(f.Links) == 0 || slices.Contains(f.Links, ""):
		return config.Invalid("links", `want the interfaces to use, such as ["wlan0", "enx*"]; leave the key out for all that have a default route`)
	case len(slices.Compact(slices.Sorted(slices.Values(f.Links)))) < len(f.Links):
		return config.Invalid("links", "names an interface twice")
	}
	for i, entry := range f.Links {
		if err := checkPattern(entry); err != nil {
			return config.Invalid(fmt.Sprintf("links[%d]", i), "%v", err)
		}
	}
	return nil
}
