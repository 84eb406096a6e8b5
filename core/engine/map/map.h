/* The map owns one entry for each slot: which block is there, in what state, and how far the
 * journal has caught up with that. No other room changes an entry. The table at the top of map.c
 * lists the states and the changes that are legal.
 *
 * The common mutex guards it. It does no I/O, and no call waits. */
#pragma once

#include "core/engine/common/areas.h"
#include "core/engine/common/common.h"
#include "core/engine/common/slot_set.h"

/* Its block, valid units and checksum stay the same from when it is installed until it is free. */
struct entry {
  uint32_t block_low;
  uint32_t checksum;
  slot_no next; /* in the hash chain */
  unsigned valid : 16, block_high : 5;
  enum state state : 2;  /* the truth; EMPTY unless the entry is current */
  enum state logged : 2; /* in the last record submitted */
  enum state stable : 2; /* in the last record synced */
  bool withdrawn : 1;    /* clean, but the HDD's copy may change: the journal must call it empty */
  bool cleaning : 1;     /* a flusher is writing this version back */
  bool rewritten : 1;    /* it replaced a dirty version since the sweep last passed */
  bool damaged : 1;      /* dirty, and failed to read back */
};
_Static_assert(sizeof(struct entry) == 16, "half of the memory budget for a block");

static inline block_no entry_block(struct entry entry) {
  return (block_no)entry.block_high << 32 | entry.block_low;
}

/* Whether a start after a crash could find a record that points to this slot. */
static inline bool entry_is_live(struct entry entry) {
  return entry.logged != STATE_EMPTY || entry.stable != STATE_EMPTY;
}

static inline bool entry_may_come_back_dirty(struct entry entry) {
  return entry.state == STATE_DIRTY || entry.logged == STATE_DIRTY || entry.stable == STATE_DIRTY;
}

struct map_counts {
  uint32_t slots, free, current, retired, dirty, damaged, deferred, changed;
};

size_t map_memory(uint32_t slots);
struct map *map_create(struct common *common, uint32_t slots);
void map_free(struct map *map);

/* ---- Looking ---- */

struct entry map_entry(const struct map *map, slot_no slot);
struct map_counts map_counts(const struct map *map);
const struct slot_set *map_dirty(const struct map *map);
/* The slots to which the journal owes a record. */
const struct slot_set *map_changed(const struct map *map);
/* The block's current slot, or NO_SLOT. */
slot_no map_find(const struct map *map, block_no block);
/* Whether a start after a crash could find any block dirty. */
bool map_may_come_back_dirty(const struct map *map);
/* A piece for the version in `slot`, which may be NO_SLOT. */
struct piece map_piece(const struct map *map, block_no block, slot_no slot);
/* The slots of one block, current or retired. Pass NO_SLOT to start. */
slot_no map_next_version(const struct map *map, block_no block, slot_no after);

#define FOR_EACH_VERSION(slot, map, block)                                                         \
  for (slot_no slot = NO_SLOT; ((slot) = map_next_version(map, block, slot)) != NO_SLOT;)

/* ---- Changing ---- */

/* There must be a free slot. Successive calls give neighbours where they can. */
slot_no map_take(struct map *map);
void map_give_back(struct map *map, slot_no slot);
/* Makes a taken slot current. The caller retires the version before it. */
void map_install(struct map *map, slot_no slot, const struct record *record);
void map_retire(struct map *map, slot_no slot);
void map_mark_clean(struct map *map, slot_no slot);
void map_mark_damaged(struct map *map, slot_no slot, bool damaged);
void map_forget_damage(struct map *map);
void map_mark_cleaning(struct map *map, slot_no slot, bool cleaning);
void map_mark_rewritten(struct map *map, slot_no slot, bool rewritten);
/* Keeps a clean entry out of the journal for good. */
void map_withdraw(struct map *map, slot_no slot);
/* Keeps a new clean entry out of the journal until the HDD's sync of that turn, 0 or 1, ends. */
void map_defer(struct map *map, slot_no slot, unsigned turn);
/* Lets that turn's entries into the journal, but withdraws those whose blocks are in doubt. */
void map_release(struct map *map, unsigned turn, const struct areas *in_doubt);

/* ---- For the journal and recovery ---- */

/* What the journal last said of the slot. */
struct record map_logged_record(const struct map *map, slot_no slot);
/* The record that the journal owes a changed slot, which counts as submitted from now on. */
struct record map_log(struct map *map, slot_no slot);
/* The slot's last record has synced. */
void map_settle(struct map *map, slot_no slot);
/* Recovery restores slots in any order, any number of times, and then indexes them once.
 * Indexing fails if two slots name one block. */
void map_restore(struct map *map, slot_no slot, const struct record *record);
bool map_index(struct map *map);
/* Takes this very slot and installs the record there, unless the slot is in use. */
void map_reinstate(struct map *map, slot_no slot, const struct record *record);
