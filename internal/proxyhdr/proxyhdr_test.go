package proxyhdr

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/pires/go-proxyproto"
	"github.com/pires/go-proxyproto/tlvparse"

	"github.com/spliced/spliced/internal/testkit"
)

func between(source, destination string) Header {
	return Header{Source: netip.MustParseAddrPort(source), Destination: netip.MustParseAddrPort(destination)}
}

func v2(command, family byte, body string) string {
	return string(append(binary.BigEndian.AppendUint16(append([]byte(signatureV2), command, family), uint16(len(body))), body...))
}

func withChecksum(body string) string {
	header := []byte(v2(0x21, 0x11, body+"\x03\x00\x04\x00\x00\x00\x00"))
	binary.BigEndian.PutUint32(header[len(header)-4:], crc32.Checksum(header, crc32.MakeTable(crc32.Castagnoli)))
	return string(header)
}

const (
	block4 = "\xc0\x00\x02\x01\xc0\x00\x02\x02\x04\xd2\x00\x50"
	zeros  = "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
	block6 = zeros + "\x01" + zeros + "\x02\x04\xd2\x00\x50"
)

var (
	over4 = between("192.0.2.1:1234", "192.0.2.2:80")
	over6 = between("[::1]:1234", "[::2]:80")
	full  = Header{
		Source: over4.Source, Destination: over4.Destination, ServerName: "example.com", ALPN: "h2",
		TLS: &TLS{Version: "TLSv1.3", Cipher: "TLS_AES_128_GCM_SHA256", ClientName: "client", ClientCert: true, Verified: true},
	}

	valid = map[string]Header{
		"PROXY TCP4 192.0.2.1 192.0.2.2 1234 80\r\n":               over4,
		"PROXY TCP6 ::1 ::2 1234 80\r\n":                           over6,
		"PROXY TCP6 ::ffff:192.0.2.1 ::ffff:192.0.2.2 1234 80\r\n": over4,
		"PROXY TCP4 0.0.0.0 255.255.255.255 0 65535\r\n":           between("0.0.0.0:0", "255.255.255.255:65535"),
		"PROXY UNKNOWN\r\n":                                        {},
		"PROXY UNKNOWN " + strings.Repeat("f", 91) + "\r\n":        {},
		v2(0x21, 0x11, block4):                                     over4,
		v2(0x21, 0x21, block6):                                     over6,
		v2(0x21, 0x12, block4):                                     {},
		v2(0x21, 0x22, block6):                                     {},
		v2(0x21, 0x31, strings.Repeat("\x00", 216)):                {},
		v2(0x21, 0x32, strings.Repeat("\x00", 216)):                {},
		v2(0x21, 0x00, "junk"):                                     {},
		v2(0x20, 0x00, ""):                                         {},
		v2(0x20, 0x11, ""):                                         {},
		v2(0x20, 0x11, block4):                                     {},
		v2(0x21, 0x11, block4+"\xea\x00\x03abc\x04\x00\x00"):       over4,
		withChecksum(block4):                                       over4,
		string(Append(nil, 2, full)):                               full,
	}

	invalid = map[string]error{
		"G":                                                      errNoHeader,
		"PROXI":                                                  errNoHeader,
		"\r\n\r\nG":                                              errNoHeader,
		"PROXY \n":                                               errLineV1,
		"PROXY UNKNOWN\n":                                        errLineV1,
		"PROXY " + strings.Repeat("U", 101):                      errLineV1,
		"PROXY \r\n":                                             errFamilyV1,
		"PROXY UDP4 1.1.1.1 2.2.2.2 1 2\r\n":                     errFamilyV1,
		"PROXY TCP4 ::1 ::2 1 2\r\n":                             errAddressV1,
		"PROXY TCP6 1.1.1.1 2.2.2.2 1 2\r\n":                     errAddressV1,
		"PROXY TCP6 fe80::1%lo ::2 1 2\r\n":                      errAddressV1,
		"PROXY TCP4 01.1.1.1 2.2.2.2 1 2\r\n":                    errAddressV1,
		"PROXY TCP4 1.1.1.1 2.2.2.2 01 2\r\n":                    errAddressV1,
		"PROXY TCP4 1.1.1.1 2.2.2.2 +1 2\r\n":                    errAddressV1,
		"PROXY TCP4 1.1.1.1 2.2.2.2 1 65536\r\n":                 errAddressV1,
		"PROXY TCP4 1.1.1.1 2.2.2.2 1\r\n":                       errAddressV1,
		"PROXY TCP4 1.1.1.1 2.2.2.2 1 2 3\r\n":                   errAddressV1,
		"PROXY TCP4  1.1.1.1 2.2.2.2 1 2\r\n":                    errAddressV1,
		v2(0x11, 0x11, block4):                                   errCommandV2,
		v2(0x22, 0x11, block4):                                   errCommandV2,
		v2(0x21, 0x41, block4):                                   errFamilyV2,
		v2(0x21, 0x13, block4):                                   errFamilyV2,
		v2(0x21, 0x21, block4):                                   errLengthV2,
		v2(0x21, 0x11, block4+"\x01"):                            errLengthV2,
		v2(0x21, 0x11, block4+"\x01\x00\x09h2"):                  errLengthV2,
		v2(0x21, 0x11, block4+"\x20\x00\x01\x01"):                errLengthV2,
		strings.Replace(withChecksum(block4), "\xd2", "\xd3", 1): errChecksumV2,
	}
)

