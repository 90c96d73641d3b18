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

	mu sync.Mutex
	// off is the links that we have switched off. bare is those that we have switched
	// on again, and to which nobody has given a default route since.
	off, bare []string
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
	same := func(name string) bool { return name == link }
	if on && slices.Contains(s.off, link) {
		s.bare = append(s.bare, link)
	}
	if s.off = slices.DeleteFunc(s.off, same); !on {
		s.off, s.bare = append(s.off, link), slices.DeleteFunc(s.bare, same)
	}
	return nil
}

// Review forgets the links that have gone, or that someone else has seen to. If
// she switches one off again, that is her wish.
func (s *Switches) Review() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.off)+len(s.bare) == 0 {
		return
	}
	all, err := s.host.Interfaces()
	if err != nil {
		return // the next change brings another look
	}
	var off, bare []string
	for _, i := range all {
		if !i.On && slices.Contains(s.off, i.Name) {
			off = append(off, i.Name)
		} else if i.On && !i.Default4 && !i.Default6 && slices.Contains(s.bare, i.Name) {
			bare = append(bare, i.Name)
		}
	}
	s.off, s.bare = off, bare
}

// AnyOff reports whether Restore would switch a link on.
func (s *Switches) AnyOff() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.off) > 0
}

// Restore switches on the links that are off by our doing, and returns their names.
// It also puts back what they lost by going off, as no network manager may do so.
func (s *Switches) Restore() (links []string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, link := range s.off {
		err = errors.Join(err, s.host.SetUp(link, true))
	}
	for _, link := range slices.Concat(s.off, s.bare) {
		s.host.Reconfigure(link)
	}
	links, s.off, s.bare = s.off, nil, nil
	return links, err
}
