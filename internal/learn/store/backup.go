package store

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/dgraph-io/badger/v4"

	"github.com/pgfeedback/pgfeedback/internal/relay/codec"
)

// A backup is gzip, whose checksum proves it whole, over this line and then each
// key and value with its length before it as a varint.
const backupMagic = "pgfeedback backup 1\n"

// Backup writes one consistent snapshot of the whole store.
func (s *Store) Backup(w io.Writer) error {
	zip, _ := gzip.NewWriterLevel(w, gzip.BestSpeed)
	if _, err := io.WriteString(zip, backupMagic); err != nil {
		return err
	}
	err := s.db.View(func(txn *badger.Txn) error {
		entries := txn.NewIterator(badger.IteratorOptions{})
		defer entries.Close()
		var record codec.Codec
		for entries.Rewind(); entries.Valid(); entries.Next() {
			value, err := entries.Item().ValueCopy(nil)
			if err != nil {
				return damaged(err)
			}
			record.Data = record.Data[:0]
			codec.Text(&record, new(entries.Item().Key()), &value)
			if _, err := zip.Write(record.Data); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return zip.Close()
}

// ReadBackup checks a backup from end to end and hands each entry to visit.
func ReadBackup(r io.Reader, visit func(key, value []byte) error) error {
	notBackup := errors.New("this is not a pgfeedback backup: give the file that `pgfeedback backup` wrote")
	zip, err := gzip.NewReader(r)
	if err != nil {
		return notBackup
	}
	in := bufio.NewReader(zip)
	if magic, err := in.Peek(len(backupMagic)); err != nil || string(magic) != backupMagic {
		return notBackup
	}
	_, _ = in.Discard(len(backupMagic))
	for {
		if _, err := in.Peek(1); errors.Is(err, io.EOF) {
			return nil
		}
		key, keyErr := readField(in)
		value, valueErr := readField(in)
		if keyErr != nil || valueErr != nil || len(key) == 0 {
			return errors.New("the backup is cut short or damaged: copy it again, or use an earlier one")
		}
		if bytes.Equal(key, formatKey) {
			if err := checkVersion(value); err != nil {
				return err
			}
		}
		if err := visit(key, value); err != nil {
			return err
		}
	}
}

// readField grows with what arrives, never by what the length claims.
func readField(in *bufio.Reader) ([]byte, error) {
	length, err := binary.ReadUvarint(in)
	if err != nil || length > 1<<30 {
		return nil, io.ErrUnexpectedEOF
	}
	var field bytes.Buffer
	_, err = io.CopyN(&field, in, int64(length))
	return field.Bytes(), err
}

// Restore fills a data directory that has no store from a backup. The store
// appears only once all of it has been read.
func Restore(dataDir string, backup io.Reader, logger *slog.Logger) error {
	if Exists(dataDir) {
		return fmt.Errorf("%s holds a store already: restore into an empty directory, or move that one aside", dataDir)
	}
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return err
	}
	staging, err := os.MkdirTemp(dataDir, "restoring-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(staging) }()
	s, err := Open(staging, logger)
	if err != nil {
		return err
	}
	err = s.Write(func(batch *Batch) error {
		return ReadBackup(backup, func(key, value []byte) error {
			if err := s.CheckRoom(); err != nil {
				return err
			}
			return batch.writes.Set(key, value)
		})
	})
	if err = errors.Join(err, s.Close()); err != nil {
		return err
	}
	_ = os.Remove(badgerDir(dataDir))
	return os.Rename(badgerDir(staging), badgerDir(dataDir))
}
