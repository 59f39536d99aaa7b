//go:build !linux

package proxy

// loops exist only on Linux; elsewhere every session has its pumps.
type loops struct{}

func (*loops) adopt(*session) bool { return false }

func (*loops) stop() {}
