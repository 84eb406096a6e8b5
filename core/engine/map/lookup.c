/* Everything that reads the map and changes nothing. */
#include "core/engine/map/private.h"

const struct map_totals *map_totals(const struct map *map) {
  return &map->totals;
}

struct entry map_entry(const struct map *map, slot_no slot) {
  return entry_of(&map->slots[slot]);
}

enum state map_state(const struct map *map, slot_no slot) {
  return map->slots[slot].state;
}

sector_mask map_sectors(const struct map *map, slot_no slot) {
  return sectors_of(&map->slots[slot]);
}

unsigned map_marks(const struct map *map, slot_no slot) {
  return marks_of(&map->slots[slot]);
}

bool map_skip_to_tiles(const struct map *map, slot_no *slot, tile_no first, tile_no end) {
  slot_no at = *slot, limit = (slot_no)min_u64(at + 64, map->totals.end);
  while (at < limit &&
         (map->slots[at].tile - first >= end - first || phase_of(&map->slots[at]) == PHASE_FREE))
    at++;
  *slot = at;
  return at < limit;
}

bool map_is_deferred(const struct map *map, slot_no slot) {
  return map->totals.deferred &&
         (slot_set_has(&map->sets[DEFERRED], slot) || slot_set_has(&map->sets[DEFERRED + 1], slot));
}

slot_no map_next_dirty(const struct map *map, slot_no from) {
  return slot_set_next(&map->sets[DIRTY], from);
}

void map_find(const struct map *map, tile_no tile, sector_mask sectors, struct overlaps *found) {
  assert_locked(map->common);
  found->count = 0;
  found->cached = found->dirty = 0;
  if (!sectors)
    return;
  unsigned first = sectors_first(sectors), end = sectors_end(sectors);
  FOR_EACH_VERSION (slot, map, tile) {
    const struct slot *version = &map->slots[slot];
    if (version->state == STATE_EMPTY || version->first >= end || version->last < first)
      continue;
    sector_mask shared = sectors_of(version) & sectors;
    if (!shared)
      continue;
    found->slots[found->count++] = slot;
    found->cached |= shared;
    found->dirty |= version->state == STATE_DIRTY ? shared : 0;
    if (found->cached == sectors)
      return;
  }
}

bool map_has_block(const struct map *map, block_no block) {
  struct overlaps found;
  map_find(map, block / TILE_BLOCKS, sectors_of_block(block), &found);
  return found.count;
}

void map_sort(const struct map *map, struct overlaps *found) {
  for (uint32_t sorted = 1; sorted < found->count; sorted++) {
    slot_no slot = found->slots[sorted];
    uint32_t at = sorted;
    for (; at && map->slots[found->slots[at - 1]].first > map->slots[slot].first; at--)
      found->slots[at] = found->slots[at - 1];
    found->slots[at] = slot;
  }
}

slot_no map_find_same(const struct map *map, const struct entry *entry) {
  FOR_EACH_VERSION (slot, map, entry->tile) {
    const struct slot *version = &map->slots[slot];
    if (version->state != STATE_EMPTY && version->address == entry->address &&
        version->checksum == entry->checksum)
      return slot;
  }
  return NO_SLOT;
}

slot_no map_next_version(const struct map *map, tile_no tile, slot_no after) {
  return slot_in_chain(map, tile,
                       after == NO_SLOT ? *bucket_of(map, tile) : map->slots[after].next);
}

static bool may_come_back_dirty(const struct slot *slot) {
  return slot->state == STATE_DIRTY || slot->logged == STATE_DIRTY || slot->stable == STATE_DIRTY;
}

void map_expose(const struct map *map, slot_no slot, struct exposure *exposure) {
  assert_locked(map->common);
  const struct slot *self = &map->slots[slot];
  exposure->is_dirty |= self->state == STATE_DIRTY;
  exposure->is_recorded |= slot_is_live(self);
  exposure->may_come_back_dirty |= may_come_back_dirty(self);
  exposure->is_uncommitted |= self->state == STATE_DIRTY && self->stable != STATE_DIRTY;
}

bool map_may_come_back_dirty(const struct map *map) {
  for (slot_no slot = 0; slot < map->totals.end; slot++)
    if (may_come_back_dirty(&map->slots[slot]))
      return true;
  return false;
}

bool map_cut_needs_slot(const struct map *map, slot_no slot, sector_mask sectors) {
  struct entry entry = map_entry(map, slot);
  return slot_is_live(&map->slots[slot]) && entry.units & entry_units_within(&entry, ~sectors);
}

struct entry map_logged_entry(const struct map *map, slot_no slot) {
  if (slot >= map->totals.end || map->slots[slot].logged == STATE_EMPTY)
    return (struct entry){0};
  struct entry entry = map_entry(map, slot);
  entry.state = map->slots[slot].logged;
  return entry;
}

struct segment_use map_segment_use(const struct map *map, uint32_t segment) {
  return map->segments[segment];
}
