package proxyhdr

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"strconv"
	"strings"
)

const (
	signatureV1 = "PROXY "
	maxSizeV1   = 107
)

var (
	errLineV1    = errors.New("the PROXY v1 header does not end with CRLF within 107 bytes")
	errFamilyV1  = errors.New("the PROXY v1 header names neither TCP4, TCP6 nor UNKNOWN")
	errAddressV1 = errors.New("the PROXY v1 header does not hold two addresses of its family and two ports")
)

func parseV1(data []byte) (Header, int, error) {
	end := bytes.IndexByte(data[:min(len(data), maxSizeV1)], '\n')
	if end < 0 && len(data) < maxSizeV1 {
		return Header{}, 0, nil
	}
	if end < 0 || data[end-1] != '\r' {
		return Header{}, 0, errLineV1
	}
	family, rest, _ := strings.Cut(string(data[len(signatureV1):end-1]), " ")
	switch family {
	case "UNKNOWN":
		return Header{}, end + 1, nil
	case "TCP4", "TCP6":
	default:
		return Header{}, 0, errFamilyV1
	}
	source, rest, _ := strings.Cut(rest, " ")
	destination, rest, _ := strings.Cut(rest, " ")
	sourcePort, destinationPort, _ := strings.Cut(rest, " ")
	h := Header{
		Source:      parseEndpoint(source, sourcePort, family == "TCP4"),
		Destination: parseEndpoint(destination, destinationPort, family == "TCP4"),
	}
	if !h.Source.IsValid() || !h.Destination.IsValid() {
		return Header{}, 0, errAddressV1
	}
	return h, end + 1, nil
}

// parseEndpoint returns the zero value for anything the specification forbids, leading zeros included.
func parseEndpoint(address, port string, ipv4 bool) netip.AddrPort {
	addr, err := netip.ParseAddr(address)
	if err != nil || addr.Is4() != ipv4 || addr.Zone() != "" {
		return netip.AddrPort{}
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || len(port) > 1 && port[0] == '0' {
		return netip.AddrPort{}
	}
	return endpoint(addr, uint16(number))
}

func appendV1(dst []byte, h Header) []byte {
	dst = append(dst, signatureV1...)
	switch {
	case !h.Source.IsValid():
		return append(dst, "UNKNOWN\r\n"...)
	case h.Source.Addr().Is4():
		dst = append(dst, "TCP4"...)
	default:
		dst = append(dst, "TCP6"...)
	}
	dst = appendAddress(append(dst, ' '), h.Source.Addr())
	dst = appendAddress(append(dst, ' '), h.Destination.Addr())
	dst = strconv.AppendUint(append(dst, ' '), uint64(h.Source.Port()), 10)
	dst = strconv.AppendUint(append(dst, ' '), uint64(h.Destination.Port()), 10)
	return append(dst, "\r\n"...)
}

// appendAddress writes a mapped IPv4 address in hexadecimal: the specification's IPv6 has no dotted form.
func appendAddress(dst []byte, addr netip.Addr) []byte {
	if !addr.Is4In6() {
		return addr.AppendTo(dst)
	}
	four := addr.As4()
	dst = strconv.AppendUint(append(dst, "::ffff:"...), uint64(binary.BigEndian.Uint16(four[:])), 16)
	return strconv.AppendUint(append(dst, ':'), uint64(binary.BigEndian.Uint16(four[2:])), 16)
}
