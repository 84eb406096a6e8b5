/* Remembers ghosts, which are blocks that recently missed or were evicted, in two bytes each. It
 * forgets roughly the oldest first. About one unknown block in 4000 is mistaken for a ghost. */
#pragma once

#include "policies/parts/arena.h"
#include "policies/policy.h"

enum ghost { GHOST_NONE, GHOST_MISSED, GHOST_EVICTED };

struct sketch {
  struct sketch_bucket *buckets;
  uint32_t bucket_count;
  bool is_used;
};

static inline uint64_t scramble(uint64_t value) {
  value = (value + 1) * UINT64_C(0x9e3779b97f4a7c15);
  value = (value ^ value >> 32) * UINT64_C(0xd6e8feb86659fd93);
  return value ^ value >> 32;
}

void sketch_setup(struct sketch *sketch, uint32_t entries, struct arena *arena);
enum ghost sketch_find(const struct sketch *sketch, block_no block);
/* Makes the block the newest entry, or with GHOST_NONE forgets it. Returns what it was. */
enum ghost sketch_set(struct sketch *sketch, block_no block, enum ghost ghost);
