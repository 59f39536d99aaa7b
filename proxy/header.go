package proxy

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// The PROXY protocol is specified in
// https://www.haproxy.org/download/3.0/doc/proxy-protocol.txt.
const (
	textSignature   = "PROXY "
	binarySignature = "\r\n\r\n\x00\r\nQUIT\n"
	maxTextHeader   = 107

	// Version 2 with its command.
	commandLocal = 0x20
	commandProxy = 0x21
	// Address family with transport.
	tcpOverIPv4 = 0x11
	tcpOverIPv6 = 0x21
)

// networks are the addresses of load balancers.
type networks []netip.Prefix

func parseNetworks(list string) (networks, error) {
	var all networks
	for _, item := range strings.Fields(strings.ReplaceAll(list, ",", " ")) {
		prefix, err := netip.ParsePrefix(item)
		if addr, addrErr := netip.ParseAddr(item); addrErr == nil {
			addr = addr.Unmap()
			prefix, err = addr.Prefix(addr.BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("%q cannot be a source of the PROXY protocol: write an IP address or a network, such as 10.0.0.0/8", item)
		}
		all = append(all, prefix)
	}
	return all, nil
}

func (n networks) contain(peer net.Addr) bool {
	tcp, ok := peer.(*net.TCPAddr)
	if !ok {
		return false
	}
	addr := tcp.AddrPort().Addr().Unmap().WithZone("")
	return slices.ContainsFunc(n, func(prefix netip.Prefix) bool { return prefix.Contains(addr) })
}

// startsProxyHeader reports whether the first four bytes of a connection are a header's.
func startsProxyHeader(first [4]byte) bool {
	return string(first[:]) == textSignature[:4] || string(first[:]) == binarySignature[:4]
}

// readProxyHeader reads a header of either version, and not a byte more. The
// address is invalid if the header names no TCP client, as for a health check.
func readProxyHeader(r io.Reader) (netip.AddrPort, error) {
	var first [4]byte
	if _, err := io.ReadFull(r, first[:]); err != nil {
		return netip.AddrPort{}, err
	}
	switch {
	case !startsProxyHeader(first):
		return netip.AddrPort{}, errNoProxyHeader
	case first[0] == textSignature[0]:
		return readTextHeader(r, string(first[:]))
	}
	return readBinaryHeader(r)
}

func readTextHeader(r io.Reader, start string) (netip.AddrPort, error) {
	var buffer [maxTextHeader]byte
	n := copy(buffer[:], start)
	for ; buffer[n-1] != '\n'; n++ {
		if n == len(buffer) {
			return netip.AddrPort{}, errBadProxyHeader
		}
		if _, err := io.ReadFull(r, buffer[n:n+1]); err != nil {
			return netip.AddrPort{}, err
		}
	}
	line, ended := strings.CutSuffix(string(buffer[:n]), "\r\n")
	line, signed := strings.CutPrefix(line, textSignature)
	words := strings.Split(line, " ")
	switch {
	case !ended || !signed:
		return netip.AddrPort{}, errBadProxyHeader
	case words[0] == "UNKNOWN":
		return netip.AddrPort{}, nil
	case len(words) != 5:
		return netip.AddrPort{}, errBadProxyHeader
	}
	source := textAddress(words[0], words[1], words[3])
	destination := textAddress(words[0], words[2], words[4])
	if !source.IsValid() || !destination.IsValid() {
		return netip.AddrPort{}, errBadProxyHeader
	}
	return source, nil
}

// textAddress is invalid unless the host is of the family.
func textAddress(family, host, port string) netip.AddrPort {
	addr, addrErr := netip.ParseAddr(host)
	number, portErr := strconv.ParseUint(port, 10, 16)
	fits := (family == "TCP4" && addr.Is4()) || (family == "TCP6" && addr.Is6())
	if addrErr != nil || portErr != nil || !fits || addr.Zone() != "" {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(addr.Unmap(), uint16(number))
}

// readBinaryHeader follows the first four bytes of the signature.
func readBinaryHeader(r io.Reader) (netip.AddrPort, error) {
	var fixed struct {
		Signature       [len(binarySignature) - 4]byte
		Command, Family byte
		Length          uint16
	}
	if err := binary.Read(r, binary.BigEndian, &fixed); err != nil {
		return netip.AddrPort{}, err
	}
	if string(fixed.Signature[:]) != binarySignature[4:] || (fixed.Command != commandLocal && fixed.Command != commandProxy) {
		return netip.AddrPort{}, errBadProxyHeader
	}
	var size int // of an address
	if fixed.Command == commandProxy {
		size = map[byte]int{tcpOverIPv4: net.IPv4len, tcpOverIPv6: net.IPv6len}[fixed.Family]
	}
	if size == 0 {
		_, err := io.CopyN(io.Discard, r, int64(fixed.Length))
		return netip.AddrPort{}, err
	}
	// Source, destination, their ports; then extensions.
	block := make([]byte, 2*size+4)
	if int(fixed.Length) < len(block) {
		return netip.AddrPort{}, errBadProxyHeader
	}
	if _, err := io.ReadFull(r, block); err != nil {
		return netip.AddrPort{}, err
	}
	if _, err := io.CopyN(io.Discard, r, int64(int(fixed.Length)-len(block))); err != nil {
		return netip.AddrPort{}, err
	}
	addr, _ := netip.AddrFromSlice(block[:size])
	return netip.AddrPortFrom(addr.Unmap(), binary.BigEndian.Uint16(block[2*size:])), nil
}

// learnAddress reads the header that a load balancer sends first.
func (s *session) learnAddress() error {
	if !s.server.balancers.contain(s.addr) {
		return nil
	}
	source, err := readProxyHeader(s.client)
	if source.IsValid() {
		s.addr = net.TCPAddrFromAddrPort(source)
	}
	return err
}
