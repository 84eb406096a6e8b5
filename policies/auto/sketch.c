#include "policies/auto/sketch.h"

#include <string.h>

#define WAYS 8

/* Entries are in order, newest first, and unused ones are zero. The top 15 bits of an entry are the
 * block's fingerprint, and the lowest bit is set for GHOST_EVICTED. */
struct sketch_bucket {
  uint16_t entries[WAYS];
};

struct place {
  uint16_t *entries;
  uint16_t fingerprint;
  size_t way; /* WAYS if the block is not there */
  enum ghost ghost;
};

void sketch_setup(struct sketch *sketch, uint32_t entries, struct arena *arena) {
  sketch->bucket_count = entries / WAYS + 1;
  ARENA_ARRAY(arena, sketch->buckets, sketch->bucket_count);
}

static struct place place_of(const struct sketch *sketch, block_no block) {
  uint64_t hash = scramble(block);
  struct place place = {
      .entries = sketch->buckets[(hash >> 32) * sketch->bucket_count >> 32].entries,
      .fingerprint = hash & 0xfffe ? hash & 0xfffe : 2,
  };
  while (place.way < WAYS && (place.entries[place.way] & 0xfffe) != place.fingerprint)
    place.way++;
  if (place.way < WAYS)
    place.ghost = place.entries[place.way] & 1 ? GHOST_EVICTED : GHOST_MISSED;
  return place;
}

enum ghost sketch_find(const struct sketch *sketch, block_no block) {
  return place_of(sketch, block).ghost;
}

enum ghost sketch_set(struct sketch *sketch, block_no block, enum ghost ghost) {
  /* At a start, every cached block is adopted and so looked up here. While the sketch is empty that
   * is skipped, since the CPU's cache misses would double the time of the start. */
  sketch->is_used |= ghost != GHOST_NONE;
  if (!sketch->is_used)
    return GHOST_NONE;
  struct place place = place_of(sketch, block);
  uint16_t *entries = place.entries;
  size_t leaving = place.way < WAYS ? place.way : WAYS - 1;
  if (ghost != GHOST_NONE) {
    memmove(entries + 1, entries, leaving * sizeof *entries);
    entries[0] = place.fingerprint | (ghost == GHOST_EVICTED);
  } else if (place.ghost != GHOST_NONE) {
    memmove(entries + leaving, entries + leaving + 1, (WAYS - 1 - leaving) * sizeof *entries);
    entries[WAYS - 1] = 0;
  }
  return place.ghost;
}
