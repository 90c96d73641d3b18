// Package compat holds the working tree to each commit in releases.txt: what was
// written against a release must keep working, and so must a release's daemons
// beside today's. It has only tests, which "make compat" runs.
//
// Nothing here is a stored expectation. Each check asks the release itself, by
// reading its source or by running its binary.
package compat
