package pgserver

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// Account is who runs a server process. PostgreSQL and PgBouncer refuse root.
type Account struct {
	credential *syscall.Credential // nil: the caller
}

// Unprivileged returns the caller's account or, for root, one without privileges.
func Unprivileged() (Account, error) {
	if os.Geteuid() != 0 {
		return Account{}, nil
	}
	for _, name := range []string{"nobody", "postgres", "daemon"} {
		found, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseUint(found.Uid, 10, 32)
		gid, gidErr := strconv.ParseUint(found.Gid, 10, 32)
		if uidErr == nil && gidErr == nil && uid != 0 {
			return Account{credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}, nil
		}
	}
	return Account{}, errors.New("PostgreSQL does not run as root and there is no user nobody: run as an ordinary user")
}

// Own hands a directory tree to the account.
func (a Account) Own(root string) error {
	if a.credential == nil {
		return nil
	}
	return filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return os.Lchown(path, int(a.credential.Uid), int(a.credential.Gid))
	})
}

// Adopt makes cmd run as the account, in a process group of its own so that a
// terminal's Ctrl-C leaves the order of shutdown to us.
func (a Account) Adopt(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: a.credential, Setpgid: true}
	quitWithParent(cmd.SysProcAttr)
}
