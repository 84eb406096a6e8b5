/* Where the parts of a cache lie on its SSD. docs/internals/format.md describes them. */
#pragma once

#include "core/ondisk/entry.h"

#define FORMAT_VERSION 2
#define JOURNAL_COPIES 2
#define LARGEST_CHUNK MIB
#define MOST_SLOTS (UINT32_C(1) << 31)
/* The ring is longer than one lap of the table by this many of the longest commits. */
#define UNMIRRORED_COMMITS 4

/* A cache has two budgets: entries in RAM, and sectors on the SSD. */
struct amount {
  uint64_t entries, sectors;
};

static inline struct amount amount_plus(struct amount a, struct amount b) {
  return (struct amount){a.entries + b.entries, a.sectors + b.sectors};
}

static inline struct amount amount_minus(struct amount a, struct amount b) {
  return (struct amount){a.entries - b.entries, a.sectors - b.sectors};
}

static inline struct amount amount_share(struct amount whole, uint64_t parts, uint64_t out_of) {
  return (struct amount){whole.entries * parts / out_of, whole.sectors * parts / out_of};
}

/* In either budget. */
static inline bool amount_exceeds(struct amount amount, struct amount limit) {
  return amount.entries > limit.entries || amount.sectors > limit.sectors;
}

struct layout {
  /* These are in the superblock. */
  uint32_t version, compatible_features;
  uint64_t id;
  uint64_t ssd_size;
  uint32_t slots;
  uint32_t spare_slots;   /* beyond the capacity, for entries that wait for a commit to go */
  uint32_t commit_pages;  /* of the longest commit */
  uint32_t table_entries; /* in each page of the journal */
  uint32_t ring_pages;
  uint64_t ring_offset[JOURNAL_COPIES];
  uint64_t data_offset, data_bytes;
  uint32_t segment_bytes;
  uint32_t longest_entry; /* in bytes; entries from format 1 may be longer */
  uint32_t v1_block_size; /* in place of the last two, in format 1 */

  /* These follow from them. */
  uint64_t backup_offset; /* of the second superblock */
  uint32_t segments;      /* the last one may be short */
  uint32_t chunk_bytes;   /* a request is served in parts of at most this size */
  struct amount capacity;
};

/* Segments that are being filled, and the one that only the collector may take. */
#define OPEN_SEGMENTS 3
#define RESERVED_SEGMENTS 1

static inline uint32_t layout_chunk_segments(const struct layout *layout) {
  return (uint32_t)divide_up(layout->chunk_bytes, layout->segment_bytes) + 1;
}

static inline uint64_t layout_capacity_blocks(const struct layout *layout) {
  return layout->capacity.sectors / BLOCK_SECTORS;
}

static inline uint64_t backup_offset_for(uint64_t ssd_size) {
  return round_down(ssd_size, PAGE_BYTES) - PAGE_BYTES;
}

/* Fits a cache of at most `slots` to an SSD. It takes no more than one for each block that fits.
 * False if the SSD is too small. `tiny` allows sizes that only simulations want. */
bool layout_plan(struct layout *layout, uint64_t ssd_size, uint64_t slots, bool tiny);
/* Format 2 in the places that a cache of format 1 leaves it. False if it does not fit. A layout of
 * format 2 stays as it is. */
bool layout_convert(struct layout *layout, const struct layout *old);

/* Each version's own fields of the superblock. Decoding fails unless they make sense. */
void v2_layout_encode(const struct layout *layout, uint8_t *page);
bool v2_layout_decode(const uint8_t *page, struct layout *layout);
bool v1_layout_decode(const uint8_t *page, struct layout *layout);
