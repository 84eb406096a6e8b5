/* What the store's files share. Each calls only later ones: recover, data, journal, health. */
#pragma once

#include "core/engine/store/store.h"
#include "core/ondisk/bytes.h"

struct journal {
  uint64_t epoch, next_sequence;
  uint8_t *pages;      /* the unmirrored pages, then those of the commit under way */
  uint32_t unmirrored; /* pages that are synced in copy A and missing from copy B */
  uint32_t submitted;  /* pages of a commit that has not synced */
  slot_no *slots;      /* the slots that this commit changes */
  uint32_t slot_count;
  uint64_t passes_begun, passes_done; /* a pass commits until no change is left over */
  bool busy;
  bool backlog;  /* the pass needs several commits, and new writes wait so that it can end */
  bool unsealed; /* the last commit changed something */
  bool needs_sync;
};

struct store {
  struct common *common;
  struct map *map;
  struct device *ssd;
  struct layout layout;
  struct journal journal;
  struct samples samples;
  bool samples_changed;                  /* since the last commit was built */
  uint32_t submitted_flux, durable_flux; /* as the commit under way, and every live one, has it */
  uint32_t bad_loads;                    /* blocks in a row that did not read back */
};

/* May wait. Writes the first commit of an epoch, even if nothing has changed. */
int journal_open_epoch(struct store *store);
/* Notes that a write or a sync has failed, and returns the error for the client. */
int health_write_failed(struct store *store, int result, bool was_sync);
