/* Judges the SSD: whether it has failed, whether it is unreliable, and which blocks it has lost. */
#include "core/engine/store/private.h"

/* An SSD that stops reading damages millions of blocks at once, so only the first few are logged. A
 * drain or a check names them all. */
#define LOGGED_DAMAGE 16
#define BAD_LOADS_OF_AN_UNRELIABLE_SSD 32

const char *store_name(const struct store *store) {
  return store->ssd->name;
}

bool store_in_service(const struct store *store) {
  return store->ssd && !store->common->ssd_failed;
}

int health_write_failed(struct store *store, int result, bool was_sync) {
  struct common *common = store->common;
  common->counters.ssd_errors++;
  bool out_of_space = !was_sync && (result == -ENOSPC || result == -EDQUOT);
  if (out_of_space)
    return -ENOSPC;
  if (common->ssd_failed)
    return -EIO;
  common->ssd_failed = true;
  FOR_EACH_SLOT (slot, map_dirty(store->map))
    if (map_entry(store->map, slot).stable != STATE_DIRTY)
      common->writes_lost = true; /* Rule 4 */
  log_line(&common->logger, LOG_TROUBLE,
           "the SSD %s failed (%s) with %u dirty blocks; all else is served from the HDD. Check "
           "the SSD, then restart",
           store->ssd->name, strerror(-result), map_counts(store->map).dirty);
  condition_broadcast(&common->progress);
  condition_broadcast(&common->cleaning_wanted);
  return -EIO;
}

/* An SSD may go on accepting writes that it cannot read back, and then it must not get the only
 * copy of anything. Clean copies still go to it, so the first that reads back ends the
 * suspicion. */
static void note_bad_load(struct store *store) {
  if (!store->common->running || store->common->ssd_unreliable ||
      ++store->bad_loads < BAD_LOADS_OF_AN_UNRELIABLE_SSD)
    return;
  store->common->ssd_unreliable = true;
  log_line(&store->common->logger, LOG_TROUBLE,
           "%u blocks in a row did not read back from the SSD %s, so writes go to the HDD too "
           "until one does. Check the SSD",
           store->bad_loads, store->ssd->name);
}

bool store_is_lost(struct store *store, const struct piece *piece) {
  struct common *common = store->common;
  assert_locked(common);
  if (piece->intact) {
    store->bad_loads = 0;
    common->ssd_unreliable = false;
  }
  if (piece->intact && !map_counts(store->map).damaged)
    return false;
  if (map_find(store->map, piece->block) != piece->slot)
    return false;
  struct entry entry = map_entry(store->map, piece->slot);
  bool lost = !piece->intact && entry.state == STATE_DIRTY;
  if (!piece->intact && !entry.damaged) {
    common->counters.checksum_errors += !piece->unreadable;
    note_bad_load(store);
    if (lost && !common->ssd_failed && map_counts(store->map).damaged < LOGGED_DAMAGE)
      log_line(&common->logger, LOG_TROUBLE,
               "the dirty block at offset %" PRIu64 " is damaged on the SSD: it reads as EIO until "
               "all %u bytes are overwritten in one request",
               piece->block * common->block_size, common->block_size);
  }
  map_mark_damaged(store->map, piece->slot, lost);
  return lost;
}
