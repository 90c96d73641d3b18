package mgcp

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/trimplus/trimplus/internal/sdp"
	"github.com/trimplus/trimplus/translator"
)

// modes are the connection modes (2.3.1). Between two connections, a conference
// is the same as sending and receiving.
var modes = map[string]struct{ sends, receives bool }{
	"inactive": {}, "sendonly": {sends: true}, "recvonly": {receives: true}, "sendrecv": {true, true}, "confrnce": {true, true},
}

// noDescription stands for one that has not been given (3.3.7).
var noDescription, _ = sdp.Parse([]byte("v=0"))

// connection is an endpoint's side towards one party. The zero value is none.
type connection struct {
	id, call, mode string
	options        options
	remote, local  *sdp.Description
	family         netip.Addr // unspecified, of the connection's IP version
	peer, peerRTCP netip.AddrPort
	before         translator.Counters // of the binding, when the connection was made
}

// options are the LocalConnectionOptions that matter to a relay (3.2.2.10).
type options struct {
	text   string
	codecs []string
	family netip.Addr
}

// onHold reports the old form of hold, in which the party may still send.
func (c *connection) onHold() bool {
	return c.remote != nil && c.remote.Media[0].Addr.Addr().IsUnspecified()
}

// read takes a command's mode, options and RemoteConnectionDescriptor.
func (g *Gateway) read(c *connection, m *message) *reply {
	c.mode = cmp.Or(strings.ToLower(m.params["M"]), c.mode)
	mode, ok := modes[c.mode]
	if !ok {
		return refuse(badMode, "Unsupported or invalid mode")
	}
	if text, given := m.params["L"]; given {
		if refusal := c.options.read(text); refusal != nil {
			return refusal
		}
	}
	if m.body != "" {
		if refusal := g.readRemote(c, m.body); refusal != nil {
			return refusal
		}
	}
	switch want := c.options.family; {
	case c.remote == nil && mode.sends:
		return refuse(missingRemote, "This mode needs a RemoteConnectionDescriptor")
	case !c.peer.IsValid():
		c.family = cmp.Or(want, c.family, g.defaultFamily())
	case want.IsValid() && want.Is4() != c.peer.Addr().Is4():
		return refuse(optionsConflict, "The descriptor is of another IP version than x-ip")
	default:
		c.family = sdp.Unspecified(c.peer.Addr())
	}
	return nil
}

var codecName = regexp.MustCompile(`^[\w.-]+$`)

func (o *options) read(text string) *reply {
	*o = options{text: text}
	for _, item := range list(text) {
		name, value, ok := strings.Cut(item, ":")
		switch name, value = strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(value); {
		case !ok:
			return refuse(badOptions, "Malformed LocalConnectionOptions")
		case name == "a":
			if o.codecs = strings.Split(value, ";"); slices.ContainsFunc(o.codecs, func(c string) bool { return !codecName.MatchString(c) }) {
				return refuse(badOptionValue, "Malformed codec name")
			}
		case name == "x-ip" && value == "4":
			o.family = netip.IPv4Unspecified()
		case name == "x-ip" && value == "6":
			o.family = netip.IPv6Unspecified()
		case name == "x-ip", name == "nt" && !strings.EqualFold(value, "IN"), name == "k":
			return refuse(badOptionValue, "Unsupported value in LocalConnectionOptions")
		case strings.HasPrefix(name, "x+"), strings.Contains(name, "/"):
			return refuse(unknownOption, "Unknown extension in LocalConnectionOptions")
		case !strings.HasPrefix(name, "x-") && !slices.Contains([]string{"p", "b", "e", "gc", "s", "t", "r", "nt"}, name):
			return refuse(badOptions, "Invalid LocalConnectionOptions")
		}
	}
	return nil
}

func (g *Gateway) readRemote(c *connection, body string) *reply {
	d, err := sdp.Parse([]byte(body))
	if err != nil || d.Len() == 0 {
		return refuse(badRemote, "Malformed RemoteConnectionDescriptor")
	}
	m := d.Stream(0)
	if d.Len() > 1 || m == nil || m.TCP() || m.Ports != 1 || !m.Addr.Addr().IsValid() || len(m.Formats) == 0 {
		return refuse(unsupportedRemote, "A connection carries one UDP stream to an IP address")
	}
	if c.remote = d; c.onHold() {
		return nil
	}
	c.peer, c.peerRTCP = m.Addr, m.RTCP()
	for _, a := range []netip.Addr{c.peer.Addr(), cmp.Or(c.peerRTCP, c.peer).Addr()} {
		if !a.IsGlobalUnicast() || g.OnHost(a) || g.Advertised.Has(a) || holds(g.Pool, a) || a.Is4() != c.peer.Addr().Is4() {
			return refuse(unsupportedRemote, "Media may not be sent to that address")
		}
	}
	return nil
}

