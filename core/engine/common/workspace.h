/* The buffers that one request or one flusher works in, and the pool that they are taken from. */
#pragma once

#include "core/base/platform.h"
#include "core/ondisk/v1/page.h"

/* One block's part in a request or in a flusher's batch. */
struct piece {
  block_no block;
  /* The version that was current when the work was planned. */
  slot_no slot;
  uint32_t checksum;
  unit_mask valid;
  bool dirty;

  unit_mask wanted; /* the units that the request reads or writes */
  bool load;        /* read the planned version from the SSD */
  bool intact;      /* it was read, and its checksum is right */
  bool unreadable;  /* not intact, because the SSD gave an error */
  bool use_hdd;
  bool prefetch; /* read it whole, for the read buffer */

  /* The version that the work adds. */
  enum state new_state; /* EMPTY for none */
  bool has_place;       /* a place in the cache is reserved for a block that is new to it */
  slot_no new_slot;
  uint32_t new_checksum;
  unit_mask new_valid;
};

struct workspace {
  uint32_t blocks;  /* pieces, blocks of `data`, and entries of `batch` */
  uint8_t *data;    /* piece N works in block N */
  uint8_t *scratch; /* one more block */
  struct piece *pieces;
  struct io *batch;
  struct workspace *next;
};

struct workspace_pool {
  struct workspace *all, *idle;
  uint32_t count, waiting;
  struct condition returned;
};

size_t workspace_pool_memory(uint32_t count, uint32_t blocks, uint32_t block_size);
bool workspace_pool_init(struct workspace_pool *pool, uint32_t count, uint32_t blocks,
                         uint32_t block_size);
void workspace_pool_free(struct workspace_pool *pool);

/* Both need the mutex. Taking may wait, releasing it meanwhile. */
struct workspace *workspace_take(struct workspace_pool *pool, struct mutex *mutex);
void workspace_give(struct workspace_pool *pool, struct workspace *workspace);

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
