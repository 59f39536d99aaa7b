package store

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/dgraph-io/badger/v4"
	"github.com/klauspost/compress/s2"
)

// Bucket is a range of keys with one owner.
type Bucket byte

// The buckets. Their letters are part of the format.
const (
	// Meta holds single records: the window's head, the hashing key.
	Meta Bucket = 'h'
	// Observations holds the moving window.
	Observations Bucket = 'o'
	// Models holds what was learned.
	Models Bucket = 'm'
	// Advice holds the advisor's record of each shape.
	Advice Bucket = 'a'
	// WrittenStatistics holds what was taught to the planner, and what it replaced.
	WrittenStatistics Bucket = 't'
)

func (b Bucket) key(key string) []byte { return append([]byte{byte(b)}, key...) }

// Batch collects writes. They become visible in order: after a crash, a write
// that survived implies all before it.
type Batch struct{ writes *badger.WriteBatch }

// Write applies what fill adds to a batch. Call Sync to make it durable.
func (s *Store) Write(fill func(*Batch) error) error {
	if err := s.CheckRoom(); err != nil {
		return err
	}
	writes := s.db.NewWriteBatch()
	defer writes.Cancel()
	if err := fill(&Batch{writes: writes}); err != nil {
		return err
	}
	return writes.Flush()
}

// MaxValue is the most that a value may take once compressed: Badger refuses one that is
// larger than a file of its value log, with an error that quotes the value.
const MaxValue = valueLogFileSize - 1<<20

// ErrTooLarge is returned for a value over MaxValue. The batch remains usable.
var ErrTooLarge = errors.New("a record is too large for the store")

// Put sets a key and returns the bytes that the value takes.
func (b *Batch) Put(bucket Bucket, key string, value []byte) (int, error) {
	packed := s2.Encode(nil, value)
	if len(packed) > MaxValue {
		return 0, fmt.Errorf("%w: %d bytes in bucket %c", ErrTooLarge, len(packed), bucket)
	}
	return len(packed), b.writes.Set(bucket.key(key), packed)
}

// Delete removes a key.
func (b *Batch) Delete(bucket Bucket, key string) error { return b.writes.Delete(bucket.key(key)) }

// PutJSON sets a key to a record's JSON.
func PutJSON[T any](b *Batch, bucket Bucket, key string, record T) error {
	encoded, err := json.Marshal(record)
	if err != nil {
		return fmt.Errorf("encode record: %w", err)
	}
	_, err = b.Put(bucket, key, encoded)
	return err
}

// GetJSON reads the record that PutJSON wrote; a missing key gives the zero value.
func GetJSON[T any](s *Store, bucket Bucket, key string) (record T, err error) {
	err = s.db.View(func(txn *badger.Txn) error {
		item, err := txn.Get(bucket.key(key))
		if errors.Is(err, badger.ErrKeyNotFound) {
			return nil
		}
		if err != nil {
			return damaged(err)
		}
		value, err := Entry{item: item}.Value()
		if err != nil {
			return err
		}
		return json.Unmarshal(value, &record)
	})
	return record, err
}

// Entry is a key and its value, valid during one call of a scan's function.
type Entry struct{ item *badger.Item }

// Key is the key within the bucket.
func (e Entry) Key() string { return string(e.item.Key()[1:]) }

// Size is the bytes that the value takes in the store.
func (e Entry) Size() int { return int(e.item.ValueSize()) }

// Value returns a copy of the value.
func (e Entry) Value() (value []byte, err error) {
	err = e.item.Value(func(packed []byte) error {
		value, err = s2.Decode(nil, packed)
		return err
	})
	if err != nil {
		return nil, damaged(err)
	}
	return value, nil
}

// ErrStop ends a Scan early without an error.
var ErrStop = errors.New("stop")

// Scan visits, in order and in one snapshot, the keys that start with prefix and
// are not below from.
func (s *Store) Scan(bucket Bucket, prefix, from string, visit func(Entry) error) error {
	err := s.db.View(func(txn *badger.Txn) error {
		entries := txn.NewIterator(badger.IteratorOptions{Prefix: bucket.key(prefix)})
		defer entries.Close()
		for entries.Seek(bucket.key(max(prefix, from))); entries.Valid(); entries.Next() {
			if err := visit(Entry{item: entries.Item()}); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, ErrStop) {
		return nil
	}
	return err
}

// DeletePrefix removes all keys of a bucket that start with prefix.
func (s *Store) DeletePrefix(bucket Bucket, prefix string) error {
	return s.Write(func(batch *Batch) error {
		return s.Scan(bucket, prefix, "", func(entry Entry) error { return batch.Delete(bucket, entry.Key()) })
	})
}
