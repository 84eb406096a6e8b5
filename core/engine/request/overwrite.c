/* What must happen in the cache before and after a client changes sectors on the HDD. The caller
 * has locked them, set `writes_hdd`, and waited for the flushers' claims. */
#include "core/engine/request/private.h"

/* A withdrawn entry stays in the map, so that the write's new copy can take its place in the
 * policy.
 */
void overwrite_prepare_slot(struct requests *requests, slot_no slot, sector_mask sectors,
                            bool keeps_standing, struct exposure *exposure) {
  struct map *map = requests->map;
  if (!(map_sectors(map, slot) & sectors))
    return;
  map_expose(map, slot, exposure);
  if (map_state(map, slot) != STATE_CLEAN)
    return;
  if (keeps_standing && !(map_sectors(map, slot) & ~sectors))
    map_mark(map, slot, MARK_WITHDRAWN, true);
  else
    residency_cut(requests->residency, slot, sectors);
}

void overwrite_prepare_tile(struct requests *requests, tile_no tile, sector_mask sectors,
                            bool keeps_standing, struct exposure *exposure) {
  for (slot_no slot = map_next_version(requests->map, tile, NO_SLOT), next; slot != NO_SLOT;
       slot = next) {
    next = map_next_version(requests->map, tile, slot);
    overwrite_prepare_slot(requests, slot, sectors, keeps_standing, exposure);
  }
}

int overwrite_commit(struct requests *requests, const struct exposure *exposure) {
  int result = exposure->is_recorded ? store_commit(requests->store) : 0; /* Rule 2 */
  if (requests->common->ssd_failed)
    return exposure->may_come_back_dirty ? -EIO : 0; /* Rule 8 */
  return result;
}

int overwrite_cut_tile(struct requests *requests, tile_no tile, sector_mask sectors) {
  for (struct overlaps found; map_find(requests->map, tile, sectors, &found), found.count;) {
    slot_no slot = found.slots[0];
    int result = 0;
    if (map_state(requests->map, slot) == STATE_DIRTY && !store_free_slots(requests->store) &&
        map_cut_needs_slot(requests->map, slot, sectors))
      result = store_await_slots(requests->store, 1);
    else
      residency_cut(requests->residency, slot, sectors);
    if (result)
      return result == -ENOBUFS ? -EIO : result;
  }
  return 0;
}
