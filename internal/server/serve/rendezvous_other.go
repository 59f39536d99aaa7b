//go:build !linux

package serve

import (
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
)

var errNotLinux = fmt.Errorf("%w: --take-over needs Linux", errors.ErrUnsupported)

func rendezvousAddr(string) (*net.UnixAddr, error)   { return nil, errNotLinux }
func checkPeer(*net.UnixConn) error                  { return errNotLinux }
func receiveFiles(*net.UnixConn) ([]*os.File, error) { return nil, errNotLinux }

type parcel struct{}

func (*parcel) add(syscall.Conn) error   { return errNotLinux }
func (*parcel) send(*net.UnixConn) error { return errNotLinux }
func (*parcel) close()                   {}
