/* Decides when dirty blocks are written back: under pressure, when idle, or on demand. */
#include "core/engine/engine.h"

#define FIRST_RETRY (100 * MILLISECOND)
#define LAST_RETRY (10 * SECOND)
#define PAUSE (10 * MILLISECOND) /* while every dirty block is in someone else's hands */
#define POLL (250 * MILLISECOND)
#define LONGEST_SLEEP (3600 * SECOND) /* of the HDD, while a few blocks are dirty */
#define DRAIN_ATTEMPTS 4
#define BATCHES_IN_AN_ATTEMPT 16 /* so that a bad area does not hide what lies beyond it */

static uint32_t cleanable(const struct cache *cache) {
  return cache->map.dirty.count - cache->map.damaged;
}

static bool above(const struct cache *cache, uint64_t percent) {
  return cleanable(cache) * UINT64_C(100) > cache->layout.capacity * percent;
}

static bool pressure_starts(const struct cache *cache) {
  return above(cache, cache->options.dirty_high) || cache->residency.waiting ||
         doomed_above(cache, DOOMED_PRESSING);
}

static bool pressure_ends(const struct cache *cache) {
  return !above(cache, cache->options.dirty_low) && !cache->residency.waiting &&
         !doomed_above(cache, DOOMED_FEW);
}

void flusher_nudge(struct cache *cache) {
  if (cache->sweep.pressed || !pressure_starts(cache))
    return;
  cache->sweep.pressed = true;
  cache->sweep.count = cache->sweep.next = 0; /* selected long ago */
  condition_broadcast(&cache->cleaning_wanted);
}

bool flusher_can_help(const struct cache *cache) {
  return cache->running && !cache->sweep.retry_delay && !cache->sweep.drains && !cache->ssd_failed;
}

/* A trickle of writes must not wake a sleeping disk time after time. */
static bool idle_cleaning_is_due(const struct cache *cache, uint64_t now) {
  const struct options *options = &cache->options;
  if (!options->idle_delay || now < cache->requested_at + options->idle_delay ||
      cache->ranges.oldest)
    return false;
  bool asleep = options->hdd_sleep && now > cache->hdd_state.used_at + options->hdd_sleep;
  return !asleep || cache->sweep.finishing || above(cache, options->dirty_low) ||
         now > cache->sweep.clean_at + LONGEST_SLEEP;
}

static void note_attempt(struct cache *cache, int result, uint32_t cleaned) {
  struct sweep *sweep = &cache->sweep;
  if (result) {
    sweep->retry_delay =
        cleaned ? FIRST_RETRY : clamp_u64(2 * sweep->retry_delay, FIRST_RETRY, LAST_RETRY);
    sweep->retry_at = clock_now() + sweep->retry_delay;
    condition_broadcast(&cache->progress);
  } else if (sweep->retry_delay && (cleaned || !cleanable(cache))) {
    sweep->retry_delay = sweep->retry_at = 0;
    cache->hdd_failing = false;
    log_line(&cache->logger, LOG_NOTE, "writing back has resumed");
  }
}

uint64_t flusher_step(struct cache *cache) {
  struct sweep *sweep = &cache->sweep;
  uint64_t now = clock_now();
  flusher_nudge(cache);
  sweep->pressed &= !pressure_ends(cache);
  if (!cleanable(cache)) {
    note_attempt(cache, 0, 0);
    sweep->clean_at = now;
    sweep->finishing = false;
    return now + POLL;
  }
  bool thorough = serving_mode(cache) != MODE_WRITEBACK || idle_cleaning_is_due(cache, now);
  sweep->finishing |= thorough;
  if (sweep->drains || !(thorough || sweep->pressed))
    return now + POLL;
  if (now < sweep->retry_at)
    return sweep->retry_at;

  uint32_t cleaned;
  int result = sweep_step(cache, thorough, &cleaned);
  note_attempt(cache, result, cleaned);
  return cleaned || sweep->next < sweep->count ? now : clock_now() + PAUSE;
}

/* A write in flight counts: a crash could bring it back dirty after the drain has succeeded. */
static bool drain_has_work(const struct cache *cache) {
  return cleanable(cache) || cache->sweep.settling || ranges_may_dirty(&cache->ranges);
}

