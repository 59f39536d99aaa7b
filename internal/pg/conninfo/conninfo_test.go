package conninfo

import (
	"crypto/tls"
	"net"
	"testing"
	"time"
)

func TestRequireSSLNeverLeavesAPlainAttempt(t *testing.T) {
	for text, passes := range map[string]bool{
		"host=127.0.0.1 requiressl=1":                 false,
		"postgres://127.0.0.1/db?requiressl=1":        false,
		"host=127.0.0.1 requiressl=1 sslmode=require": true,
		"host=127.0.0.1 requiressl=0":                 true,
		"host=/run/postgresql requiressl=1":           true,
	} {
		if _, err := Parse(text); (err == nil) != passes {
			t.Errorf("%s: got %v", text, err)
		}
	}
	t.Setenv("PGREQUIRESSL", "1")
	if _, err := Parse("host=127.0.0.1"); err == nil {
		t.Error("PGREQUIRESSL is ignored")
	}
}

func TestKeywordsReachTheDialerAndTLSButNotTheServer(t *testing.T) {
	config, err := Parse("host=127.0.0.1 sslmode=require ssl_min_protocol_version=tlsv1.3 keepalives_idle=9 keepalives_count=2 sslcompression=0")
	if err != nil {
		t.Fatal(err)
	}
	want := net.KeepAliveConfig{Enable: true, Idle: 9 * time.Second, Count: 2}
	if config.Dialer.KeepAliveConfig != want || config.TLSConfig.MinVersion != tls.VersionTLS13 || config.RuntimeParams["sslcompression"] != "" {
		t.Errorf("got %+v, version %x and %v", config.Dialer, config.TLSConfig.MinVersion, config.RuntimeParams)
	}
}
