/* Requests exclude each other by block range, in order of arrival. Every call needs the mutex. */
#pragma once

#include "core/base/platform.h"
#include "core/ondisk/entry.h"

struct span {
  block_no first, end;
};

static inline bool spans_overlap(struct span a, struct span b) {
  return a.first < b.end && b.first < a.end;
}

static inline struct span span_of_bytes(uint64_t offset, uint64_t length) {
  return (struct span){offset / BLOCK_BYTES, divide_up(offset + length, BLOCK_BYTES)};
}

/* From the first block that the sectors touch to the last. The set must not be empty. */
static inline struct span span_of_sectors(tile_no tile, sector_mask sectors) {
  block_no first = sectors_offset(tile, sectors) / BLOCK_BYTES;
  return (struct span){first, first + sectors_span_blocks(sectors)};
}

#define FOR_EACH_TILE(tile, span)                                                                  \
  for (tile_no tile = (span).first / TILE_BLOCKS; (tile)*TILE_BLOCKS < (span).end; (tile)++)

static inline bool span_has(struct span span, block_no block) {
  return block >= span.first && block < span.end;
}

static inline uint32_t length_of(struct span span) {
  return (uint32_t)(span.end - span.first);
}

static inline void span_include(struct span *span, block_no block) {
  bool is_empty = span->first == span->end;
  span->first = is_empty || block < span->first ? block : span->first;
  span->end = is_empty || block >= span->end ? block + 1 : span->end;
}

struct range {
  struct span span;
  bool exclusive;
  bool writes_hdd; /* flushers must not write these blocks back meanwhile */
  bool may_dirty;  /* a drain waits for it */
  /* The blocks that this request is reading from the HDD. Those outside `span` are not locked, so
   * that no write waits for a read of other blocks; a write there sets `spoiled` instead. */
  struct span watched;
  bool spoiled;

  bool granted;
  struct range *previous, *next;
};

struct ranges {
  struct range *oldest, *newest;
  struct condition released;
  unsigned waiting, watching;
};

void ranges_init(struct ranges *ranges);
/* May wait, releasing the mutex meanwhile. */
void range_lock(struct ranges *ranges, struct range *range, struct mutex *mutex);
void range_unlock(struct ranges *ranges, struct range *range);
/* Waits until some range is unlocked. */
void ranges_await_release(struct ranges *ranges, struct mutex *mutex);
void range_watch(struct ranges *ranges, struct range *range, struct span span);

/* Whether a request has locked any of the blocks. */
bool ranges_have_locked(const struct ranges *ranges, struct span span);
bool ranges_watch(const struct ranges *ranges, block_no block);
bool ranges_write_hdd(const struct ranges *ranges, struct span span);
bool ranges_may_dirty(const struct ranges *ranges);
