package steering

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/relay/steer"
)

const keyPrefix = "rule/"

func (k *Keeper) load() error {
	return k.store.Scan(store.Meta, keyPrefix, "", func(entry store.Entry) error {
		value, err := entry.Value()
		if err != nil {
			return fmt.Errorf("read the steering rules: %w", err)
		}
		r := new(rule)
		if json.Unmarshal(value, r) != nil || !r.sound() || entry.Key() != keyPrefix+r.ID {
			k.opts.Logger.Warn("a stored steering rule is not valid, and is not used", "key", entry.Key())
			return nil //nolint:nilerr // the other rules still hold
		}
		k.rules[r.ID] = r
		return nil
	})
}

func (r *rule) sound() bool {
	return slices.Contains([]State{Trial, Active, Withdrawn}, r.State) && steer.Check(r.Settings) == nil
}

func (k *Keeper) save() error {
	var unsaved []*rule
	for _, r := range k.rules {
		if r.unsaved {
			unsaved = append(unsaved, r)
		}
	}
	if len(unsaved)+len(k.removed) == 0 {
		return nil
	}
	err := k.store.Write(func(batch *store.Batch) error {
		for _, id := range k.removed {
			if err := batch.Delete(store.Meta, keyPrefix+id); err != nil {
				return err
			}
		}
		for _, r := range unsaved {
			if err := store.PutJSON(batch, store.Meta, keyPrefix+r.ID, r); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		err = k.store.Sync()
	}
	if err != nil {
		return fmt.Errorf("save the steering rules: %w", err)
	}
	for _, r := range unsaved {
		r.unsaved = false
	}
	k.removed = nil
	return nil
}

// saveOrWarn lets a rule start and end on a full disk all the same. The next tick tries again.
func (k *Keeper) saveOrWarn() {
	err := k.save()
	if err == nil {
		k.saved = k.opts.Now()
	} else if !k.saveFailing {
		k.opts.Logger.Warn("a restart would lose the latest changes to the steering rules", "error", err)
	}
	k.saveFailing = err != nil
}
