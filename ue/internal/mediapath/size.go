package mediapath

import "slices"

// Sizes of IP packets.
const (
	// FullSize is the most that is looked for.
	FullSize = 1500
	// BaseSize is what is assumed of a path that has not been checked (RFC 8200 clause 5).
	BaseSize = 1280
	// leastSize is the narrowest path that is of use (RFC 791).
	leastSize = 576
	// sizeStep is the grain of a STUN message.
	sizeStep = 4
)

const (
	// maxProbes is how often a size must go unanswered to count as too large (RFC 8899 5.1.2).
	maxProbes = 3
	// rungs is how many parts a round cuts the remaining range into.
	rungs = 6
)

// sizeSearch is the search phase of RFC 8899. It tries several sizes in each round
// trip, and takes no notice of ICMP, which may be filtered or forged.
type sizeSearch struct {
	// proven is the largest size that has been answered.
	proven int
	// tried are those of the last round, and before is what was proven as it began.
	tried  []int
	before int
	// fruitless counts the rounds in a row that have proven nothing larger.
	fruitless int
}

// next returns the sizes for a round. The first settles the usual path.
func (s *sizeSearch) next() []int {
	if s.before = s.proven; s.proven == 0 {
		s.tried = []int{BaseSize, FullSize}
		return s.tried
	}
	// The answer is likely to lie below the smallest size that has just been missed.
	missed := FullSize
	if i := slices.IndexFunc(s.tried, func(size int) bool { return size > s.proven }); i >= 0 && s.fruitless == 0 {
		missed = s.tried[i]
	}
	s.tried = []int{s.proven + sizeStep}
	for rung := 1; rung <= rungs; rung++ {
		s.tried = append(s.tried, max(s.tried[0], (s.proven+(missed-s.proven)*rung/rungs)&^(sizeStep-1)))
	}
	s.tried = slices.Compact(append(s.tried, FullSize))
	return s.tried
}

// passed takes in an answer.
func (s *sizeSearch) passed(size int) { s.proven = max(s.proven, size) }

// roundOver says that a small check, sent after those of the round, has been answered.
func (s *sizeSearch) roundOver() {
	if s.fruitless++; s.proven > s.before {
		s.fruitless = 0
	}
}

func (s *sizeSearch) done() bool { return s.proven >= FullSize || s.fruitless >= maxProbes }
