package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/doctor"
)

func newDoctorCommand() *cobra.Command {
	settings := config.Default()
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the set-up and say how to fix what fails",
		Long: `Takes the flags of serve, and checks the settings, the addresses, TLS, the upstream,
a client's login through a relay with these settings, the observer's privileges in
each database, and the store. It changes nothing in PostgreSQL.
Exit code 1 means that a check failed; warnings do not count.`,
		Example:     "  pgfeedback doctor --config /etc/pgfeedback/config.yaml",
		Args:        noArguments,
		Annotations: map[string]string{ownConfig: "its faults are a result"},
	}
	format := formatFlag(cmd, "text", "json")
	settings.Flags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		configErr := loadConfig(cmd)
		if configErr == nil {
			configErr = checkSettings(settings)
		}
		settings.UseLog(io.Discard)
		checks := doctor.Examine(cmd.Context(), settings, configErr)
		if *format == "json" {
			err = api.NewEncoder(cmd.OutOrStdout()).Encode(struct {
				Checks doctor.Checks `json:"checks"`
			}{checks})
		} else {
			_, err = io.WriteString(cmd.OutOrStdout(), checksText(checks))
		}
		if err == nil && checks.Failed() {
			return errors.New("a check failed")
		}
		return err
	}
	return cmd
}

func checksText(checks doctor.Checks) string {
	const indent = "                 "
	var text strings.Builder
	for _, check := range checks {
		detail := strings.ReplaceAll(safetext.Lines(check.Detail), "\n", "\n"+indent)
		fmt.Fprintf(&text, "%-4s  %-10s %s\n", strings.ToUpper(string(check.Level)), check.Name, detail)
		if check.Remedy != "" {
			fmt.Fprintf(&text, "%sRemedy: %s\n", indent, check.Remedy)
		}
		for _, sql := range check.SQL {
			fmt.Fprintf(&text, "%s  %s;\n", indent, safetext.Line(sql))
		}
	}
	return text.String()
}
