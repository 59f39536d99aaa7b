package main

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
)

// The forms of libpq's connection strings:
// https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-CONNSTRING.
var (
	connectionString = regexp.MustCompile(`^(?i:postgres(ql)?://|(host|hostaddr|port|user|password|dbname|service|sslmode) *=)`)
	// passwordPatterns have three groups: what stands before a password, itself, and what follows.
	passwordPatterns = []*regexp.Regexp{
		regexp.MustCompile(`(?s)((?:://|^|=)[^:/@]*:)([^/].*)(@)`),
		regexp.MustCompile(`(?i)(password *= *)('(?:[^'\\]|\\.)*'?|[^\s&]+)()`),
	}
)

// refuseConnectionStrings keeps one whose flag was forgotten from being taken for a file or a statement.
func refuseConnectionStrings(others cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if slices.ContainsFunc(args, connectionString.MatchString) {
			if flag := cmd.Flags().Lookup("upstream"); flag != nil && !flag.Hidden {
				return errors.New("an argument is a connection string: put --upstream before it")
			}
			return errors.New("an argument is a connection string, and this command takes none there")
		}
		if others == nil {
			return nil
		}
		return others(cmd, args)
	}
}

// withoutPasswords masks, in a message that may quote the arguments, the passwords among them.
func withoutPasswords(message string, args []string) string {
	for _, arg := range args {
		for _, pattern := range passwordPatterns {
			for _, parts := range pattern.FindAllStringSubmatch(arg, -1) {
				// The character on either side keeps a short password from masking other words.
				before := parts[1][len(parts[1])-1:]
				secret := before + parts[2] + parts[3]
				quoted := strconv.Quote(secret)
				mask := before + "xxxxx" + parts[3]
				message = strings.NewReplacer(secret, mask, quoted[1:len(quoted)-1], mask).Replace(message)
			}
		}
	}
	return message
}
