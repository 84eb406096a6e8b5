/* Writes all dirty blocks back on demand, and explains why if it cannot. */
#include "core/engine/cleaner/private.h"

/* A drain gives up when this much patience is spent with no block cleaned in between. A failed
 * batch costs little, so that a bad area of the HDD does not hide the blocks beyond it. One that
 * ends the sweep's queue costs more, since the next batch will meet the same blocks again. */
#define PATIENCE 64
#define COST_OF_A_LAP 16
#define PAUSE_PER_COST (30 * MILLISECOND)

/* A write in flight counts: a crash could bring it back dirty after the drain has succeeded. */
static bool has_work(const struct cleaner *cleaner) {
  return cleanable(cleaner).entries || cleaner->unrecorded ||
         ranges_may_dirty(&cleaner->common->ranges);
}

static void report_damage(struct cleaner *cleaner, const struct observer *observer) {
  if (map_totals(cleaner->map)->damaged.entries)
    cleaner_report(cleaner, SELECT_DAMAGED, observer);
}

/* Makes the drain's work durable. False if the drain must go on, because clients overwrote the
 * damaged blocks meanwhile, and their new data has yet to reach the HDD. */
static bool finish(struct cleaner *cleaner, const struct observer *observer, int *result) {
  bool left_damaged = map_totals(cleaner->map)->damaged.entries;
  *result = volume_sync(cleaner->volume);
  volume_rehash(cleaner->volume, 0);
  if (!*result && store_in_service(cleaner->store))
    *result = store_commit(cleaner->store);
  report_damage(cleaner, observer);
  return *result || !left_damaged || map_totals(cleaner->map)->damaged.entries;
}

static int drain(struct cleaner *cleaner, const struct observer *observer) {
  struct common *common = cleaner->common;
  int result = 0;
  for (uint64_t done = 0, spent = 0; has_work(cleaner) || !finish(cleaner, observer, &result);) {
    uint32_t cleaned;
    result = sweep_step(cleaner, true, &cleaned);
    flusher_note_attempt(cleaner, result, cleaned);
    uint64_t cost = !result ? 0 : sweep_queue_has_ended(cleaner) ? COST_OF_A_LAP : 1;
    spent = cleaned ? 0 : spent + cost;
    if (spent >= PATIENCE) {
      report_damage(cleaner, observer);
      break;
    }
    if (!cleaned)
      condition_wait(&common->stop_wanted, &common->mutex,
                     clock_now() + max_u64(PAUSE, cost * PAUSE_PER_COST));
    done += cleaned;
    const struct map_totals *totals = map_totals(cleaner->map);
    if (!report_progress(common, observer, done,
                         done + totals->dirty_blocks - totals->damaged_blocks))
      return -EINTR;
  }
  return result;
}

static int explain(struct cleaner *cleaner, int result, struct error *error) {
  struct common *common = cleaner->common;
  const struct map_totals *totals = map_totals(cleaner->map);
  if (result == -EINTR)
    return fail(error, EINTR,
                "interrupted with %" PRIu64 " blocks still dirty; nothing is lost: drain again",
                totals->dirty_blocks);
  if (result)
    return fail(error, -result,
                "cannot write back to %s: %s; %" PRIu64 " blocks stay dirty on the SSD: check both "
                "devices, then drain again",
                volume_view(cleaner->volume)->name, strerror(-result), totals->dirty_blocks);
  if (totals->damaged_blocks && common->ssd_failed && !common->ssd_is_read_only)
    return fail(error, EIO,
                "the SSD %s has failed, and %" PRIu64
                " dirty blocks cannot be read from it: reconnect it, "
                "restart with the same state-dir, and drain again",
                store_name(cleaner->store), totals->damaged_blocks);
  if (totals->damaged_blocks)
    return fail(error, EBADMSG,
                "%" PRIu64 " dirty blocks are damaged on the SSD, and the HDD has older data there",
                totals->damaged_blocks);
  if (common->writes_lost)
    return fail(error, EIO,
                "nothing is dirty, but a failed sync may have lost unflushed writes: restart the "
                "server and check the filesystem");
  /* A failed SSD could not record the cleaning, so the blocks are dirty again if it comes back. */
  if (!common->ssd_failed || !map_may_come_back_dirty(cleaner->map))
    return 0;
  if (!common->ssd_is_read_only)
    return fail(error, EIO,
                "the HDD now has all the data, but the failed SSD could not record that: stop the "
                "server and run hybridctl detach, so that its old data can never come back");
  unlock(common);
  result = store_save_fate(cleaner->store, FATE_DRAINED, error); /* Rule 12 */
  lock(common);
  return result;
}

int cleaner_drain(struct cleaner *cleaner, const struct observer *observer, struct error *error) {
  assert_locked(cleaner->common);
  cleaner->drains++;
  condition_broadcast(&cleaner->common->progress);
  map_forget_damage(cleaner->map); /* a block that could not be read earlier gets another chance */
  int result = drain(cleaner, observer);
  cleaner->drains--;
  return explain(cleaner, result, error);
}
