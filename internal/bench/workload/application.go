package main

import (
	"bytes"
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
)

//go:embed apps/*.py apps/*/*.py apps/*/*.sql
var apps embed.FS

// The advisors see the values of one seed, and are judged on those of another.
const (
	recordedSeed = 1
	timedSeed    = 2
)

// execution is a statement as the application timed it.
type execution struct {
	// Query is the application's name for it.
	Query string  `json:"query"`
	MS    float64 `json:"ms"`
	Port  int     `json:"port"`
	// Sent has placeholders, and Example has values in their place.
	Sent    string `json:"sent"`
	Example string `json:"example"`
}

func (b *bench) unpack() error { return os.CopyFS(b.dir, apps) }

func (b *bench) django(ctx context.Context, at harness.Endpoint, action string, args ...string) ([]byte, error) {
	args = append([]string{filepath.Join(b.dir, "apps", "run.py"), b.app, action, fmt.Sprint(b.scale)}, args...)
	output, err := at.Command(ctx, b.python, args...).Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", action, b.app, err)
	}
	return output, nil
}

// drive also sends each request to the servers at the other ports, by turns.
func (b *bench) drive(ctx context.Context, at harness.Endpoint, seed int, otherPorts ...int) (executions []execution, err error) {
	var args []string
	for _, number := range append([]int{seed, b.rounds}, otherPorts...) {
		args = append(args, strconv.Itoa(number))
	}
	lines, err := b.django(ctx, at, "drive", args...)
	if err != nil {
		return nil, err
	}
	for line := range bytes.Lines(lines) {
		var e execution
		if err := json.Unmarshal(line, &e); err != nil {
			return nil, fmt.Errorf("read the application's times: %w", err)
		}
		executions = append(executions, e)
	}
	if len(executions) == 0 {
		return nil, errors.New("the application ran no query")
	}
	return executions, nil
}
