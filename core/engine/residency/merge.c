/* Brings a tile's entries together, in two cases. When the map is what fills up, short neighbours
 * become one entry, or they would use up the slots while most of the SSD stood empty. And a tile
 * that was written in small parts but is read whole is put in a row, so that it takes one transfer.
 */
#include "core/engine/residency/private.h"

/* Only runs up to these lengths are worth rewriting to save a slot. Dirty data is likelier to be
 * replaced soon. */
#define SHORT_SECTORS 32
#define SHORT_DIRTY_SECTORS 16
/* A tile waits until this many others have been noted, since its stream may not have left it yet.
 */
#define TILES_TO_WAIT_FOR 32
#define BREAKS_IN_A_SCATTERED_TILE 9 /* more than a move can leave */

static bool map_is_the_limit(const struct residency *residency) {
  const struct layout *layout = &residency->common->layout;
  struct amount taken = map_totals(residency->map)->current;
  return layout->longest_entry > BLOCK_BYTES && taken.entries > layout->capacity.entries / 2 &&
         (double)taken.entries / (double)layout->capacity.entries >
             (double)taken.sectors / (double)layout->capacity.sectors;
}

bool merge_is_due(const struct residency *residency) {
  return residency->merging.noted - residency->merging.taken > TILES_TO_WAIT_FOR;
}

/* Data that is on its way out would not stay joined for long. */
static bool may_merge(const struct residency *residency, slot_no slot) {
  bool is_dirty = map_state(residency->map, slot) == STATE_DIRTY;
  return slot_set_has(&residency->sets[RANKED], slot) && move_may_touch(residency, slot) &&
         !(map_marks(residency->map, slot) & (MARK_WITHDRAWN | MARK_CLEANING)) &&
         sectors_count(map_sectors(residency->map, slot)) <=
             (is_dirty ? SHORT_DIRTY_SECTORS : SHORT_SECTORS);
}

static void choose_neighbours(const struct residency *residency, tile_no tile, enum state state,
                              struct overlaps *chosen) {
  struct overlaps found;
  map_find(residency->map, tile, ALL_SECTORS, &found);
  sector_mask candidates = 0;
  for (const slot_no *slot = found.slots; slot < found.slots + found.count; slot++) {
    sector_mask sectors = map_sectors(residency->map, *slot);
    if (map_state(residency->map, *slot) == state && sectors == sectors_first_run(sectors) &&
        may_merge(residency, *slot))
      candidates |= sectors;
  }
  FOR_EACH_RUN (run, candidates) {
    map_find(residency->map, tile, run, &found);
    for (uint32_t i = 0; found.count > 1 && i < found.count; i++)
      chosen->slots[chosen->count++] = found.slots[i];
  }
}

static void choose_all(const struct residency *residency, tile_no tile, struct overlaps *chosen) {
  struct overlaps found;
  map_find(residency->map, tile, ALL_SECTORS, &found);
  for (uint32_t i = 0; i < found.count; i++)
    if (move_may_touch(residency, found.slots[i]))
      chosen->slots[chosen->count++] = found.slots[i];
}

static void note_tile(struct residency *residency, tile_no tile, bool is_scattered) {
  struct merging *merging = &residency->merging;
  for (uint64_t age = merging->taken; age < merging->noted; age++)
    if (merging->tiles[age % NOTED_TILES].tile == tile)
      return;
  if (merging->noted - merging->taken < NOTED_TILES)
    merging->tiles[merging->noted++ % NOTED_TILES] = (struct noted){tile, is_scattered};
  if (merge_is_due(residency))
    condition_broadcast(&residency->common->space_wanted);
}

/* Entries that lie in a row have the same distance between their places on the two disks. */
void residency_note_whole_hit(struct residency *residency, tile_no tile,
                              const struct overlaps *found) {
  unsigned breaks = 0;
  uint64_t distance = 0;
  for (uint32_t i = 0; found->count >= BREAKS_IN_A_SCATTERED_TILE && i < found->count; i++) {
    struct entry entry = map_entry(residency->map, found->slots[i]);
    if (entry_is_packed(&entry))
      return;
    breaks += i && entry.address - entry.first != distance;
    distance = entry.address - entry.first;
  }
  if (breaks >= BREAKS_IN_A_SCATTERED_TILE)
    note_tile(residency, tile, true);
}

static bool has_company(const struct residency *residency, const struct entry *entry) {
  if (entry->state == STATE_EMPTY || entry_length(entry) > SHORT_SECTORS)
    return false;
  struct overlaps found;
  map_find(residency->map, entry->tile, ALL_SECTORS, &found);
  return found.count > 1;
}

/* Each new entry also brings two older ones up, so that those from before the map began to fill
 * have all been seen when it is full. */
void merge_note(struct residency *residency, const struct entry *entry) {
  struct merging *merging = &residency->merging;
  if (!map_is_the_limit(residency))
    return;
  if (has_company(residency, entry))
    note_tile(residency, entry->tile, false);
  for (int i = 0; i < 2 && merging->next_old < residency->common->layout.capacity.entries; i++) {
    struct entry old = map_entry(residency->map, merging->next_old++);
    if (has_company(residency, &old))
      note_tile(residency, old.tile, false);
  }
}

bool merge_step(struct residency *residency) {
  struct merging *merging = &residency->merging;
  if (!store_in_service(residency->store) || residency->common->ssd_unreliable)
    merging->taken = merging->noted;
  struct move move = {.residency = residency};
  enum head head = HEAD_CLEAN;
  for (; merge_is_due(residency) && move_has_room(&move); merging->taken++) {
    struct noted noted = merging->tiles[merging->taken % NOTED_TILES];
    struct overlaps chosen = {0};
    if (noted.is_scattered)
      choose_all(residency, noted.tile, &chosen);
    for (enum state state = STATE_CLEAN; state <= STATE_DIRTY && !noted.is_scattered; state++)
      choose_neighbours(residency, noted.tile, state, &chosen);
    if (move_add(&move, noted.tile, &chosen) == MOVE_IS_FULL)
      break;
    for (uint32_t i = 0; i < chosen.count; i++)
      head = map_state(residency->map, chosen.slots[i]) == STATE_DIRTY ? HEAD_DIRTY : head;
  }
  return move_run(&move, head);
}
