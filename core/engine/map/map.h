/* The map: which sectors of the HDD are where on the SSD, and how far the journal has caught up.
 *
 * It owns the entries, and no other code changes one. The common mutex guards it. No call waits.
 *
 * Each entry lives in a slot. The current entries of a tile never share a sector. An entry that is
 * replaced or dropped is retired: it keeps its slot and its space while a live record names it.
 */
#pragma once

#include "core/engine/common/common.h"
#include "core/engine/common/slot_set.h"

struct map;

struct map_totals {
  struct amount current, dirty, damaged;         /* sectors as footprint_of counts them */
  uint64_t blocks, dirty_blocks, damaged_blocks; /* that those entries touch */
  uint32_t retired, free;
  uint32_t changed; /* slots that the journal owes a record */
  uint32_t deferred;
  uint32_t end; /* no slot from here on has been used */
};

size_t map_memory(const struct layout *layout);
struct map *map_create(struct common *common);
void map_free(struct map *map);
/* Stays up to date as the map changes. */
const struct map_totals *map_totals(const struct map *map);

/* ---- Looking up ---- */

enum mark {
  MARK_CLEANING = 1,   /* a flusher is writing it back */
  MARK_REWRITTEN = 2,  /* it replaced dirty data since the sweep last passed */
  MARK_USED = 4,       /* it had a hit since it was written or moved */
  MARK_DAMAGED = 8,    /* it is dirty, and failed to read back */
  MARK_WITHDRAWN = 16, /* it is clean, but the HDD may come to differ: never logged again */
  MARK_FRESH = 32,     /* no commit has been submitted for its data */
};

/* The state is STATE_EMPTY unless the entry is current. A slot that has just been freed still gives
 * its last entry. */
struct entry map_entry(const struct map *map, slot_no slot);
enum state map_state(const struct map *map, slot_no slot);
sector_mask map_sectors(const struct map *map, slot_no slot);
unsigned map_marks(const struct map *map, slot_no slot);
/* The current entry that has the same data in the same place, however it was cut; or NO_SLOT. */
slot_no map_find_same(const struct map *map, const struct entry *entry);
/* The slots of one tile, current or retired. Pass NO_SLOT to start. */
slot_no map_next_version(const struct map *map, tile_no tile, slot_no after);

/* The current entries that have any of some sectors of a tile. */
struct overlaps {
  uint32_t count;
  slot_no slots[TILE_SECTORS];
  sector_mask cached, dirty; /* of the sectors asked about */
};
void map_find(const struct map *map, tile_no tile, sector_mask sectors, struct overlaps *found);
/* Puts them in the order of their sectors. */
void map_sort(const struct map *map, struct overlaps *found);
/* Whether any sector of the block is cached. */
bool map_has_block(const struct map *map, block_no block);

/* What a crash could bring back of some entries, current or retired. */
struct exposure {
  bool is_dirty;
  bool is_recorded;         /* a live record names one */
  bool may_come_back_dirty; /* one is dirty, or a live record says so */
  bool is_uncommitted;      /* one is dirty, and no synced record says so */
};
/* Adds one entry to `exposure`. */
void map_expose(const struct map *map, slot_no slot, struct exposure *exposure);
/* Whether a start after a crash could find any dirty data. */
bool map_may_come_back_dirty(const struct map *map);

/* The first dirty slot from `from` on, or NO_SLOT. */
slot_no map_next_dirty(const struct map *map, slot_no from);
/* Advances `slot` to the next, current or retired, of the tiles from `first` up to `end`. False if
 * it has passed a few without finding one. */
bool map_skip_to_tiles(const struct map *map, slot_no *slot, tile_no first, tile_no end);

/* ---- Changing entries. Each of the first two takes a free slot ---- */

/* Retires `replaced`, unless that is NO_SLOT, and gives the entry another slot. The caller has
 * taken the entry's sectors from all others. */
slot_no map_install(struct map *map, const struct entry *entry, slot_no replaced);
/* Takes from an entry every unit that touches `sectors`, and returns the slot of what is left.
 * Something must be left. It needs a free slot only if map_cut_needs_slot says so. */
slot_no map_cut(struct map *map, slot_no slot, sector_mask sectors);
bool map_cut_needs_slot(const struct map *map, slot_no slot, sector_mask sectors);
void map_retire(struct map *map, slot_no slot);
void map_make_clean(struct map *map, slot_no slot);
void map_mark(struct map *map, slot_no slot, enum mark mark, bool on);
void map_forget_damage(struct map *map);

/* Keeps a new clean entry out of the journal until the HDD's sync of that turn, 0 or 1, ends. */
void map_defer(struct map *map, slot_no slot, unsigned turn);
bool map_is_deferred(const struct map *map, slot_no slot);
/* Lets that turn's entries into the journal, but withdraws those whose sectors are in doubt. */
void map_release(struct map *map, unsigned turn, const struct areas *in_doubt);

/* ---- For the journal ---- */

/* Logs the changes of one tile that has any, and counts them. From now on they count as submitted.
 * It logs none if they are more than `room`, or MOST_CHANGES_IN_A_TILE. */
uint32_t map_log_tile(struct map *map, uint32_t room, struct change *changes);
/* What the journal last said of the slot. */
struct entry map_logged_entry(const struct map *map, slot_no slot);
/* The slot's last record has synced. */
void map_settle(struct map *map, slot_no slot);

/* ---- For recovery ---- */

/* Slots are restored in any order, any number of times, and then indexed once. Indexing fails if
 * two entries share a sector. */
void map_restore(struct map *map, slot_no slot, const struct entry *entry, bool was_ever_used);
bool map_index(struct map *map);
/* A hint that the slot is about to be restored. */
void map_prefetch(const struct map *map, slot_no slot);
/* Puts a dirty entry back in a slot that is free. False if the slot or its sectors are taken. */
bool map_reinstate(struct map *map, slot_no slot, const struct entry *entry);

/* ---- What the entries take of each segment ---- */

struct segment_use {
  uint32_t references; /* by current and retired entries, and by map_reference */
  uint32_t sectors;    /* the footprint of the current ones */
};
struct segment_use map_segment_use(const struct map *map, uint32_t segment);
/* Keeps a segment in use, or ends that, for data that has no entry yet. */
void map_reference(struct map *map, uint32_t segment);
void map_unreference(struct map *map, uint32_t segment);
/* The segments whose last reference has gone. The store takes them out of this set. */
struct slot_set *map_emptied_segments(struct map *map);
