package fleet

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/pgfeedback/pgfeedback/internal/testutil/natstest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func writeFile(t *testing.T, name string, content []byte) string {
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, content, 0o600))
	return path
}

// selfSigned makes one certificate that serves as authority, server and client.
func selfSigned(t *testing.T) (certFile, keyFile string) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	cert := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return writeFile(t, "cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
		writeFile(t, "key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))}))
}

func withLogin(url, login string) string { return strings.Replace(url, "://", "://"+login+"@", 1) }

func expectFlow(t *testing.T, opts Options) {
	t.Helper()
	db := newStore()
	learner, _ := startLearner(t, opts, db)
	r := startRelay(t, opts, "a", onRequest)
	r.execute(3, "")
	r.publish(t)
	check(t, learner.CatchUp(patient(t)))
	db.expect(t, r, 3)
}

// expectRefusal wants the cause in the status, and the word "secret" nowhere.
func expectRefusal(t *testing.T, opts Options, cause string) {
	t.Helper()
	var log bytes.Buffer
	opts.Logger = slog.New(slog.NewTextHandler(&log, nil))
	learner, stop := startLearner(t, opts, newStore())
	eventually(t, "the problem is "+cause, func() bool { return strings.Contains(strings.ToLower(learner.Status().Problem), cause) })
	if stop(); log.Len() == 0 || strings.Contains(log.String()+learner.Status().Problem, "secret") {
		t.Errorf("the log is %q", &log)
	}
}

func TestMutualTLSAndPassword(t *testing.T) {
	t.Parallel()
	cert, key := selfSigned(t)
	url := natstest.Start(t, 1, func(o *server.Options) {
		o.TLSConfig = must(server.GenTLSConfig(&server.TLSConfigOpts{CertFile: cert, KeyFile: key, CaFile: cert, Verify: true}))
		o.TLSVerify, o.Username, o.Password = true, "fleet", "secret/1"
	}).URL()
	opts := testOptions(withLogin(url, "fleet:secret%2F1"))
	opts.CAFile, opts.CertFile, opts.KeyFile = cert, cert, key
	expectFlow(t, opts)

	wrongPassword, wrongAuthority := opts, opts
	wrongPassword.URL = withLogin(url, "fleet:secret2")
	expectRefusal(t, wrongPassword, "authorization")
	wrongAuthority.CAFile, _ = selfSigned(t)
	expectRefusal(t, wrongAuthority, "certificate")
}

func TestTokenAndNoFallbackFromTLS(t *testing.T) {
	t.Parallel()
	opts := testOptions(withLogin(natstest.Start(t, 1, func(o *server.Options) { o.Authorization = "secret" }).URL(), "secret"))
	expectFlow(t, opts)
	opts.CAFile, _ = selfSigned(t)
	expectRefusal(t, opts, "secure connection")
}

func TestCredentialsFile(t *testing.T) {
	t.Parallel()
	operator, system, account, user := must(nkeys.CreateOperator()), must(nkeys.CreateAccount()), must(nkeys.CreateAccount()), must(nkeys.CreateUser())
	resolver := &server.MemAccResolver{}
	for _, key := range []nkeys.KeyPair{system, account} {
		claims := jwt.NewAccountClaims(must(key.PublicKey()))
		if key == account {
			claims.Limits.DiskStorage = jwt.NoLimit
		}
		check(t, resolver.Store(claims.Subject, must(claims.Encode(operator))))
	}
	opts := testOptions(natstest.Start(t, 1, func(o *server.Options) {
		o.TrustedKeys, o.AccountResolver, o.SystemAccount = []string{must(operator.PublicKey())}, resolver, must(system.PublicKey())
	}).URL())
	token := must(jwt.NewUserClaims(must(user.PublicKey())).Encode(account))
	opts.CredentialsFile = writeFile(t, "fleet.creds", must(jwt.FormatUserConfig(token, must(user.Seed()))))
	expectFlow(t, opts)
}

func TestBadOptionsAreNamedWithoutTheURL(t *testing.T) {
	for want, change := range map[string]func(*Options){
		"needs the URL":  func(o *Options) { o.URL = "" },
		"percent-encode": func(o *Options) { o.URL = "nats://u:secret%zz@127.0.0.1" },
		"not valid":      func(o *Options) { o.URL = "nats://secret/x@127.0.0.1" },
		"tls://":         func(o *Options) { o.URL = "postgres://u:secret@127.0.0.1" },
		"cluster's name": func(o *Options) { o.Cluster = "a.b" },
		"key file":       func(o *Options) { o.CertFile = "c.pem" },
		"replicas":       func(o *Options) { o.Replicas = 0 },
		"missing.pem":    func(o *Options) { o.CAFile = "missing.pem" },
		"missing.creds":  func(o *Options) { o.CredentialsFile = "missing.creds" },
	} {
		opts := testOptions("nats://u:secret@127.0.0.1:1")
		change(&opts)
		if _, err := NewPublisher(opts); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want a mention of %q", err, want)
		}
	}
}

// startDocumentedBroker reads the privileges from the manual, so that it cannot go stale.
func startDocumentedBroker(t *testing.T) (asRelay, asLearner Options) {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("../../../docs/scaling.md"))), "```conf\n")
	conf, _, _ := strings.Cut(rest, "```")
	users := must(server.ProcessConfigFile(writeFile(t, "nats.conf", []byte(conf)))).Users
	url := natstest.Start(t, 1, func(o *server.Options) { o.Users = users }).URL()
	return testOptions(withLogin(url, "relay:change-me")), testOptions(withLogin(url, "learner:change-me-too"))
}

func TestDocumentedPrivilegesSuffice(t *testing.T) {
	t.Parallel()
	asRelay, asLearner := startDocumentedBroker(t)
	db := newStore()
	learner, _ := startLearner(t, asLearner, db)
	r := startRelay(t, asRelay, "a", onRequest)
	r.execute(3, "")
	eventually(t, "the relay is listed", func() bool { return len(learner.Status().Relays) == 1 })
	check(t, learner.CatchUp(patient(t)))
	db.expect(t, r, 3)
	eventually(t, "all is acknowledged", func() bool {
		info, err := learner.refresh(t.Context())
		return err == nil && info.AckFloor.Stream > 0 && info.NumAckPending == 0
	})
	if broker := must(Survey(t.Context(), asRelay, "relay")); broker.StreamErr == nil {
		t.Error("a relay may ask about the stream")
	}
}
