/* Lists tiles in the HDD's order, for the sweep and for reports. */
#include "core/engine/cleaner/private.h"

struct search {
  const struct map *map;
  tile_no from;
  enum selection selection;
};

static bool is_selected(const struct map *map, slot_no slot, enum selection selection) {
  if (selection == SELECT_CACHED)
    return map_state(map, slot) != STATE_EMPTY;
  bool is_damaged = map_marks(map, slot) & MARK_DAMAGED;
  return map_state(map, slot) == STATE_DIRTY &&
         (selection == SELECT_DIRTY || is_damaged == (selection == SELECT_DAMAGED));
}

static bool find_key(void *context, slot_no *slot, uint64_t *key) {
  const struct search *search = context;
  if (search->selection != SELECT_CACHED)
    *slot = map_next_dirty(search->map, *slot);
  if (*slot >= map_totals(search->map)->end) {
    *slot = NO_SLOT;
    return false;
  }
  *key = map_entry(search->map, *slot).tile;
  return *key >= search->from && is_selected(search->map, *slot, search->selection);
}

const tile_no *cleaner_begin_selecting(struct cleaner *cleaner) {
  while (cleaner->selecting)
    await_progress(cleaner->common);
  cleaner->selecting = true;
  return cleaner->queue.keys;
}

uint32_t cleaner_select(struct cleaner *cleaner, tile_no from, enum selection selection) {
  struct shortlist *queue = &cleaner->queue;
  shortlist_fill(queue, cleaner->common, find_key, &(struct search){cleaner->map, from, selection});
  uint32_t count = queue->count;
  queue->count = 0;
  return count;
}

void cleaner_end_selecting(struct cleaner *cleaner) {
  cleaner->selecting = false;
  condition_broadcast(&cleaner->common->progress);
}

static sector_mask selected_sectors(const struct map *map, tile_no tile, enum selection selection) {
  struct overlaps found;
  map_find(map, tile, ALL_SECTORS, &found);
  sector_mask sectors = 0;
  for (uint32_t i = 0; i < found.count; i++)
    if (is_selected(map, found.slots[i], selection))
      sectors |= map_sectors(map, found.slots[i]);
  return sectors;
}

void cleaner_report(struct cleaner *cleaner, enum selection selection,
                    const struct observer *observer) {
  if (!observer || !observer->range)
    return;
  const tile_no *tiles = cleaner_begin_selecting(cleaner);
  struct area pending = {0, 0};
  tile_no from = 0;
  for (uint32_t count; (count = cleaner_select(cleaner, from, selection));
       from = tiles[count - 1] + 1)
    for (const tile_no *tile = tiles; tile < tiles + count; tile++)
      report_sectors(cleaner->common, observer, &pending, *tile,
                     selected_sectors(cleaner->map, *tile, selection));
  report_pending(cleaner->common, observer, &pending);
  cleaner_end_selecting(cleaner);
}
