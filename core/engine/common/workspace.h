/* The buffers that one request or one batch works in, and the pool that they are taken from. */
#pragma once

#include "core/base/platform.h"
#include "core/devices/device.h"
#include "core/ondisk/layout.h"

/* Enough for the longest entry with its block sums, several times over. */
#define LANDING_PAGES 64

/* One tile's share of a request or a batch. */
struct part {
  tile_no tile;
  unsigned start;     /* the sector of the tile at which `data` begins: the first of a block */
  uint8_t *data;      /* within the workspace */
  sector_mask wanted; /* what to load from the SSD */
  /* How the load went. Wanted sectors that are in none of these are not cached. */
  sector_mask loaded;
  sector_mask lost;    /* dirty, and damaged on the SSD */
  sector_mask spoiled; /* clean, and damaged on the SSD */
};

static inline uint8_t *part_data(const struct part *part, unsigned sector) {
  return part->data + (size_t)(sector - part->start) * SECTOR_BYTES;
}

/* A run of sectors on its way to becoming an entry. */
struct piece {
  struct entry entry;  /* its state is STATE_EMPTY if it is not to be written */
  uint8_t *data;       /* of the entry's first sector */
  struct amount place; /* what is reserved for it in the cache */
  bool has_address;
  bool waits_in_ram;   /* the next commit writes it */
  bool is_on_hdd;      /* it is clean, and the HDD has synced its data */
  bool may_cut;        /* other entries have some of its sectors */
  bool replaces_dirty; /* and some of those are dirty */
};

/* The reading of one entry. It is the store's own business. */
struct load {
  struct entry entry;
  struct part *part;
  sector_mask asked, good;
  uint8_t first, end; /* the sectors that are read */
  bool unreadable;
  uint8_t *at, *sums; /* where the sector `first` and the page of block sums arrive */
};

struct workspace {
  uint32_t blocks; /* of `data` */
  uint32_t most;   /* parts, pieces and loads; `batch` has twice as many */
  uint8_t *data;
  uint8_t *landing; /* for what cannot go straight between `data` and the SSD */
  struct part *parts;
  struct piece *pieces;
  struct load *loads;
  struct io *batch;
  struct workspace *next;
};

struct workspace_pool {
  struct workspace *all, *idle;
  uint32_t count, waiting;
  struct condition returned;
};

size_t workspace_pool_memory(uint32_t count, uint32_t blocks);
bool workspace_pool_init(struct workspace_pool *pool, uint32_t count, uint32_t blocks);
void workspace_pool_free(struct workspace_pool *pool);

/* Both need the mutex. Taking may wait, releasing it meanwhile. */
struct workspace *workspace_take(struct workspace_pool *pool, struct mutex *mutex);
void workspace_give(struct workspace_pool *pool, struct workspace *workspace);

/* Gives a part the workspace's next blocks, from its first wanted one to its last. Returns how many
 * blocks are used then. */
uint32_t workspace_seat(struct workspace *workspace, struct part *part, uint32_t used);

/* The lowest sectors of the set that can be one entry of at most `longest` bytes. */
static inline sector_mask first_piece_of(sector_mask sectors, uint32_t longest) {
  unsigned size = longest / SECTOR_BYTES, start = sectors_first(sectors) / size * size;
  return sectors_first_run(sectors) & sectors_between(start, start + size);
}

#define FOR_EACH_PIECE(run, mask, longest)                                                         \
  for (sector_mask run##_rest = (mask), run;                                                       \
       run##_rest && ((run) = first_piece_of(run##_rest, longest)); run##_rest &= ~(run))

static inline struct piece piece_for(const struct part *part, sector_mask run, enum state state) {
  struct entry entry = {.tile = part->tile,
                        .first = (uint8_t)sectors_first(run),
                        .last = (uint8_t)(sectors_end(run) - 1),
                        .state = state};
  entry.units = entry_units_within(&entry, run);
  return (struct piece){.entry = entry, .data = part_data(part, entry.first)};
}

/* Adds a transfer to a batch, as part of the last one if it follows on. */
static inline void batch_add(struct io *batch, size_t *count, uint8_t *buffer, uint64_t offset,
                             uint32_t length) {
  struct io *last = *count ? &batch[*count - 1] : NULL;
  if (last && last->offset + last->length == offset &&
      (uint8_t *)last->buffer + last->length == buffer)
    last->length += length;
  else
    batch[(*count)++] = (struct io){buffer, offset, length, 0};
}

static inline uint64_t batch_bytes(const struct io *batch, size_t count) {
  uint64_t bytes = 0;
  for (size_t i = 0; i < count; i++)
    bytes += batch[i].length;
  return bytes;
}
