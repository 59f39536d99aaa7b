package store

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dgraph-io/badger/v4"
)

var quiet = slog.New(slog.DiscardHandler)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// filled returns an open store with a thousand records.
func filled(t testing.TB) (*Store, string) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "data")
	s, err := Open(dir, quiet)
	check(t, err)
	check(t, s.Write(func(batch *Batch) (err error) {
		for i := range 1000 {
			err = errors.Join(err, PutJSON(batch, Advice, fmt.Sprint(i), i*i))
		}
		return err
	}))
	return s, dir
}

func TestDirectoryIsPrivateAndLocked(t *testing.T) {
	s, dir := filled(t)
	defer s.Close()
	if info, err := os.Stat(dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("mode %v, %v; want 0700", info.Mode(), err)
	}
	if _, err := Open(dir, quiet); !errors.Is(err, ErrLocked) {
		t.Errorf("a second Open: %v", err)
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	s, dir := filled(t)
	check(t, s.db.Update(func(txn *badger.Txn) error { return txn.Set(formatKey, fmt.Append(nil, Format+1)) }))
	check(t, s.Close())
	if _, err := Open(dir, quiet); err == nil || !strings.Contains(err.Error(), "use a newer pgfeedback") {
		t.Errorf("got %v", err)
	}
}

func TestAnOlderFormatIsUpgradedWithAllThatItHolds(t *testing.T) {
	old, dir := filled(t)
	check(t, old.db.Update(func(txn *badger.Txn) error { return txn.Set(formatKey, []byte("1")) }))
	var backup bytes.Buffer
	check(t, errors.Join(old.Backup(&backup), old.Close()))
	restored := t.TempDir()
	check(t, Restore(restored, &backup, quiet))
	for _, dir := range []string{dir, restored} {
		s, err := Open(dir, quiet)
		check(t, err)
		check(t, s.db.View(func(txn *badger.Txn) error {
			item, err := txn.Get(formatKey)
			check(t, err)
			format, err := item.ValueCopy(nil)
			if string(format) != fmt.Sprint(Format) {
				t.Errorf("format %s, want %d", format, Format)
			}
			return err
		}))
		if square, err := GetJSON[int](s, Advice, "999"); square != 999*999 || err != nil {
			t.Errorf("got %d, %v", square, err)
		}
		check(t, s.Close())
	}
}

func TestDamageIsReportedAndNothingIsRemoved(t *testing.T) {
	for name, damage := range map[string]func(dir, table string) error{
		"lost manifest": func(dir, _ string) error { return os.Remove(filepath.Join(dir, "MANIFEST")) },
		"garbled manifest": func(dir, _ string) error {
			return os.WriteFile(filepath.Join(dir, "MANIFEST"), []byte("garbage!!"), 0o600)
		},
		"cut manifest": func(dir, _ string) error { return os.Truncate(filepath.Join(dir, "MANIFEST"), 17) },
		"cut table":    func(_, table string) error { return os.Truncate(table, 100) },
		"flipped bit": func(_, table string) error {
			data, err := os.ReadFile(table)
			data[len(data)/3] ^= 1
			return errors.Join(err, os.WriteFile(table, data, 0o600))
		},
	} {
		s, dir := filled(t)
		check(t, s.Close())
		tables, _ := filepath.Glob(filepath.Join(badgerDir(dir), "*.sst"))
		check(t, damage(badgerDir(dir), tables[0]))
		if _, err := Open(dir, quiet); err == nil || !strings.Contains(err.Error(), "restore a backup") {
			t.Errorf("%s: got %v", name, err)
		}
		if _, err := os.Stat(tables[0]); err != nil {
			t.Errorf("%s: the table is gone: %v", name, err)
		}
	}
}

func TestEmptyFilesOfAKilledProcessDoNotBlockOpening(t *testing.T) {
	s, dir := filled(t)
	check(t, s.Close())
	check(t, os.WriteFile(filepath.Join(badgerDir(dir), "00009.mem"), nil, 0o600))
	check(t, os.WriteFile(filepath.Join(badgerDir(dir), "000009.vlog"), nil, 0o600))
	s, err := Open(dir, quiet)
	check(t, err)
	defer s.Close()
	if got, err := GetJSON[int](s, Advice, "12"); got != 144 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}
}

func TestBackupRestoresWholeOrNotAtAll(t *testing.T) {
	s, dir := filled(t)
	defer s.Close()
	large := make([]byte, 3<<20)
	rand.Read(large)
	check(t, s.Write(func(batch *Batch) error { return PutJSON(batch, Models, "large", large) }))
	var backup bytes.Buffer
	check(t, s.Backup(&backup))

	target := t.TempDir()
	for want, data := range map[string][]byte{"cut short": backup.Bytes()[:backup.Len()-5], "not a pgfeedback backup": []byte("hello")} {
		if err := Restore(target, bytes.NewReader(data), quiet); err == nil || !strings.Contains(err.Error(), want) || Exists(target) {
			t.Errorf("got %v, want %q and no store", err, want)
		}
	}
	if err := Restore(dir, bytes.NewReader(backup.Bytes()), quiet); err == nil {
		t.Error("a store was overwritten")
	}
	check(t, Restore(target, &backup, quiet))
	restored, err := Open(target, quiet)
	check(t, err)
	defer restored.Close()
	square, _ := GetJSON[int](restored, Advice, "999")
	if got, err := GetJSON[[]byte](restored, Models, "large"); err != nil || !bytes.Equal(got, large) || square != 999*999 {
		t.Errorf("restored %d bytes and %d, %v", len(got), square, err)
	}
}

func TestDeletedWindowGivesItsDiskBack(t *testing.T) {
	s, _ := filled(t)
	defer s.Close()
	const chunkBytes, kept, written = 32 << 10, 128, 6000
	value := make([]byte, chunkBytes)
	for i := range written {
		rand.Read(value)
		check(t, s.Write(func(batch *Batch) error {
			_, err := batch.Put(Observations, fmt.Sprintf("%08d", i+kept), value)
			return errors.Join(err, batch.Delete(Observations, fmt.Sprintf("%08d", i)))
		}))
	}
	if disk := s.DiskBytes(); disk > 2*kept*chunkBytes+reserve {
		t.Errorf("%d MB on disk for a window of 4 MB", disk>>20)
	}
}

func FuzzReadBackup(f *testing.F) {
	s, _ := filled(f)
	var backup bytes.Buffer
	check(f, errors.Join(s.Backup(&backup), s.Close()))
	f.Add(backup.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		_ = ReadBackup(bytes.NewReader(data), func(key, _ []byte) error {
			if len(key) == 0 {
				t.Error("an empty key was accepted")
			}
			return nil
		})
	})
}
