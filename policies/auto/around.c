#include "policies/auto/around.h"

#include "policies/auto/costs.h"
#include "policies/auto/sketch.h"

#define REMEMBERED_WINDOWS 1024
#define MISSES_IN_A_PERIOD 64
#define MEMORY (15.0 / 16) /* the share of each cost that carries into the next period */
#define MARGIN 0.98

static const uint32_t kibibytes[AROUND_SIZES] = {0, 32, 64, 128, 256};

struct fetched_window {
  uint64_t window; /* its number plus 1, so that 0 means unused */
  uint64_t when;   /* the trial's `fetched` at the time */
};

void around_setup(struct around *around, const struct policy_config *config, struct arena *arena) {
  around->block_size = config->block_size ? config->block_size : 4096;
  around->buffer_blocks = read_buffer_blocks(policy_space(config), around->block_size);
  around->chosen = 1;
  for (unsigned size = 0; size < AROUND_SIZES; size++) {
    uint32_t blocks = kibibytes[size] * 1024 / around->block_size;
    around->trials[size].blocks = blocks ? blocks : 1;
    ARENA_ARRAY(arena, around->trials[size].windows, REMEMBERED_WINDOWS);
  }
}

static void play(struct around *around, struct around_trial *trial, block_no first, block_no end) {
  uint64_t fetched = trial->blocks == 1 ? end - first : 0;
  for (uint64_t window = first / trial->blocks; trial->blocks > 1 && window * trial->blocks < end;
       window++) {
    struct fetched_window *seen = &trial->windows[scramble(window) % REMEMBERED_WINDOWS];
    if (seen->window == window + 1 && trial->fetched - seen->when < around->buffer_blocks)
      continue;
    *seen = (struct fetched_window){window + 1, trial->fetched};
    fetched += trial->blocks;
  }
  trial->fetched += fetched;
  if (fetched)
    trial->cost += SEEK_MS + mebibytes((double)fetched, around->block_size) * TRANSFER_MS_PER_MIB;
}

void around_note_miss(struct around *around, block_no first, block_no end) {
  struct around_trial *trials = around->trials;
  for (unsigned size = 0; size < AROUND_SIZES; size++)
    play(around, &trials[size], first, end);
  if (++around->misses % MISSES_IN_A_PERIOD)
    return;
  uint32_t best = 0;
  for (unsigned size = 0; size < AROUND_SIZES; size++) {
    trials[size].cost *= MEMORY;
    best = trials[size].cost < trials[best].cost ? size : best;
  }
  if (trials[best].cost < MARGIN * trials[around->chosen].cost)
    around->chosen = best;
}
