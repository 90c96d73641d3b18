package settings

import (
	"strings"

	"github.com/trimplus/trimplus/internal/aka"
	"github.com/trimplus/trimplus/internal/auth"
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/internal/header"
)

// IMS is the [ims] table: what an ISIM would hold. With a private identity, the
// servers are P-CSCFs.
type IMS struct {
	PrivateIdentity string   `toml:"private_identity"`
	K               *aka.Key `toml:"k,secret"`
	OP              *aka.Key `toml:"op,secret"`
	OPc             *aka.Key `toml:"opc,secret"`
	SQN             uint64   `toml:"sqn"`
}

func (m *IMS) validate() error {
	switch {
	case m.PrivateIdentity == "" && *m != IMS{}, strings.ContainsFunc(m.PrivateIdentity, func(r rune) bool { return r <= ' ' }):
		return config.Invalid("ims.private_identity", `want the name by which the HSS knows you, such as "alice@home.test"`)
	case m.K == nil && (m.OP != nil || m.OPc != nil):
		return config.Invalid("ims.k", "missing; AKA needs it beside the operator's key")
	case m.K != nil && (m.OP == nil) == (m.OPc == nil):
		return config.Invalid("ims.k", "wants either op or opc beside it")
	case m.SQN > aka.MaxSQN:
		return config.Invalid("ims.sqn", "want a number of at most 48 bits")
	}
	return nil
}

// Credentials returns what answers the network's challenges.
func (f *File) Credentials() auth.Client {
	identity, _ := header.ParseURI(f.Identity) // the file has been validated
	c := auth.Client{User: identity.User, Password: f.Password}
	m := f.IMS
	if m.PrivateIdentity != "" {
		c.User, c.Home = m.PrivateIdentity, identity.Host
	}
	if m.OP != nil {
		opc := aka.OPc(*m.K, *m.OP)
		m.OPc = &opc
	}
	if m.K != nil {
		c.Card = aka.NewCard(aka.New(*m.K, *m.OPc), m.SQN)
	}
	return c
}