static int drain_dirty(struct cache *cache, const struct observer *observer, bool *left_damaged) {
  uint64_t done = 0;
  for (unsigned failures = 0, failed_batches = 0; drain_has_work(cache);) {
    uint32_t cleaned;
    int result = sweep_step(cache, true, &cleaned);
    note_attempt(cache, result, cleaned);
    bool queue_ended = cache->sweep.next == cache->sweep.count;
    bool gave_up = result && (queue_ended || ++failed_batches % BATCHES_IN_AN_ATTEMPT == 0);
    failures = cleaned ? 0 : failures + gave_up;
    if (failures == DRAIN_ATTEMPTS)
      return result;
    if (!cleaned && (gave_up || !result))
      condition_wait(&cache->stop_wanted, &cache->mutex,
                     clock_now() + (result ? FIRST_RETRY << failures : PAUSE));
    done += cleaned;
    uint64_t total = done + cleanable(cache);
    unlock(cache);
    bool go_on = report_progress(observer, done * cache->block_size, total * cache->block_size);
    lock(cache);
    if (!go_on)
      return -EINTR;
  }
  *left_damaged = cache->map.damaged;
  int result = hdd_sync(cache, cache->hdd_state.failed_syncs);
  identity_refresh(cache, 0);
  if (!result && ssd_in_service(cache))
    result = journal_commit(cache);
  return result;
}

/* A failed SSD could not record the cleaning, so the blocks are dirty again if it comes back. */
static bool ssd_still_has_dirty_records(const struct cache *cache) {
  for (slot_no slot = 0; cache->ssd_failed && slot < cache->map.slot_count; slot++)
    if (slot_may_come_back_dirty(&cache->map.slots[slot]))
      return true;
  return false;
}

static int explain_drain(struct cache *cache, int result, struct error *error) {
  uint32_t dirty = cache->map.dirty.count;
  if (result == -EINTR)
    return fail(error, EINTR,
                "interrupted with %u blocks still dirty; nothing is lost: drain again", dirty);
  if (result)
    return fail(error, -result,
                "cannot write back to %s: %s; %u blocks stay dirty on the SSD: check both "
                "devices, then drain again",
                cache->hdd->name, strerror(-result), dirty);
  if (cache->map.damaged && cache->ssd_failed && !cache->ssd_is_read_only)
    return fail(error, EIO,
                "the SSD %s has failed, and %u dirty blocks cannot be read from it: reconnect it, "
                "restart with the same state-dir, and drain again",
                cache->ssd->name, cache->map.damaged);
  if (cache->map.damaged)
    return fail(error, EBADMSG,
                "%u dirty blocks are damaged on the SSD, and the HDD has older data there: "
                "overwrite them, or give them up with `hybridctl detach --abandon-dirty`",
                cache->map.damaged);
  if (cache->writes_lost)
    return fail(error, EIO,
                "nothing is dirty, but a failed sync may have lost unflushed writes: restart the "
                "server and check the filesystem");
  if (!ssd_still_has_dirty_records(cache))
    return 0;
  if (!cache->ssd_is_read_only)
    return fail(error, EIO,
                "the HDD now has all the data, but the failed SSD could not record that: stop the "
                "server, and drain again");
  unlock(cache);
  result = fate_save(cache, FATE_DRAINED, error); /* Rule 12 */
  lock(cache);
  return result;
}

int cache_drain(struct cache *cache, const struct observer *observer, struct error *error) {
  lock(cache);
  cache->sweep.drains++;
  condition_broadcast(&cache->progress);
  /* A block that could not be read earlier gets another chance. */
  if (cache->map.damaged)
    FOR_EACH_SLOT (slot, &cache->map.dirty)
      map_mark_damaged(&cache->map, slot, false);
  int result;
  bool left_damaged = false;
  /* A damaged block that is overwritten at the last moment has yet to reach the HDD. */
  do {
    result = drain_dirty(cache, observer, &left_damaged);
    if (cache->map.damaged && result != -EINTR)
      sweep_report(cache, SELECT_DAMAGED, observer);
  } while (!result && left_damaged && !cache->map.damaged);
  cache->sweep.drains--;
  result = explain_drain(cache, result, error);
  unlock(cache);
  return result;
}
