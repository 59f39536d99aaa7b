package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/dgraph-io/badger/v4"
)

// sealFile holds the manifest's checksum while the store is closed.
const sealFile = "sealed"

func damaged(cause error) error {
	firstLine, _, _ := strings.Cut(cause.Error(), "\n")
	return fmt.Errorf("the store is damaged and was left as it is (%.300s): restore a backup, or move the directory aside to start afresh", firstLine)
}

// locked reports whether a process holds Badger's lock on dir.
func locked(dir string) bool {
	handle, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer handle.Close()
	return syscall.Flock(int(handle.Fd()), syscall.LOCK_SH|syscall.LOCK_NB) != nil
}

// manifestSum is empty if there is no manifest.
func manifestSum(dir string) string {
	manifest, _ := os.ReadFile(filepath.Join(dir, badger.ManifestFilename))
	if len(manifest) == 0 {
		return ""
	}
	return fmt.Sprintf("%08x\n", crc32.ChecksumIEEE(manifest))
}

func seal(dir string) error {
	return os.WriteFile(filepath.Join(dir, sealFile), []byte(manifestSum(dir)), 0o600)
}

// checkFiles finds the damage that Badger would answer by deleting tables or by
// panicking. It clears the empty files that a kill can leave, which Badger refuses.
func checkFiles(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	sum := manifestSum(dir)
	sealed, _ := os.ReadFile(filepath.Join(dir, sealFile))
	if len(sealed) > 0 && string(sealed) != sum {
		return errors.New("its MANIFEST has changed since it was closed")
	}
	for _, entry := range entries {
		info, err := entry.Info()
		path := filepath.Join(dir, entry.Name())
		switch ext := filepath.Ext(path); {
		case err != nil:
		case ext == ".sst" && sum == "":
			err = errors.New("its MANIFEST is missing")
		case ext == ".sst" && len(sealed) > 0:
			// Without a seal, an unfinished table is normal and Badger's to remove.
			err = checkFooter(path, info.Size())
		case (ext == ".mem" || ext == ".vlog") && info.Size() == 0:
			err = os.Remove(path)
		}
		if err != nil {
			return err
		}
	}
	if err := os.Remove(filepath.Join(dir, sealFile)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// checkFooter reads a table's end: index, its length, checksum, its length.
func checkFooter(path string, size int64) error {
	table, err := os.Open(path)
	if err != nil {
		return err
	}
	defer table.Close()
	for range 2 {
		var field [4]byte
		_, err := table.ReadAt(field[:], size-4)
		length := int64(binary.BigEndian.Uint32(field[:]))
		if size -= 4 + length; err != nil || length == 0 || size < 0 {
			return fmt.Errorf("%s is cut short or overwritten", filepath.Base(path))
		}
	}
	return nil
}

// verify reads every table block against its checksum. Badger's iterators end
// quietly at a bad block, so only this tells a damaged store from a shorter one.
func (s *Store) verify() (err error) {
	defer func() {
		// Badger dereferences the block that it failed to read.
		if recover() != nil {
			err = damaged(errors.New("a table does not match its checksums"))
		}
	}()
	if err := s.db.VerifyChecksum(); err != nil {
		return damaged(err)
	}
	return nil
}
