/* The files in this folder put the rooms together behind core/engine/cache.h. Only they see this
 * struct. docs/internals/README.md has the plan of the rooms, and the words that they use. */
#pragma once

#include "core/engine/cache.h"
#include "core/engine/common/latency.h"
#include "core/engine/request/request.h"

#define MAX_FLUSHERS 8

struct cache {
  struct common common;
  struct map *map;
  struct store *store;
  struct volume *volume;
  struct residency *residency;
  struct cleaner *cleaner;
  struct requests *requests;

  struct histogram latency[OPERATIONS];
  struct thread *threads[MAX_FLUSHERS + 3];
  uint32_t thread_count;
  /* The common mutex guards these two. */
  uint64_t memory_bytes;
  struct counters thrash_mark; /* the counters when thrashing was last judged */
};

/* May wait, and is called without the mutex. */
void background_stop(struct cache *cache);

/* ---- memory.c. These need no mutex. ---- */

/* All that grows with the slots, under the default policy: the map, the policy and its ghosts. */
#define RAM_FOR_A_SLOT 40

struct policy_config policy_config_for(const struct options *options, const struct layout *layout,
                                       uint64_t hdd_size);
uint32_t batch_blocks_for(const struct layout *layout);
uint64_t memory_needed(const struct layout *layout, const struct options *options,
                       uint64_t hdd_size);
/* Fails with -ENOMEM, naming the --map-ram that would fit, unless the memory is there. */
int memory_check(const struct layout *layout, const struct options *options, uint64_t hdd_size,
                 struct error *error);
