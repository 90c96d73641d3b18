package reach

import (
	"errors"
	"slices"
	"sync"

	"github.com/trimplus/trimplus/internal/netmon"
)

// Switches turns links off and on, and knows which are off by our doing. It is
// safe for concurrent use.
type Switches struct {
	host netmon.Links

	mu  sync.Mutex
	off []string
}

// NewSwitches returns the switches of a host's links.
func NewSwitches(host netmon.Links) *Switches { return &Switches{host: host} }

// Set switches a link on or off.
func (s *Switches) Set(link string, on bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.host.SetUp(link, on); err != nil {
		return err
	}
	if s.off = slices.DeleteFunc(s.off, func(name string) bool { return name == link }); !on {
		s.off = append(s.off, link)
	}
	return nil
}

// Review forgets the links that have gone, or that someone else has switched on.
// If she switches one off again, that is her wish.
func (s *Switches) Review() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.off) == 0 {
		return
	}
	if all, err := s.host.Interfaces(); err == nil { // or else the next change brings another look
		s.off = slices.DeleteFunc(s.off, func(name string) bool {
			return !slices.ContainsFunc(all, func(i netmon.Interface) bool { return i.Name == name && !i.On })
		})
	}
}

// AnyOff reports whether Restore would switch a link on.
func (s *Switches) AnyOff() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.off) > 0
}

// Restore switches on the links that are off by our doing, and returns their names.
func (s *Switches) Restore() (links []string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	links, s.off = s.off, nil
	for _, link := range links {
		err = errors.Join(err, s.host.SetUp(link, true))
	}
	return links, err
}
