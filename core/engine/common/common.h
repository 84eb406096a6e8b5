/* The floor of the engine: what all rooms share.
 *
 * One mutex guards this struct and every room. Unless its comment says otherwise, a room's function
 * is called with the mutex held, except those that size, create or free the room. One marked "May
 * wait" releases the mutex meanwhile, so whatever the caller looked at before may have changed.
 * "Rule N" refers to the ordering rules in docs/internals/format.md. */
#pragma once

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/observer.h"
#include "core/base/status.h"
#include "core/engine/common/areas.h"
#include "core/engine/common/ranges.h"
#include "core/engine/common/workspace.h"

struct common {
  /* These are fixed once the cache is open, and need no mutex. */
  struct logger logger;
  struct marker_store *markers;
  struct layout layout;  /* it has no slots if there is no SSD */
  bool ssd_is_read_only; /* such an SSD counts as failed from the start */

  atomic_uint_least64_t requested_at; /* when the last request ended */

  struct mutex mutex;
  struct condition progress; /* a commit, a sync, a claim or a write to the SSD has ended */
  struct condition commit_wanted, cleaning_wanted, space_wanted, stop_wanted;
  struct options options;
  struct counters counters;
  struct ranges ranges;
  struct workspace_pool batch_pool; /* for cleaning, recovery and checks; requests have their own */
  uint64_t started_at;
  bool running, stopping; /* said of the background threads */
#define X(name, help) bool name;
  CACHE_ALARMS(X)
#undef X
};

#define assert_locked(common) assert(mutex_is_held(&(common)->mutex))

static inline void lock(struct common *common) {
  mutex_lock(&common->mutex);
}

static inline void unlock(struct common *common) {
  mutex_unlock(&common->mutex);
}

/* May wait. Lets other threads have the mutex now and then during a long loop. A bare unlock helps
 * only a thread that still spins for it. One that sleeps would wake too late, and needs a pause. */
static inline void breathe(struct common *common, uint64_t step) {
  if (step % 16384 == 16383 && common->running) {
    condition_wait(&common->stop_wanted, &common->mutex, clock_now() + MILLISECOND / 20);
  } else if (step % 256 == 255) {
    unlock(common);
    lock(common);
  }
}

/* May wait. */
static inline void await_progress(struct common *common) {
  condition_wait(&common->progress, &common->mutex, NEVER);
}

/* ---- For an observer, which may be NULL. Each call may wait. ---- */

/* Tells it how many blocks are done. False if it wants the work to end. */
bool report_progress(struct common *common, const struct observer *observer, uint64_t done,
                     uint64_t total);
/* Gives it ranges in ascending order, joining neighbours. The last one stays in `pending`, which
 * starts as zeroes, until report_pending. */
void report_sectors(struct common *common, const struct observer *observer, struct area *pending,
                    tile_no tile, sector_mask sectors);
void report_pending(struct common *common, const struct observer *observer,
                    const struct area *pending);
