/* Judges the SSD: whether it has failed, whether it is unreliable, and which data it has lost. */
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
  struct exposure exposure = {0};
  for (slot_no slot = 0; (slot = map_next_dirty(store->map, slot)) != NO_SLOT; slot++)
    map_expose(store->map, slot, &exposure);
  common->writes_lost |= exposure.is_uncommitted; /* Rule 4 */
  log_line(&common->logger, LOG_TROUBLE,
           "the SSD %s failed (%s) with %" PRIu64
           " dirty blocks; all else is served from the HDD. Check "
           "the SSD, then restart",
           store->ssd->name, strerror(-result), map_totals(store->map)->dirty_blocks);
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

static void log_loss(struct store *store, tile_no tile, sector_mask lost) {
  if (store->common->ssd_failed || store->logged_damage == LOGGED_DAMAGE)
    return;
  store->logged_damage++;
  log_line(&store->common->logger, LOG_TROUBLE,
           "the dirty block at offset %" PRIu64
           " is damaged on the SSD: %u bytes read as EIO until "
           "they are overwritten",
           tile * TILE_BYTES + (uint64_t)sectors_first(lost) * SECTOR_BYTES,
           sectors_count(lost) * SECTOR_BYTES);
}

/* An entry is marked only when nothing of it can be read. While some of it can, a flusher must
 * still save that. */
static void note_damage(struct store *store, const struct load *load, slot_no slot) {
  sector_mask bad =
      map_sectors(store->map, slot) & sectors_between(load->first, load->end) & ~load->good;
  if (map_marks(store->map, slot) & MARK_DAMAGED)
    return;
  store->common->counters.checksum_errors += !load->unreadable;
  note_bad_load(store);
  if (map_state(store->map, slot) != STATE_DIRTY)
    return;
  log_loss(store, load->entry.tile, bad);
  if (bad == map_sectors(store->map, slot))
    map_mark(store->map, slot, MARK_DAMAGED, true);
}

void health_judge_load(struct store *store, const struct load *load, bool quietly) {
  struct part *part = load->part;
  sector_mask bad = load->asked & ~load->good;
  part->loaded |= load->asked & load->good;
  if (!bad) {
    store->bad_loads = 0;
    store->common->ssd_unreliable = false;
  }
  if (!bad && !map_totals(store->map)->damaged.entries)
    return;
  slot_no slot = map_find_same(store->map, &load->entry);
  if (slot == NO_SLOT)
    return;
  bad &= map_sectors(store->map, slot);
  bool is_dirty = map_state(store->map, slot) == STATE_DIRTY;
  *(is_dirty ? &part->lost : &part->spoiled) |= bad;
  if (bad && !quietly)
    note_damage(store, load, slot);
  else if (is_dirty && load->good & map_sectors(store->map, slot))
    map_mark(store->map, slot, MARK_DAMAGED, false);
}
