/* Chooses how much to read around a miss. For each possible size, it adds up what the real misses
 * would have cost the HDD at that size, and picks the cheapest. */
#pragma once

#include "policies/parts/arena.h"
#include "policies/policy.h"

#define AROUND_SIZES 5

struct around {
  struct around_trial {
    uint32_t blocks;
    struct fetched_window *windows;
    uint64_t fetched; /* all the blocks that this size would have read so far */
    double cost;
  } trials[AROUND_SIZES];
  uint32_t block_size, buffer_blocks;
  uint32_t chosen, misses;
};

void around_setup(struct around *around, const struct policy_config *config, struct arena *arena);
/* A read request that missed the blocks from `first` to before `end`. */
void around_note_miss(struct around *around, block_no first, block_no end);

static inline uint32_t around_blocks(const struct around *around) {
  return around->trials[around->chosen].blocks;
}
