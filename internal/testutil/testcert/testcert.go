// Package testcert makes short-lived certificates for tests.
package testcert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

// Pair is a certificate and its key, in PEM, also written to files that last
// until the test ends.
type Pair struct {
	CertPEM, KeyPEM   []byte
	CertFile, KeyFile string
	Certificate       *x509.Certificate

	key *ecdsa.PrivateKey
}

// Authority signs certificates. Its CertFile serves as sslrootcert.
type Authority struct{ Pair }

// NewAuthority returns a self-signed root.
func NewAuthority(t testing.TB) Authority {
	t.Helper()
	return Authority{create(t, &x509.Certificate{
		Subject:               pkix.Name{CommonName: "test authority " + rand.Text()},
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	}, nil)}
}

// Issue signs a certificate for a host name, an IP address or a database user.
func (a Authority) Issue(t testing.TB, name string) Pair {
	t.Helper()
	return create(t, leaf(name), &a.Pair)
}

// SelfSigned writes a certificate for a name into dir. It serves benchmarks.
func SelfSigned(dir, name string) (Pair, error) { return sign(dir, leaf(name), nil) }

func leaf(name string) *x509.Certificate {
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: name},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	if ip := net.ParseIP(name); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{name}
	}
	return template
}

// ServerOptions describe a PostgreSQL that presents the pair and accepts client
// certificates from the authority.
func (a Authority) ServerOptions(pair Pair) pgserver.Options {
	return pgserver.Options{
		Settings: []string{"ssl = on", "ssl_ca_file = 'root.crt'"},
		Files: []pgserver.File{
			{Name: "server.crt", Content: pair.CertPEM},
			{Name: "server.key", Content: pair.KeyPEM},
			{Name: "root.crt", Content: a.CertPEM},
		},
	}
}

func create(t testing.TB, template *x509.Certificate, issuer *Pair) Pair {
	t.Helper()
	pair, err := sign(t.TempDir(), template, issuer)
	if err != nil {
		t.Fatalf("make a certificate: %v", err)
	}
	return pair
}

// sign uses the issuer's key or, without one, the new certificate's own.
func sign(dir string, template *x509.Certificate, issuer *Pair) (Pair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return Pair{}, err
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	if issuer == nil {
		issuer = &Pair{Certificate: template, key: key}
	}
	certDER, certErr := x509.CreateCertificate(rand.Reader, template, issuer.Certificate, key.Public(), issuer.key)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(certErr, keyErr); err != nil {
		return Pair{}, err
	}
	pair := Pair{
		CertPEM:  pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		KeyPEM:   pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
		CertFile: filepath.Join(dir, "cert.pem"),
		KeyFile:  filepath.Join(dir, "key.pem"),
		key:      key,
	}
	pair.Certificate, err = x509.ParseCertificate(certDER)
	return pair, errors.Join(err, os.WriteFile(pair.CertFile, pair.CertPEM, 0o600), os.WriteFile(pair.KeyFile, pair.KeyPEM, 0o600))
}
