/* What this room's files share. Each calls only later ones: collect, merge, move, residency. */
#pragma once

#include "core/engine/common/shortlist.h"
#include "core/engine/residency/residency.h"

/* Where a current entry stands with the policy. It is in exactly one of the first three sets,
 * except while a new policy is taking over, when it may be in none. */
enum set {
  RANKED, /* the policy knows it, and may choose it as a victim */
  DOOMED, /* the policy has evicted it, but it is dirty */
  SPENT,  /* it was doomed, is clean now, and is the next to go */
  /* These are doomed as well, and go once clean even if places are free. */
  EXPELLED,  /* by a migration */
  EVACUATED, /* by the collector, which waits for its segment */
  SETS
};

#define MOST_SOURCES (4 * TILE_SECTORS)
#define NOTED_TILES 128

struct residency {
  struct common *common;
  struct map *map;
  struct store *store;
  struct volume *volume;
  struct policy *policy;
  struct slot_set sets[SETS];
  struct amount reserved; /* promised to pieces on their way in */
  struct amount doomed;

  /* The collector. */
  bool collecting;
  bool may_evacuate;      /* the present victims, if nothing can be moved */
  struct shortlist queue; /* the victims' tiles, by segment */
  struct workspace_pool pool;
  /* The entries that its batch is moving, as they were when it was planned. */
  struct source {
    slot_no slot;
    struct entry entry;
  } sources[MOST_SOURCES];
  /* A ring of the tiles that are to be brought together. */
  struct merging {
    struct noted {
      tile_no tile;
      bool is_scattered;
    } tiles[NOTED_TILES];
    uint64_t noted, taken;
    slot_no next_old;
  } merging;
};

static inline uint32_t collector_blocks(const struct layout *layout) {
  return (uint32_t)clamp_u64(layout->segment_bytes, 2 * TILE_BYTES, MIB) / BLOCK_BYTES;
}

/* Whether a request has locked any of the entry's blocks. */
bool residency_is_busy(const struct residency *residency, slot_no slot);
/* Evicts an entry to free its space, whatever the policy thinks of it. A dirty one is doomed. */
void residency_evacuate(struct residency *residency, slot_no slot);

/* ---- move.c ---- */

/* The tiles that are moved with one write. It uses the room's workspace and `sources`. */
struct move {
  struct residency *residency;
  uint32_t parts, pieces, sources, blocks, packed_sectors;
};

enum addition { ADDED, MOVE_IS_FULL, MAP_IS_FULL };

bool move_may_touch(const struct residency *residency, slot_no slot);
/* Must be asked before each move_add. */
bool move_has_room(const struct move *move);
enum addition move_add(struct move *move, tile_no tile, const struct overlaps *chosen);
/* May wait. Returns whether anything moved. With HEAD_MOVED, what finds no room is evacuated. */
bool move_run(const struct move *move, enum head head);

/* ---- merge.c ---- */

/* Told of each entry that a request has added. */
void merge_note(struct residency *residency, const struct entry *entry);
bool merge_is_due(const struct residency *residency);
/* May wait. */
bool merge_step(struct residency *residency);
