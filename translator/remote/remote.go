// Package remote runs a translator on a host of its own, and reaches it from an
// application server: Ix over gRPC, with mutual TLS. docs/pool.md is its manual.
package remote

import (
	"errors"
	"net/netip"
	"time"
)

// Errors besides those of package translator.
var (
	ErrMissing  = errors.New("the translator does not have the session")
	ErrDraining = errors.New("the translator is draining")
	// ErrNoAnswer leaves open whether the request was carried out.
	ErrNoAnswer = errors.New("no answer from the translator")
)

// Intent says what an Apply expects to find.
type Intent uint8

const (
	// Change gets ErrMissing if the session is lost, as it would get other ports.
	Change Intent = iota
	// Create gets ErrDraining from a translator that drains.
	Create
	// Restore is for a session as it was granted.
	Restore
)

// Version names one generation of a session.
type Version struct {
	ID         string
	Generation uint64
}

// Health is what a translator says with each heartbeat.
type Health struct {
	// Instance differs from one start of the process to the next.
	Instance uint64
	// Realms has the pool of each realm, by the translator's own numbers.
	Realms [][]netip.Prefix
	// Host is the addresses of its machine.
	Host     []netip.Addr
	Draining bool
	Sessions int
	// Orphan is how long a session lasts without being renewed.
	Orphan time.Duration
}
