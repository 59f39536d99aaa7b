package harness

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
)

// Product is the path of a pgfeedback binary.
type Product string

// Build compiles this module's pgfeedback into dir, unless a binary is given.
func Build(ctx context.Context, given, dir string) (Product, error) {
	if given != "" {
		path, err := filepath.Abs(given)
		return Product(path), err
	}
	binary := filepath.Join(dir, "pgfeedback")
	output, err := exec.CommandContext(ctx, "go", "build", "-o", binary, "github.com/pgfeedback/pgfeedback/cmd/pgfeedback").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("build pgfeedback: %w\n%s", err, output)
	}
	return Product(binary), nil
}

// Run returns what a command printed. Its progress goes to standard error.
func (p Product) Run(ctx context.Context, args ...string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, string(p), args...)
	cmd.Stderr = os.Stderr
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("pgfeedback %s: %w", args[0], err)
	}
	return output, nil
}

// Advice is a report, its script, and the time that they took.
type Advice struct {
	Report advisor.Report
	JSON   []byte
	Script string
	Took   time.Duration
}

// Report runs "report" or "check" for JSON. It leaves the Script empty.
func (p Product) Report(ctx context.Context, args ...string) (*Advice, error) {
	start := time.Now()
	output, err := p.Run(ctx, slices.Concat(args, []string{"--format", "json"})...)
	if err != nil {
		return nil, err
	}
	advice := &Advice{JSON: output, Took: time.Since(start)}
	return advice, json.Unmarshal(output, &advice.Report)
}

// Replay has a running server replay and print its script, and then asks for the same as a report.
func (p Product) Replay(ctx context.Context, http string) (*Advice, error) {
	start := time.Now()
	script, err := p.Run(ctx, "report", "--http", http, "--wait", "--replay", "--format", "sql")
	if err != nil {
		return nil, err
	}
	took := time.Since(start)
	advice, err := p.Report(ctx, "report", "--http", http, "--values")
	if err != nil {
		return nil, err
	}
	advice.Script, advice.Took = string(script), took
	return advice, nil
}

// Check replays from pg_stat_statements. It keeps nothing for a second command, so the script is printed here.
func (p Product) Check(ctx context.Context, upstream string, flags ...string) (*Advice, error) {
	advice, err := p.Report(ctx, append([]string{"check", "--upstream", upstream, "--replay", "--values"}, flags...)...)
	if err != nil {
		return nil, err
	}
	advice.Script = render.SQL(&advice.Report)
	return advice, nil
}

// Save writes NAME.json and, if there is a script, NAME.sql. An empty dir saves nothing.
func (a *Advice) Save(dir, name string) error {
	if err := Save(dir, name+".json", a.JSON); err != nil {
		return err
	}
	return Save(dir, name+".sql", []byte(a.Script))
}

// Save writes a file into dir, unless either is empty.
func Save(dir, name string, content []byte) error {
	if dir == "" || len(content) == 0 {
		return nil
	}
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, name), content, 0o600)
}
