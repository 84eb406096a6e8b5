/* What the cleaner's files share. Each calls only later ones: drain, flusher, sweep, listing,
 * clean. */
#pragma once

#include "core/engine/cleaner/cleaner.h"
#include "core/engine/common/shortlist.h"

#define PAUSE (10 * MILLISECOND) /* while every dirty block is in someone else's hands */

struct cleaner {
  struct common *common;
  struct map *map;
  struct store *store;
  struct volume *volume;
  struct residency *residency;

  /* When to clean. */
  bool pressed;     /* cleaning began at the high watermark, and has not reached the low one */
  bool finishing;   /* idle cleaning has begun, so the HDD is awake */
  uint32_t waiting; /* writers that need a doomed block cleaned */
  uint32_t drains;
  uint64_t clean_at; /* when nothing was last dirty */
  uint64_t retry_at, retry_delay;

  /* The batches under way. */
  struct claim *claims;
  uint32_t unrecorded; /* blocks that are cleaned, but still dirty in the journal */

  /* The sweep. */
  bool selecting;
  tile_no cursor;
  struct shortlist queue; /* the lowest dirty tiles from the cursor on */
};

static inline struct amount cleanable(const struct cleaner *cleaner) {
  return amount_minus(map_totals(cleaner->map)->dirty, map_totals(cleaner->map)->damaged);
}

static inline bool is_short_of_places(const struct cleaner *cleaner) {
  return residency_doomed_above(cleaner->residency, DOOMED_PRESSING) ||
         residency_awaits_cleaning(cleaner->residency);
}

static inline bool sweep_queue_has_ended(const struct cleaner *cleaner) {
  return cleaner->queue.next >= cleaner->queue.count;
}

/* Sets or ends the flushers' back-off, by how a batch went. */
void flusher_note_attempt(struct cleaner *cleaner, int result, uint32_t cleaned);
/* May wait. Cleans the next batch. Unless `thorough`, it leaves blocks that are being rewritten. */
int sweep_step(struct cleaner *cleaner, bool thorough, uint32_t *cleaned);
bool clean_has_claimed(const struct cleaner *cleaner, tile_no tile);
/* May wait. Writes back the workspace's parts, which ascend, and counts the blocks now clean. */
int clean_parts(struct cleaner *cleaner, struct workspace *workspace, uint32_t count,
                uint32_t *cleaned);
