package pgserver

import "syscall"

// quitWithParent keeps a killed test or demo from leaving a server behind.
func quitWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGQUIT }
