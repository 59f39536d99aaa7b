// Package store keeps keys and values in Badger, tuned to be small.
//
// A data directory holds Badger's files in "store". A key is one byte that names
// its Bucket followed by the bucket's own key; a value is S2-compressed. The key
// "\x00format" holds the format version in decimal, uncompressed.
//
// Badger maps its files into memory, so a full disk kills the process that
// writes. The store refuses to write once little room is left, and serve keeps
// it in a process of its own for when that is not enough.
package store

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// Format is the version of all that this release writes. Format 2 adds observations that are no
// counts, which a reader of format 1 would take for counts. Format 3 adds each query's history and
// steering rules, and keeps a fix's timing apart from its verdict; the advisor moves it there on
// reading. All else means the same in each, so Open upgrades a store by raising its number.
const Format = 3

// reserve is the free space below which nothing is written: more than the
// memtables and one compaction can take.
const reserve = 64 << 20

const valueLogFileSize = 16 << 20

var formatKey = []byte("\x00format")

// The ways in which a store can be unusable.
var (
	ErrLocked   = errors.New("the store is in use by another pgfeedback: stop it, ask it with --http, or choose another --data-dir")
	ErrDiskFull = errors.New("the disk is nearly full: free some space, or lower store.max_size")
	ErrMissing  = errors.New("there is no store there: check --data-dir")
)

// Store is an open data directory. It is safe for concurrent use.
type Store struct {
	dataDir string
	db      *badger.DB

	// collecting admits one Collect at a time, and guards collected, the size after the last.
	collecting sync.Mutex
	collected  int64
}

func badgerDir(dataDir string) string { return filepath.Join(dataDir, "store") }

// Exists reports whether a data directory holds a store.
func Exists(dataDir string) bool {
	entries, err := os.ReadDir(badgerDir(dataDir))
	return len(entries) > 0 || (err != nil && !errors.Is(err, fs.ErrNotExist))
}

// Open opens or creates the store of a data directory. It never removes or
// replaces one that it cannot read.
func Open(dataDir string, logger *slog.Logger) (*Store, error) {
	s, err := open(dataDir, logger)
	if err != nil {
		return nil, fmt.Errorf("open store in %s: %w", dataDir, err)
	}
	return s, nil
}

func open(dataDir string, logger *slog.Logger) (*Store, error) {
	dir := badgerDir(dataDir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	if err := makePrivate(dataDir); err != nil {
		return nil, err
	}
	s := &Store{dataDir: dataDir}
	if err := s.CheckRoom(); err != nil {
		return nil, err
	}
	if locked(dir) {
		return nil, ErrLocked
	}
	if err := checkFiles(dir); err != nil {
		return nil, damaged(err)
	}
	var err error
	if s.db, err = openBadger(dir, logger); err != nil {
		return nil, err
	}
	if err = s.verify(); err == nil {
		err = s.upgrade(logger)
	}
	if err != nil {
		return nil, errors.Join(err, s.db.Close())
	}
	return s, nil
}

// makePrivate closes the store to other users, and the data directory too
// unless it is shared with other things.
func makePrivate(dataDir string) error {
	if entries, err := os.ReadDir(dataDir); err == nil && len(entries) == 1 {
		// A mounted volume may belong to someone else.
		_ = os.Chmod(dataDir, 0o700)
	}
	return os.Chmod(badgerDir(dataDir), 0o700)
}

func openBadger(dir string, logger *slog.Logger) (db *badger.DB, err error) {
	defer func() {
		if panicked := recover(); panicked != nil {
			err = damaged(fmt.Errorf("%v", panicked))
		}
	}()
	opts := badger.DefaultOptions(dir)
	// Badger keeps a dozen buffers of several times a table's size, so tables are
	// small and do not grow with the level.
	opts.TableSizeMultiplier = 1
	db, err = badger.Open(opts.
		WithLogger(badgerLog{logger}).
		WithMemTableSize(2 << 20).WithNumMemtables(2).WithValueThreshold(256 << 10).WithBaseTableSize(1 << 20).
		WithBaseLevelSize(4 << 20).WithLevelSizeMultiplier(4).
		WithNumLevelZeroTables(1).WithNumLevelZeroTablesStall(4).WithNumCompactors(2).
		WithValueLogFileSize(valueLogFileSize).
		WithCompression(options.None).WithBlockCacheSize(0).
		WithChecksumVerificationMode(options.OnBlockRead).WithVerifyValueChecksum(true).
		WithDetectConflicts(false).WithMetricsEnabled(false))
	switch {
	case err == nil:
		return db, nil
	case strings.Contains(err.Error(), "Cannot acquire directory lock"):
		return nil, ErrLocked
	case strings.Contains(err.Error(), syscall.EACCES.Error()), strings.Contains(err.Error(), syscall.EROFS.Error()):
		return nil, fmt.Errorf("%w: give this user the directory, or choose another --data-dir", err)
	default:
		return nil, damaged(err)
	}
}

// upgrade marks the store with Format, before anything is written in it.
func (s *Store) upgrade(logger *slog.Logger) error {
	current := strconv.Itoa(Format)
	return s.db.Update(func(txn *badger.Txn) error {
		item, err := txn.Get(formatKey)
		if errors.Is(err, badger.ErrKeyNotFound) {
			return txn.Set(formatKey, []byte(current))
		}
		var stored []byte
		if err == nil {
			stored, err = item.ValueCopy(nil)
		}
		if err != nil {
			return damaged(err)
		}
		if err := checkVersion(stored); err != nil || string(stored) == current {
			return err
		}
		logger.Info("upgrading the store; earlier releases will not open it", "from", string(stored), "to", current)
		return txn.Set(formatKey, []byte(current))
	})
}

func checkVersion(stored []byte) error {
	if version, err := strconv.Atoi(string(stored)); err != nil || version > Format {
		return fmt.Errorf("it has format %q and this release reads up to %d: use a newer pgfeedback", stored, Format)
	}
	return nil
}

// CheckRoom returns ErrDiskFull if a write might not fit.
func (s *Store) CheckRoom() error { return CheckRoom(s.dataDir) }

// CheckRoom returns ErrDiskFull if a directory's disk has no room for a store's writes.
func CheckRoom(dir string) error {
	var disk syscall.Statfs_t
	if err := syscall.Statfs(dir, &disk); err != nil {
		return fmt.Errorf("measure free space: %w", err)
	}
	if disk.Bavail*uint64(disk.Bsize) < reserve {
		return ErrDiskFull
	}
	return nil
}

// Beside returns the path of a small file that lives and moves with the store.
func (s *Store) Beside(name string) string { return filepath.Join(badgerDir(s.dataDir), name) }

// Sync makes all earlier writes durable.
func (s *Store) Sync() error { return s.db.Sync() }

// DiskFactor times the live data bounds the files, apart from some 30 MB of logs:
// the data, half as much again of garbage, and the copy that Collect makes.
const DiskFactor = 3

// Collect frees the space of what was deleted, once there may be much of it.
// Badger alone never would for a moving window: it compacts its oldest tables
// first, and the one that holds the deletions is always new.
func (s *Store) Collect() {
	const worthwhile = 16 << 20
	s.collecting.Lock()
	defer s.collecting.Unlock()
	if s.DiskBytes() < s.collected+max(s.collected/2, worthwhile) || s.CheckRoom() != nil {
		return
	}
	_ = s.db.Flatten(1) // Badger logs a failure
	for more := true; more; {
		more = s.db.RunValueLogGC(0.5) == nil
	}
	s.collected = s.DiskBytes()
}

// DiskBytes is the space that the store's files take; Badger's are sparse.
func (s *Store) DiskBytes() (total int64) {
	entries, _ := os.ReadDir(badgerDir(s.dataDir))
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
	}
	return total
}

// Close makes everything durable and releases the lock. On a full disk it only
// syncs, since closing would write a table; the next Open replays the log.
func (s *Store) Close() error {
	if err := s.CheckRoom(); err != nil {
		return errors.Join(err, s.Sync())
	}
	if err := s.db.Close(); err != nil {
		return err
	}
	return seal(badgerDir(s.dataDir))
}

// badgerLog passes Badger's complaints on and drops its chatter.
type badgerLog struct{ logger *slog.Logger }

func (l badgerLog) Errorf(format string, args ...any) {
	l.logger.Error("store: " + strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l badgerLog) Warningf(format string, args ...any) {
	l.logger.Warn("store: " + strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (badgerLog) Infof(string, ...any)  {}
func (badgerLog) Debugf(string, ...any) {}
