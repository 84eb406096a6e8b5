/* What the files of this room share. Each calls only later ones: request, erase, write, read,
 * prefetch, bypass, streams, ram. */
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
  uint32_t chunk_blocks;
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

/* One chunk of a read. */
struct reading {
  struct requests *requests;
  struct common *common;
  struct workspace *workspace;
  struct range range;
  struct chunk chunk;
  bool warming, fills;
  struct span window; /* the workspace's blocks: the request, and space to read around it */
  struct span missed; /* the first to the last block that the HDD is asked for */
  uint64_t failed_syncs;
};

static inline struct piece *piece_of(const struct reading *reading, block_no block) {
  return &reading->workspace->pieces[block - reading->window.first];
}

static inline uint8_t *data_of(const struct reading *reading, block_no block) {
  return piece_data(reading->common, reading->workspace, piece_of(reading, block));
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
/* May wait. Reads one unit of a block that the caller has locked, using the scratch block. */
int read_unit(struct requests *requests, struct workspace *workspace, uint64_t offset,
              uint8_t *into);

/* May wait, while another request is fetching a block that this one lacks. Sets the window. */
void prefetch_prepare(struct reading *reading);
/* Serves a miss from the read buffer, if the block is there. */
bool prefetch_serve(struct reading *reading, const struct piece *piece);
/* Widens `missed` to the blocks of the window that are worth having. */
void prefetch_plan(struct reading *reading);
/* Puts those blocks in the read buffer, once the HDD has delivered them. */
void prefetch_keep(struct reading *reading);

/* Tracks the chunk's stream, decides on bypass, and announces the chunk to the policy. */
void chunk_classify(struct requests *requests, struct chunk *chunk, enum access access);
