package share

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/google/nftables"
)

const (
	// tablePrefix and the index of the TUN device name an nftables table.
	tablePrefix = "trimplus_"
	// batch is how many elements fit one netlink attribute with room to spare.
	batch = 256
)

// filter is the nftables table of one TUN device. Its methods must run in the namespace.
type filter struct {
	table *nftables.Table
	// conn stays open, because closing one waits for the kernel to free what it deleted.
	conn *nftables.Conn
}

// element is a member of the set of ports.
type element struct {
	at       netip.AddrPort
	protocol uint8
	memo     string
}

func newFilter(index int) *filter {
	return &filter{table: &nftables.Table{Family: nftables.TableFamilyINet, Name: tablePrefix + strconv.Itoa(index)}}
}

// do runs a dialogue with the kernel. After an error, answers may be left unread,
// so the next one has a new connection.
func (f *filter) do(dialogue func(*nftables.Conn) error) (err error) {
	if f.conn == nil {
		f.conn, err = nftables.New(nftables.AsLasting())
	}
	if err == nil {
		err = dialogue(f.conn)
	}
	if err != nil {
		f.hangUp()
		return fmt.Errorf("nftables, which a pool on the host's own address needs: %w", err)
	}
	return nil
}

func (f *filter) hangUp() {
	if f.conn != nil {
		_ = f.conn.CloseLasting() // every change has been acknowledged
		f.conn = nil
	}
}

// set returns the set of the ports of an IP version: address . protocol . port.
func (f *filter) set(v ipVersion) *nftables.Set {
	key := nftables.MustConcatSetType(v.addressType, nftables.TypeInetProto, nftables.TypeInetService)
	// Without an ID the library would draw one from a counter that has no lock.
	return &nftables.Set{Table: f.table, ID: uint32(v.family), Name: v.set, KeyType: key}
}

// key pads each field of a concatenation to four bytes.
func (e element) key() []byte {
	return append(binary.BigEndian.AppendUint16(append(e.at.Addr().AsSlice(), e.protocol, 0, 0, 0), e.at.Port()), 0, 0)
}

func (f *filter) tables() (all []*nftables.Table, err error) {
	err = f.do(func(c *nftables.Conn) (err error) {
		all, err = c.ListTablesOfFamily(f.table.Family)
		return err
	})
	return all, err
}

func (f *filter) exists() bool {
	all, _ := f.tables() // writing the table will show what is wrong
	return slices.ContainsFunc(all, func(t *nftables.Table) bool { return t.Name == f.table.Name })
}

// read returns the ports in the table, if there is one, with their memos.
func (f *filter) read() (map[netip.AddrPort]string, error) {
	ports := map[netip.AddrPort]string{}
	if !f.exists() {
		return ports, nil
	}
	return ports, f.do(func(c *nftables.Conn) error {
		for _, v := range ipVersions {
			elements, err := c.GetSetElements(f.set(v))
			if err != nil {
				return err
			}
			for _, e := range elements {
				if len(e.Key) == int(v.length)+8 {
					a, _ := netip.AddrFromSlice(e.Key[:v.length]) // the length is an address's
					ports[netip.AddrPortFrom(a, binary.BigEndian.Uint16(e.Key[v.length+4:]))] = e.Comment
				}
			}
		}
		return nil
	})
}

func (f *filter) add(elements []element) error {
	return f.change(elements, (*nftables.Conn).SetAddElements)
}

func (f *filter) remove(elements []element) error {
	return f.change(elements, (*nftables.Conn).SetDeleteElements)
}

func (f *filter) change(elements []element, how func(*nftables.Conn, *nftables.Set, []nftables.SetElement) error) error {
	for _, v := range ipVersions {
		var members []nftables.SetElement
		for _, e := range elements {
			if versionOf(e.at.Addr()).set == v.set {
				members = append(members, nftables.SetElement{Key: e.key(), Comment: e.memo})
			}
		}
		for some := range slices.Chunk(members, batch) {
			if err := f.do(func(c *nftables.Conn) error { return errors.Join(how(c, f.set(v), some), c.Flush()) }); err != nil {
				return err
			}
		}
	}
	return nil
}

// install makes the table, or replaces its rules between two packets. The sets keep their elements.
func (f *filter) install(config Config) error {
	return f.do(func(c *nftables.Conn) error {
		c.AddTable(f.table)
		c.FlushTable(f.table)
		for _, v := range ipVersions {
			if err := c.AddSet(f.set(v), nil); err != nil {
				return err
			}
		}
		for _, each := range chains(config) {
			each.Table = f.table
			c.AddChain(&each.Chain)
			for _, r := range each.rules {
				c.AddRule(&nftables.Rule{Table: f.table, Chain: &each.Chain, Exprs: r})
			}
		}
		return c.Flush()
	})
}

// sweepFilters deletes the tables of the TUN devices that share no address.
func sweepFilters() error {
	f := newFilter(0)
	defer f.hangUp()
	all, err := f.tables()
	for _, t := range all {
		number, ours := strings.CutPrefix(t.Name, tablePrefix)
		index, bad := strconv.Atoi(number)
		if !ours || bad != nil {
			continue
		}
		if shared, failed := Routed(index); failed != nil || len(shared) > 0 {
			err = errors.Join(err, failed)
			continue
		}
		err = errors.Join(err, f.do(func(c *nftables.Conn) error { c.DelTable(t); return c.Flush() }))
	}
	return err
}
