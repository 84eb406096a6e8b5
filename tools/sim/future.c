#include "tools/sim/future.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "core/base/platform.h"
#include "tools/sim/progress.h"
#include "tools/trace/number_map.h"

uint64_t future_memory(const struct load *load) {
  const uint64_t map_bytes_while_growing = 64;
  return load->accesses * sizeof(uint32_t) + load->distinct_blocks * map_bytes_while_growing;
}

/* `latest` holds each block's last access so far, plus one. */
static bool link_extent(const struct extent *extent, struct number_map *latest, uint32_t *future,
                        uint32_t *access) {
  for (uint32_t i = 0; i < extent->count; i++, ++*access) {
    uint64_t *previous = number_map_at(latest, extent->first + i);
    if (!previous)
      return false;
    if (*previous)
      future[*previous - 1] = *access;
    *previous = (uint64_t)*access + 1;
    future[*access] = NEVER_AGAIN;
  }
  return true;
}

static int link_all(const struct load *load, uint32_t *future, struct error *error) {
  struct load_cursor cursor = {.load = load};
  struct progress progress = progress_start();
  struct number_map latest = {0};
  uint32_t access = 0;
  int count;
  do {
    count = load_next_batch(&cursor, error);
    for (int i = 0; i < count; i++)
      if (!link_extent(&cursor.batch[i], &latest, future, &access))
        count = fail(error, ENOMEM, "too little memory for opt: leave it out of --policy");
    progress_show(&progress, "Looking ahead for opt: %.0f%%",
                  100.0 * access / (double)load->accesses);
  } while (count > 0);
  progress_erase(&progress);
  number_map_free(&latest);
  return count;
}

uint32_t *future_compute(const struct load *load, struct error *error) {
  if (load->accesses >= NEVER_AGAIN) {
    fail(error, E2BIG, "opt takes fewer than %" PRIu32 " accesses: leave it out of --policy",
         NEVER_AGAIN);
    return NULL;
  }
  bool fits = future_memory(load) <= memory_available();
  uint32_t *future = fits ? calloc(load->accesses, sizeof *future) : NULL;
  if (!future)
    fail(error, ENOMEM, "opt needs %s of memory for this load: leave it out of --policy",
         size_text(future_memory(load)).text);
  else if (link_all(load, future, error) == 0)
    return future;
  free(future);
  return NULL;
}
