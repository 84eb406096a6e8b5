/* What the files of this room share. Each calls only later ones: request, erase, write,
 * overwrite, read, prefetch, bypass, streams. */
#pragma once

#include "core/engine/request/request.h"
#include "core/engine/request/streams.h"

struct requests {
  struct common *common;
  struct map *map;
  struct store *store;
  struct volume *volume;
  struct residency *residency;
  struct cleaner *cleaner;
  const struct volume_view *hdd;
  block_no whole_blocks; /* a last, partial block is never cached: the HDD may grow */
  struct workspace_pool pool;

  struct ram ram;
  struct ram read_buffer;       /* what was read around misses: the HDD's data of uncached blocks */
  uint64_t buffer_failed_syncs; /* the HDD's count when the read buffer was last emptied */

  struct streams streams;
  uint64_t last_end; /* of the request before */
  /* Each streak grows by one with every request that fits it, and shrinks fast with any other. */
  uint32_t adjacent_streak; /* of requests that begin where the one before ended */
  uint32_t stream_streak;   /* of writes that belong to some stream */
};

/* A part of a request that fits one workspace. */
struct chunk {
  uint64_t offset, length;
  bool bypass;     /* it is part of a long sequential stream */
  bool repeat;     /* the request before it touched its first block, so the policy has seen that */
  uint64_t behind; /* bytes of the stream that it continues */
};

#define SMALLEST_BULK_WRITE (64 * KIB)
#define MOST_TILES_IN_A_CHUNK (LARGEST_CHUNK / TILE_BYTES + 1)

/* What a read wants from the HDD in one tile. What it wants from the SSD is in the tile's part. */
struct tile_plan {
  sector_mask asked;    /* by the client, and not cached */
  sector_mask from_hdd; /* those, and what is to be stored or prefetched, unless RAM had it */
  sector_mask uncached_blocks, prefetch;
};

/* One chunk of a read. */
struct reading {
  struct requests *requests;
  struct common *common;
  struct workspace *workspace;
  struct range range;
  struct chunk chunk;
  bool warming;
  struct tile_plan *plans;         /* for the window's tiles, as the workspace's parts are */
  uint32_t pieces, packed_sectors; /* that are to be stored */
  struct span window; /* the workspace's blocks: the request, and space to read around it */
  struct span missed; /* the first to the last block that the HDD is asked for */
  uint64_t failed_syncs;
};

static inline struct part *reading_part(const struct reading *reading, tile_no tile) {
  return &reading->workspace->parts[tile - reading->window.first / TILE_BLOCKS];
}

static inline struct tile_plan *reading_plan(const struct reading *reading, tile_no tile) {
  return &reading->plans[tile - reading->window.first / TILE_BLOCKS];
}

/* One tile's part of a workspace that holds the blocks of `span` in a row. */
static inline struct part part_of(const struct workspace *workspace, struct span span,
                                  tile_no tile) {
  block_no first = max_u64(span.first, tile * TILE_BLOCKS);
  return (struct part){.tile = tile,
                       .start = first % TILE_BLOCKS * BLOCK_SECTORS,
                       .data = workspace->data + (first - span.first) * BLOCK_BYTES};
}

static inline sector_mask cacheable_sectors(const struct requests *requests, tile_no tile) {
  return sectors_in_tile(tile, 0, requests->whole_blocks * BLOCK_SECTORS);
}

/* A named policy does just what the simulator shows; `auto` gets the engine's heuristics too. */
static inline bool tunes_itself(const struct requests *requests) {
  struct policy *policy = residency_policy(requests->residency);
  return policy && policy_tunes_itself(policy);
}

/* Called before a change, with the range locked. Needs no mutex. */
static inline void forget_copies_in_ram(struct requests *requests, uint64_t length,
                                        uint64_t offset) {
  ram_forget(&requests->ram, length, offset);
  ram_forget(&requests->read_buffer, length, offset);
}

/* Both may wait, and are called without the mutex. */
int write_chunk(struct requests *requests, const uint8_t *buffer, struct chunk chunk);
int read_chunk(struct requests *requests, uint8_t *buffer, struct chunk chunk);
/* May wait. Reads sectors that the caller has locked into their part, from wherever they are. */
int read_sectors(struct requests *requests, struct workspace *workspace, struct part *part,
                 sector_mask sectors);

/* Before the HDD changes: takes the sectors from the clean entries, and adds all entries that had
 * them to `exposure`. */
void overwrite_prepare_slot(struct requests *requests, slot_no slot, sector_mask sectors,
                            bool keeps_standing, struct exposure *exposure);
void overwrite_prepare_tile(struct requests *requests, tile_no tile, sector_mask sectors,
                            bool keeps_standing, struct exposure *exposure);
/* May wait. Once this has succeeded, the HDD may change. */
int overwrite_commit(struct requests *requests, const struct exposure *exposure);
/* May wait. Once the HDD's change is durable: takes the sectors from the dirty entries too. */
int overwrite_cut_tile(struct requests *requests, tile_no tile, sector_mask sectors);

/* May wait, while another request is fetching a block that this one lacks. Sets the window. */
void prefetch_prepare(struct reading *reading);
/* Serves what it can of these sectors from the read buffer, and returns that. */
sector_mask prefetch_serve(struct reading *reading, const struct part *part, sector_mask sectors);
/* Widens `missed` to the blocks of the window that are worth having. */
void prefetch_plan(struct reading *reading);
/* Puts those blocks in the read buffer, once the HDD has delivered them. */
void prefetch_keep(struct reading *reading);

/* Tracks the chunk's stream, decides on bypass, and announces the chunk to the policy. */
void chunk_classify(struct requests *requests, struct chunk *chunk, enum access access);
