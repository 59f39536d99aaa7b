// Package testcert makes short-lived certificates for tests.
package testcert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pgserver"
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
	return create(t, template, &a.Pair)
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

// create signs the template with the issuer's key or, without one, its own.
func create(t testing.TB, template *x509.Certificate, issuer *Pair) Pair {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("make a certificate: %v", err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	if issuer == nil {
		issuer = &Pair{Certificate: template, key: key}
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer.Certificate, key.Public(), issuer.key)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	dir := t.TempDir()
	pair := Pair{
		CertPEM:  pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		KeyPEM:   pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
		CertFile: filepath.Join(dir, "cert.pem"),
		KeyFile:  filepath.Join(dir, "key.pem"),
		key:      key,
	}
	pair.Certificate, err = x509.ParseCertificate(certDER)
	check(err)
	check(os.WriteFile(pair.CertFile, pair.CertPEM, 0o600))
	check(os.WriteFile(pair.KeyFile, pair.KeyPEM, 0o600))
	return pair
}
