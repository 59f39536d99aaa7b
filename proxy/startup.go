package proxy

import (
	"cmp"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
)

const (
	// maxStartupPacket is PostgreSQL's own limit, plus the length field.
	maxStartupPacket = 10_004
	tlsHandshakeByte = 0x16
)

// negotiate answers the client's requests for encryption, and returns the
// startup packet or cancel request that follows them.
func (s *session) negotiate() ([]byte, error) {
	var askedTLS, askedGSS bool
	for {
		var length [4]byte
		if _, err := io.ReadFull(s.client, length[:]); err != nil {
			return nil, err
		}
		if length[0] == tlsHandshakeByte && !askedTLS && !askedGSS {
			askedTLS, askedGSS = true, true
			if err := s.acceptDirectTLS(length[:]); err != nil {
				return nil, err
			}
			continue
		}
		if startsProxyHeader(length) {
			return nil, errUnlistedBalancer
		}
		size := binary.BigEndian.Uint32(length[:])
		if size < 8 || size > maxStartupPacket {
			return nil, errBadStartup
		}
		packet, err := s.client.readMore(length[:], int(size)-4)
		if err != nil {
			return nil, err
		}
		switch code := packetCode(packet); {
		case code == sslRequestCode && !askedTLS:
			askedTLS = true
			err = s.answerTLSRequest()
		case code == gssRequestCode && !askedGSS:
			askedGSS = true
			err = s.client.write([]byte{'N'})
		case code == cancelRequestCode || code>>16 == 3:
			return packet, nil
		default:
			err = errProtocol
		}
		if err != nil {
			return nil, err
		}
	}
}

func packetCode(packet []byte) uint32 { return binary.BigEndian.Uint32(packet[4:]) }

func (s *session) answerTLSRequest() error {
	if s.server.certificate.Load() == nil {
		return s.client.write([]byte{'N'})
	}
	if err := s.client.write([]byte{'S'}); err != nil {
		return err
	}
	return s.acceptTLS()
}

func (s *session) acceptDirectTLS(alreadyRead []byte) error {
	if s.server.certificate.Load() == nil {
		s.server.counters.rejected.Add(1)
		s.server.log.warn("a client began TLS, but the proxy has no certificate", "client", s.addr)
		return errors.ErrUnsupported
	}
	s.client.socket.unread = alreadyRead
	if err := s.acceptTLS(); err != nil {
		return err
	}
	if s.client.tls.ConnectionState().NegotiatedProtocol != alpnProtocol {
		return errNoALPN
	}
	return nil
}

func (s *session) acceptTLS() error {
	s.certificate = s.server.certificate.Load()
	err := s.client.startTLS(tls.Server(s.client.socket, &tls.Config{
		Certificates: []tls.Certificate{*s.certificate},
		NextProtos:   []string{alpnProtocol},
		MinVersion:   tls.VersionTLS12,
		// PostgreSQL resumes no sessions either.
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}))
	if err != nil {
		s.server.counters.rejected.Add(1)
		s.server.log.warn("TLS with a client failed", "client", s.addr, "error", err)
	}
	return err
}

// parseStartup reads a startup packet as the server will: the last of a
// repeated parameter wins. Judging a malformed one is left to the server.
func parseStartup(packet []byte) (startup Startup, replication bool) {
	for f := (fields{rest: packet[8:]}); len(f.rest) > 1; {
		name, value := string(f.text()), string(f.text())
		switch {
		case name == "user":
			startup.User = value[:min(len(value), maxName)]
		case name == "database":
			startup.Database = value[:min(len(value), maxName)]
		case name == "replication":
			replication = !slices.Contains([]string{"false", "off", "no", "f", "n", "0"}, strings.ToLower(value))
		case !strings.HasPrefix(name, "_pq_."): // those extend the protocol and set nothing
			startup.Settings = append(startup.Settings, Setting{name, value})
		}
	}
	startup.Database = cmp.Or(startup.Database, startup.User)
	return startup, replication
}
