/* A slot as it lies in RAM, and the table of its states. */
#pragma once

#include "core/engine/map/map.h"

struct slot {
  uint64_t tile : 39, first : 7, last : 7;
  uint64_t state : 2;  /* the truth; STATE_EMPTY unless the entry is current */
  uint64_t logged : 2; /* in the last record that was submitted */
  uint64_t stable : 2; /* in the last record that was synced */
  uint64_t is_summed_whole : 1, is_retired : 1;
  uint64_t more_marks : 3;
  uint64_t address : 38, units : 16, sums_distance : 8;
  uint64_t marks : 2;
  uint32_t checksum;
  uint32_t next : 31; /* in the hash chain: a slot's number plus 1, or 0 */
  uint32_t is_fresh : 1;
};
_Static_assert(sizeof(struct slot) == 24, "most of the RAM for an entry");

enum set {
  DEFERRED,              /* two sets: a sync of the HDD covers one while the other fills */
  UNUSED = DEFERRED + 2, /* free, and below totals.end */
  DIRTY,
  CHANGED,
  SETS
};

struct map {
  struct common *common;
  struct slot *slots;
  uint32_t *buckets; /* as `next` */
  uint32_t bucket_count;
  struct map_totals totals;
  slot_no next_free;
  struct slot_set sets[SETS];
  slot_no next_to_log;

  unsigned segment_shift;
  struct segment_use *segments;
  struct slot_set emptied;
};

/*          install                      retire                  its last record is superseded
 *   FREE ----------> CLEAN or DIRTY ------------> RETIRED ----------------------------------> FREE
 *                      ^-------' written back
 *
 * Clean data never becomes dirty in place: a write makes a new entry. */
enum phase { PHASE_FREE, PHASE_CLEAN, PHASE_DIRTY, PHASE_RETIRED, PHASES };

static const bool legal_transitions[PHASES][PHASES] = {
    [PHASE_FREE] = {[PHASE_CLEAN] = true, [PHASE_DIRTY] = true},
    [PHASE_CLEAN] = {[PHASE_RETIRED] = true},
    [PHASE_DIRTY] = {[PHASE_CLEAN] = true, [PHASE_RETIRED] = true},
    [PHASE_RETIRED] = {[PHASE_FREE] = true},
};
_Static_assert((int)PHASE_CLEAN == STATE_CLEAN && (int)PHASE_DIRTY == STATE_DIRTY, "as in a slot");

static inline enum phase phase_of(const struct slot *slot) {
  return slot->is_retired ? PHASE_RETIRED : (enum phase)slot->state;
}

static inline bool slot_is_live(const struct slot *slot) {
  return slot->logged != STATE_EMPTY || slot->stable != STATE_EMPTY;
}

static inline unsigned marks_of(const struct slot *slot) {
  return (unsigned)(slot->marks | slot->more_marks << 2 | slot->is_fresh << 5);
}

static inline struct entry entry_of(const struct slot *slot) {
  return (struct entry){.tile = slot->tile,
                        .address = slot->address,
                        .checksum = slot->checksum,
                        .first = slot->first,
                        .last = slot->last,
                        .units = slot->units,
                        .sums_distance = slot->sums_distance,
                        .is_summed_whole = slot->is_summed_whole,
                        .state = slot->state};
}

static inline sector_mask sectors_of(const struct slot *slot) {
  struct entry entry = entry_of(slot);
  return entry_sectors(&entry);
}

/* Neighbouring tiles have neighbouring buckets, so that a long request misses the processor's cache
 * less often. */
#define NEIGHBOURS 16

static inline uint32_t *bucket_of(const struct map *map, tile_no tile) {
  uint64_t mixed = tile / NEIGHBOURS * UINT64_C(0x9e3779b97f4a7c15);
  mixed = (mixed ^ mixed >> 32) * UINT64_C(0xd6e8feb86659fd93);
  return &map->buckets[((mixed >> 32) * map->bucket_count >> 32) + tile % NEIGHBOURS];
}

/* The first slot of the tile from a link of its chain on, or NO_SLOT. */
static inline slot_no slot_in_chain(const struct map *map, tile_no tile, uint32_t link) {
  while (link && map->slots[link - 1].tile != tile)
    link = map->slots[link - 1].next;
  return link - 1;
}

/* The slots of one tile, current or retired. */
#define FOR_EACH_VERSION(slot, map, tile)                                                          \
  for (slot_no slot = slot_in_chain(map, tile, *bucket_of(map, tile)); (slot) != NO_SLOT;          \
       (slot) = slot_in_chain(map, tile, (map)->slots[slot].next))
