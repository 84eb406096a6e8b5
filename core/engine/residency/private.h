/* What this room's files share. collect.c calls residency.c. */
#pragma once

#include "core/engine/common/shortlist.h"
#include "core/engine/residency/residency.h"

/* Where a current entry stands with the policy. It is in exactly one of the first three sets,
 * except while a new policy is taking over, when it may be in none. */
enum set {
  RANKED,   /* the policy knows it, and may choose it as a victim */
  DOOMED,   /* the policy has evicted it, but it is dirty */
  SPENT,    /* it was doomed, is clean now, and is the next to go */
  EXPELLED, /* it was doomed by a migration, and goes once clean even if places are free */
  SETS
};

#define MOST_SOURCES (4 * TILE_SECTORS)

struct residency {
  struct common *common;
  struct map *map;
  struct store *store;
  struct volume *volume;
  struct policy *policy;
  struct slot_set sets[SETS];
  struct amount reserved; /* promised to pieces on their way in */
  struct amount doomed;

  /* The collector. */
  bool collecting;
  struct shortlist queue; /* the victims' tiles, by segment */
  struct workspace_pool pool;
  /* The entries that its batch is moving, as they were when it was planned. */
  struct source {
    slot_no slot;
    struct entry entry;
  } sources[MOST_SOURCES];
};

static inline uint32_t collector_blocks(const struct layout *layout) {
  return (uint32_t)clamp_u64(layout->segment_bytes, 2 * TILE_BYTES, MIB) / BLOCK_BYTES;
}

/* Whether a request has locked any of the entry's blocks. */
bool residency_is_busy(const struct residency *residency, slot_no slot);
/* Evicts an entry whatever the policy thinks of it. A dirty one is doomed. */
void residency_evict(struct residency *residency, slot_no slot);