func TestHeaderIsReadWhereverItIsCutAndWhateverFollows(t *testing.T) {
	for text, want := range valid {
		data := []byte(text + "GET / HTTP/1.1\r\n")
		for cut := range len(data) + 1 {
			got, size, err := Parse(data[:cut])
			if cut < len(text) && (size != 0 || err != nil) {
				t.Fatalf("%q: size %d, %v before the header was whole", data[:cut], size, err)
			}
			if cut >= len(text) && (size != len(text) || err != nil || !reflect.DeepEqual(got, want)) {
				t.Fatalf("%q: %+v, size %d, %v; want %+v", data[:cut], got, size, err, want)
			}
		}
	}
}

func TestMalformedHeaderIsRefused(t *testing.T) {
	for text, want := range invalid {
		if _, _, err := Parse([]byte(text)); !errors.Is(err, want) {
			t.Errorf("%q: %v, want %v", text, err, want)
		}
	}
}

func TestAppendWritesWhatTheSpecificationSays(t *testing.T) {
	for _, c := range []struct {
		version int
		header  Header
		want    string
	}{
		{1, full, "PROXY TCP4 192.0.2.1 192.0.2.2 1234 80\r\n"},
		{1, between("[::ffff:192.0.2.1]:1234", "192.0.2.2:80"), "PROXY TCP4 192.0.2.1 192.0.2.2 1234 80\r\n"},
		{1, between("192.0.2.1:1", "[fe80::1%lo]:2"), "PROXY TCP6 ::ffff:c000:201 fe80::1 1 2\r\n"},
		{1, Header{Source: over4.Source}, "PROXY UNKNOWN\r\n"},
		{2, over4, v2(0x21, 0x11, block4)},
		{2, between("[::1%lo]:1234", "[::2]:80"), v2(0x21, 0x21, block6)},
		{2, Header{}, v2(0x20, 0x00, "")},
		{2, Header{ServerName: strings.Repeat("a", 70000)}, v2(0x20, 0x00, "")},
	} {
		if got := Append([]byte("kept"), c.version, c.header); string(got) != "kept"+c.want {
			t.Errorf("v%d of %v: %q, want %q", c.version, c.header.Source, got[4:], c.want)
		}
	}
}

func TestAnotherImplementationReadsOurTLVs(t *testing.T) {
	header, err := proxyproto.Read(bufio.NewReader(bytes.NewReader(Append(nil, 2, full))))
	testkit.Must(t, err)
	tlvs, err := header.TLVs()
	testkit.Must(t, err)
	texts := map[proxyproto.PP2Type]string{}
	for _, tlv := range tlvs {
		texts[tlv.Type] = string(tlv.Value)
	}
	ssl, _ := tlvparse.FindSSL(tlvs)
	session := TLS{ClientCert: ssl.ClientCertConn(), Verified: ssl.Verified()}
	session.Version, _ = ssl.SSLVersion()
	session.Cipher, _ = ssl.SSLCipher()
	session.ClientName, _ = ssl.ClientCN()
	got := between(header.SourceAddr.String(), header.DestinationAddr.String())
	got.ServerName, got.ALPN, got.TLS = texts[proxyproto.PP2_TYPE_AUTHORITY], texts[proxyproto.PP2_TYPE_ALPN], &session
	if !reflect.DeepEqual(got, full) {
		t.Errorf("read %+v with %+v", got, session)
	}
}

func FuzzParse(f *testing.F) {
	for text := range valid {
		f.Add([]byte(text))
	}
	for text := range invalid {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		h, size, err := Parse(data)
		if size == 0 || err != nil {
			return
		}
		if _, early, err := Parse(data[:size-1]); early != 0 || err != nil {
			t.Fatalf("a byte short: size %d, %v", early, err)
		}
		for version := 1; version <= 2; version++ {
			text := Append(nil, version, h)
			again, size, err := Parse(text)
			if err != nil || size != len(text) || again.Source != h.Source || again.Destination != h.Destination {
				t.Fatalf("%q reads back as %+v, size %d, %v; want %+v", text, again, size, err, h)
			}
		}
	})
}