// format is a payload type, with the a=rtpmap and a=fmtp lines that define it.
type format struct {
	number, name string
	lines        string
}

// staticTypes names the payload types that need no a=rtpmap (RFC 3551 clause 6).
var staticTypes = map[int]string{0: "PCMU", 3: "GSM", 4: "G723", 8: "PCMA", 9: "G722", 13: "CN", 15: "G728", 18: "G729"}

// clocks has the codecs whose RTP clock is fixed at another rate than 8 kHz (RFC
// 4867, RFC 7587, TS 26.445).
var clocks = map[string]string{"AMR-WB": "16000", "EVS": "16000", "OPUS": "48000/2"}

func formatsOf(d *sdp.Description) (all []format) {
	text := string(d.Bytes())
	for _, number := range d.Media[0].Formats {
		f := format{number: number}
		if n, err := strconv.Atoi(number); err == nil {
			f.name = staticTypes[n]
		}
		for line := range strings.Lines(text) {
			if encoding, ok := strings.CutPrefix(line, "a=rtpmap:"+number+" "); ok {
				f.name, _, _ = strings.Cut(encoding, "/")
				f.lines += line
			} else if strings.HasPrefix(line, "a=fmtp:"+number+" ") {
				f.lines += line
			}
		}
		all = append(all, f)
	}
	return all
}

// mediaLine is a LocalConnectionDescriptor that lacks only its address.
type mediaLine struct {
	kind, proto string
	formats     []format
}

// negotiate settles the codecs (2.6). A relay carries any, so they are those of
// the party, or else of the other party, that the options allow.
func (c *connection) negotiate(other *sdp.Description) (mediaLine, *reply) {
	m := mediaLine{kind: "audio", proto: "RTP/AVP"}
	if d := cmp.Or(c.remote, other); d != nil {
		m = mediaLine{d.Media[0].Type, d.Media[0].Proto, formatsOf(d)}
	} else {
		m.formats = unheardFormats(c.options.codecs)
	}
	if codecs := c.options.codecs; codecs != nil {
		m.formats = slices.DeleteFunc(m.formats, func(f format) bool {
			return !slices.ContainsFunc(codecs, func(name string) bool { return strings.EqualFold(name, f.name) })
		})
	}
	if len(m.formats) == 0 {
		return m, refuse(noCommonCodec, "No codec is common to options and descriptor")
	}
	return m, nil
}

// unheardFormats numbers the codecs of the options while no party has described any.
func unheardFormats(codecs []string) (all []format) {
	const firstDynamic, dynamicTypes = 96, 32
	if codecs == nil {
		codecs = []string{"PCMU", "PCMA"}
	}
	for i, name := range codecs[:min(len(codecs), dynamicTypes)] {
		clock := cmp.Or(clocks[strings.ToUpper(name)], "8000")
		f := format{strconv.Itoa(firstDynamic + i), name, fmt.Sprintf("a=rtpmap:%d %s/%s\r\n", firstDynamic+i, name, clock)}
		for number, static := range staticTypes {
			if strings.EqualFold(name, static) {
				f = format{number: strconv.Itoa(number), name: name}
			}
		}
		all = append(all, f)
	}
	return all
}

// describe writes the LocalConnectionDescriptor, whose version rises when it changes.
func (c *connection) describe(m mediaLine, at netip.AddrPort) {
	address, numbers, lines := "IN IP6 "+at.Addr().String(), "", ""
	if at.Addr().Is4() {
		address = "IN IP4 " + at.Addr().String()
	}
	for _, f := range m.formats {
		numbers, lines = numbers+" "+f.number, lines+f.lines
	}
	// Neither can fail: the id is our own, and so is the shape of each line.
	session, _ := strconv.ParseUint(c.id, 16, 64)
	d, _ := sdp.Parse(fmt.Appendf(nil, "v=0\no=- %d 1 %s\ns=-\nc=%[2]s\nt=0 0\nm=%s %d %s%s\n%s",
		session>>2, address, m.kind, at.Port(), m.proto, numbers, lines))
	d.Follow(c.local)
	c.local = d
}
