package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// family returns the /proc directories of a process and then of its descendants.
func family(pid string) []string {
	dirs := []string{"/proc/" + pid}
	lists, _ := filepath.Glob("/proc/" + pid + "/task/*/children")
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for child := range strings.FieldsSeq(string(children)) {
			dirs = append(dirs, family(child)...)
		}
	}
	return dirs
}

// sumField adds up a field of the files that match a pattern below some processes.
func sumField(dirs []string, pattern string, field int) (sum int64, err error) {
	found := len(dirs) == 0
	for _, dir := range dirs {
		paths, _ := filepath.Glob(filepath.Join(dir, pattern))
		for _, path := range paths {
			text, _ := os.ReadFile(path) // a thread may just have ended
			if fields := strings.Fields(string(text)); len(fields) > field {
				n, err := strconv.ParseInt(fields[field], 10, 64)
				if err != nil {
					return 0, fmt.Errorf("read %s: %w", path, err)
				}
				sum, found = sum+n, true
			}
		}
	}
	if !found {
		return 0, fmt.Errorf("no %s/%s: the process has exited, or this is not Linux", dirs[0], pattern)
	}
	return sum, nil
}

// cpuTime is user and system time, of a target's own process and of its learner.
type cpuTime struct{ relay, learner time.Duration }

func (t target) cpu() (cpuTime, error) {
	if t.pid == 0 {
		return cpuTime{}, nil
	}
	dirs := family(strconv.Itoa(t.pid))
	relay, relayErr := sumField(dirs[:1], "task/*/schedstat", 0)
	learner, learnerErr := sumField(dirs[1:], "task/*/schedstat", 0)
	return cpuTime{time.Duration(relay), time.Duration(learner)}, errors.Join(relayErr, learnerErr)
}

// resident returns the bytes of memory that the target's processes hold. Pages
// that they share count twice.
func (t target) resident() (float64, error) {
	pages, err := sumField(family(strconv.Itoa(t.pid)), "statm", 1)
	return float64(pages) * float64(os.Getpagesize()), err
}
