/* Decides when dirty blocks are written back: under pressure, when idle, or outside write-back
 * mode. */
#include "core/engine/cleaner/private.h"

#define FIRST_RETRY (100 * MILLISECOND)
#define LAST_RETRY (10 * SECOND)
#define POLL (250 * MILLISECOND)
#define LONGEST_SLEEP (3600 * SECOND) /* of the HDD, while a few blocks are dirty */

enum mode cleaner_serving_mode(const struct cleaner *cleaner) {
  if (!store_in_service(cleaner->store))
    return MODE_PASSTHROUGH;
  enum mode mode = cleaner->common->options.mode;
  bool needs_hdd = cleaner->drains || cleaner->common->ssd_unreliable;
  return needs_hdd && mode == MODE_WRITEBACK ? MODE_WRITETHROUGH : mode;
}

uint64_t cleaner_dirty_blocks(const struct cleaner *cleaner) {
  return map_totals(cleaner->map)->dirty_blocks + cleaner->unrecorded;
}

static bool above(const struct cleaner *cleaner, uint64_t percent) {
  return amount_exceeds(cleanable(cleaner),
                        amount_share(cleaner->common->layout.capacity, percent, 100));
}

static bool pressure_starts(const struct cleaner *cleaner) {
  return above(cleaner, cleaner->common->options.dirty_high) || cleaner->waiting ||
         is_short_of_places(cleaner);
}

static bool pressure_ends(const struct cleaner *cleaner) {
  return !above(cleaner, cleaner->common->options.dirty_low) && !cleaner->waiting &&
         !residency_doomed_above(cleaner->residency, DOOMED_FEW) && !is_short_of_places(cleaner);
}

void cleaner_nudge(struct cleaner *cleaner) {
  assert_locked(cleaner->common);
  if (cleaner->pressed || !pressure_starts(cleaner))
    return;
  cleaner->pressed = true;
  cleaner->queue.count = cleaner->queue.next =
      0; /* the queue is stale, so the sweep selects anew */
  condition_broadcast(&cleaner->common->cleaning_wanted);
}

static bool flushers_can_help(const struct cleaner *cleaner) {
  return cleaner->common->running && !cleaner->retry_delay && !cleaner->drains &&
         !cleaner->common->ssd_failed;
}

bool cleaner_reserve(struct cleaner *cleaner, struct piece *piece, struct amount needed,
                     bool patient) {
  enum place place;
  while ((place = residency_reserve(cleaner->residency, piece, needed)) == PLACE_AFTER_CLEANING &&
         patient && flushers_can_help(cleaner)) {
    cleaner->waiting++;
    cleaner_nudge(cleaner);
    await_progress(cleaner->common);
    cleaner->waiting--;
  }
  cleaner_nudge(cleaner);
  return place == PLACE_RESERVED;
}

/* A trickle of writes must not wake a sleeping disk time after time. */
static bool idle_cleaning_is_due(const struct cleaner *cleaner, uint64_t now) {
  const struct options *options = &cleaner->common->options;
  if (!options->idle_delay || now < cleaner->common->requested_at + options->idle_delay ||
      cleaner->common->ranges.oldest)
    return false;
  return !volume_is_asleep(cleaner->volume, now) || cleaner->finishing ||
         above(cleaner, options->dirty_low) ||
         now > max_u64(cleaner->clean_at, cleaner->common->started_at) + LONGEST_SLEEP;
}

void flusher_note_attempt(struct cleaner *cleaner, int result, uint32_t cleaned) {
  if (result) {
    cleaner->retry_delay =
        cleaned ? FIRST_RETRY : clamp_u64(2 * cleaner->retry_delay, FIRST_RETRY, LAST_RETRY);
    cleaner->retry_at = clock_now() + cleaner->retry_delay;
    volume_set_retrying(cleaner->volume, true);
    condition_broadcast(&cleaner->common->progress);
  } else if (cleaner->retry_delay && (cleaned || !cleanable(cleaner).entries)) {
    cleaner->retry_delay = cleaner->retry_at = 0;
    volume_set_retrying(cleaner->volume, false);
    log_line(&cleaner->common->logger, LOG_NOTE, "writing back has resumed");
  }
}

uint64_t cleaner_step(struct cleaner *cleaner) {
  uint64_t now = clock_now();
  cleaner_nudge(cleaner);
  cleaner->pressed &= !pressure_ends(cleaner);
  if (!cleanable(cleaner).entries) {
    flusher_note_attempt(cleaner, 0, 0);
    cleaner->clean_at = now;
    cleaner->finishing = false;
    return now + POLL;
  }
  bool thorough =
      cleaner_serving_mode(cleaner) != MODE_WRITEBACK || idle_cleaning_is_due(cleaner, now);
  cleaner->finishing |= thorough;
  if (cleaner->drains || !(thorough || cleaner->pressed))
    return now + POLL;
  if (now < cleaner->retry_at)
    return cleaner->retry_at;

  uint32_t cleaned;
  int result = sweep_step(cleaner, thorough, &cleaned);
  flusher_note_attempt(cleaner, result, cleaned);
  return cleaned || !sweep_queue_has_ended(cleaner) ? now : clock_now() + PAUSE;
}
