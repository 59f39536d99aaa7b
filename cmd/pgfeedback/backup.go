package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

func newBackupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "backup FILE",
		Short:   "Write a consistent copy of the store, while the server runs or not",
		Long:    `Writes the whole store to FILE, or to standard output for "-". FILE is replaced only by a complete backup.`,
		Example: "  pgfeedback backup --wait pgfeedback.backup",
		Args:    cobra.ExactArgs(1),
	}
	from := sourceFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return from.use(cmd, func(client *api.Client) error {
			backup, err := client.Backup(cmd.Context())
			if err != nil {
				return err
			}
			defer backup.Close()
			if args[0] == "-" {
				return copyBackup(cmd.OutOrStdout(), backup)
			}
			return saveBackup(args[0], backup)
		})
	}
	return cmd
}

// copyBackup reads the backup as a restore would, on its way through.
func copyBackup(to io.Writer, backup io.Reader) error {
	return store.ReadBackup(io.TeeReader(backup, to), func(_, _ []byte) error { return nil })
}

func saveBackup(path string, backup io.Reader) error {
	partial, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial-")
	if err != nil {
		return fmt.Errorf("write backup: %w", err)
	}
	defer os.Remove(partial.Name())
	if err := errors.Join(copyBackup(partial, backup), partial.Sync(), partial.Close()); err != nil {
		return fmt.Errorf("write backup: %w", err)
	}
	return os.Rename(partial.Name(), path)
}

func newRestoreCommand() *cobra.Command {
	var dataDir string
	cmd := &cobra.Command{
		Use:     "restore FILE",
		Short:   "Fill an empty data directory from a backup",
		Long:    `Reads FILE, or standard input for "-", into a data directory that holds no store yet.`,
		Example: "  pgfeedback restore --data-dir /var/lib/pgfeedback pgfeedback.backup",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			backup := cmd.InOrStdin()
			if args[0] != "-" {
				file, err := os.Open(args[0])
				if err != nil {
					return err
				}
				defer file.Close()
				backup = file
			}
			if err := store.Restore(dataDir, backup, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Restored into %s.\n", dataDir)
			return err
		},
	}
	cmd.Flags().StringVar(&dataDir, "data-dir", config.DefaultDataDir, "the `DIR` to restore into")
	return cmd
}
